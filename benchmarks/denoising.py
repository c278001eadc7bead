"""The model card's scores: each bundled prior, validated as `fit` validates it."""

from pathlib import Path

from lightning.pytorch import Trainer

from lightning_vrld import ScoreModule, TrainingDataModule
from lightning_vrld.config.files import find_config, read_config
from lightning_vrld.report.tables import markdown
from lightning_vrld.train.module import load_start

TRAINING = {
    "mri": ("score_mri_refine.yaml", ("brain", "brain_volumes", "body_mri")),
    "brain": ("score.yaml", ("brain", "brain_volumes")),
    "xray": ("score_xray.yaml", ("ct", "body_ct")),
    "ct": ("score.yaml", ("ct",)),
}
"""Each prior's last preset, and its folders of data."""


def run(data: Path | None, output: Path) -> str:
    """Give each prior's PSNR at each noise level of validation."""
    if data is None:
        return "This part needs --data.\n"
    scores = {prior: _validated(data, prior) for prior in TRAINING}
    levels = [key for key in scores["ct"] if key.startswith("val_psnr")]
    rows = [[key.split("_")[-1], *(f"{own[key]:.1f}" for own in scores.values())] for key in levels]
    return markdown(["Noise", *(f"`{prior}`, dB" for prior in scores)], rows)


def _validated(data: Path, prior: str) -> dict[str, float]:
    (preset, folders), spec = TRAINING[prior], load_start(prior).spec
    slices = TrainingDataModule(
        [str(data / folder) for folder in folders],
        channels=spec.channels,
        relative_phase=spec.relative_phase,
        **read_config(find_config(preset))["data"],
    )
    trainer = Trainer(
        devices=1, logger=False, enable_progress_bar=False, use_distributed_sampler=False
    )
    return dict(trainer.validate(ScoreModule(spec, start=prior), slices, verbose=False)[0])

"""A GPU beside the CPU of its machine. `make gpu` runs this, and it needs no data."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback

from benchmarks.common import milliseconds
from lightning_vrld import (
    KSpace,
    NetworkSpec,
    PosteriorSamplingModule,
    ScanDataModule,
    ScoreModule,
    Sinogram,
    TrainingDataModule,
    load_prior,
    reconstruct,
)
from lightning_vrld.config.files import find_config, read_config
from lightning_vrld.core.grids import to_kspace
from lightning_vrld.ct.compiled import best_projector
from lightning_vrld.ct.geometry import half_circle
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.priors.network import ScoreNetwork
from lightning_vrld.priors.protocol import Prior
from lightning_vrld.report.tables import markdown
from lightning_vrld.train.callbacks import AverageWeights

Measure = Callable[[torch.device], tuple[float, str]]
"""Returns seconds, and a remark."""


def run(data: Path | None, output: Path, kind: str = "cuda") -> str:
    """Time each job on the CPU and on the device. `gpu_cpu` tries this script without a GPU."""
    cpu, device = torch.device("cpu"), torch.device(kind)
    spec = NetworkSpec(**read_config(find_config("score_fastmri"))["model"]["network"])
    papers = ScoreNetwork(spec).eval()
    jobs: dict[str, Measure] = {
        "`reconstruct`, 320 x 320, 16 coils, 4x": partial(_whole, kspace()),
        "`reconstruct`, 512 x 512, 90 views": partial(_whole, sinogram()),
        "A slice of `mri.yaml`": partial(_slice, "brain", ScanDataModule("mri", None, 256)),
        "A slice of `ct.yaml`": partial(_slice, "xray", ScanDataModule("ct", None, 256)),
        "A call of `brain`, 2 x 256 x 256": partial(_call, load_prior("brain"), None),
        "A call of the paper's network, float32": partial(_call, papers, False),
        "The same, in bfloat16 where that is native": partial(_call, papers, None),
        "A step of `score.yaml`, float32": _step,
    }
    rows = []
    for label, job in jobs.items():
        (slow, first), (fast, second) = job(cpu), job(device)
        rows.append([label, f"{slow:.3g}{first}", f"{fast:.3g}{second}", f"{slow / fast:.1f}"])
    name = torch.cuda.get_device_name(device) if kind == "cuda" else kind
    return markdown(["Job", "CPU, s", f"{name}, s", "Ratio"], rows)


def kspace(slices: int = 1) -> KSpace:
    """Measure every fourth line of the embedded head, and its ACS region."""
    image, lines = load_image(embedded("mri"), 0, 320), torch.arange(320)
    full = to_kspace(image / image.max() * birdcage_maps(16, image.shape))
    noise = torch.randn(slices, *full.shape, dtype=full.dtype, generator=torch.manual_seed(0))
    return KSpace((full + 0.005 * noise) * ((lines % 4 == 0) | ((lines - 160).abs() < 13)))


def sinogram(slices: int = 1) -> Sinogram:
    """Project the embedded CT slice, onto a detector as wide as it is."""
    image = load_image(embedded("ct"), 0, 512)
    lines = best_projector(half_circle(image.shape, 90)).forward((image - image.min())[None, None])
    margin = (lines.shape[-1] - 512) // 2
    lines = lines[0, :, None, margin : margin + 512] * (3 / lines.max())
    noise = torch.randn(90, slices, 512, generator=torch.manual_seed(0))
    return Sinogram(lines + 0.005 * noise, axes="vsd", arc=180)


def _whole(scan: KSpace | Sinogram, device: torch.device) -> tuple[float, str]:
    """Time all of a call: loading the prior, calibrating, sampling and checking the error bar."""
    job = partial(reconstruct, scan, device=device, progress=False)
    return milliseconds(job, rounds=1 if device.type == "cpu" else 5)[0] / 1000, ""


def _wait(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _slice(prior: str, data: ScanDataModule, device: torch.device) -> tuple[float, str]:
    model = PosteriorSamplingModule(prior).to(device)
    model.predict_step(data.tasks[0])  # Kernels, plans and the step are found once.
    result = model.predict_step(data.tasks[0])
    assert result is not None
    row = result.row
    return row["seconds"], f" ({row['psnr']:.2f} dB, {row['peak_memory_mb']:.0f} MB)"


def _call(prior: Prior, bfloat16: bool | None, device: torch.device) -> tuple[float, str]:
    denoiser, x = prior.prepared(device, bfloat16, False), torch.randn(2, 1, 256, 256).to(device)
    return milliseconds(lambda: (denoiser(x, 0.1), _wait(device)), rounds=3)[0] / 1000, ""


@torch.enable_grad()
def _step(device: torch.device) -> tuple[float, str]:
    marks: list[float] = []

    def mark(trainer: Trainer, module: LightningModule, *_: object) -> None:
        if trainer.global_step in (10, 60):
            marks.append(_wait(module.device))

    callbacks = [AverageWeights(0.999), LambdaCallback(on_train_batch_end=mark)]
    options = {"max_steps": 60, "limit_val_batches": 0, "callbacks": callbacks, "logger": False}
    options |= dict.fromkeys(("enable_checkpointing", "enable_progress_bar"), False)
    trainer = Trainer(accelerator=device.type, devices=1, enable_model_summary=False, **options)
    trainer.fit(ScoreModule(), datamodule=TrainingDataModule(cached_slices=1))
    return (marks[1] - marks[0]) / 50, ""

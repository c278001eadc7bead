import logging
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from lightning_vrld import PosteriorSamplingModule, ScoreModule, TrainingDataModule, load_prior
from lightning_vrld.cli import main
from lightning_vrld.files import bundled
from lightning_vrld.priors.network import NetworkSpec
from tests.builders import write_2detect, write_fastmri

TINY = [
    *("fit", "--config=score.yaml", "--model.network.widths=[8,16]", "--data.image_size=32"),
    *("--data.crop_size=16", "--data.batch_size=2", "--data.steps_per_epoch=5"),
]


def test_the_learned_score_of_gaussian_data_is_the_closed_form():
    spec = NetworkSpec(widths=[16], patch_size=1, groups=1, sigma_min=0.1, sigma_max=1)
    module = ScoreModule(spec, learning_rate=5e-3)
    trainer = Trainer(
        accelerator="cpu",
        max_steps=300,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(module, DataLoader(0.4 + 0.2 * torch.randn(4800, 1, 8, 8), 16))
    for sigma in (0.15, 0.3, 0.8):
        variance = 0.2**2 + sigma**2
        x = 0.4 + variance**0.5 * torch.randn(64, 1, 8, 8)
        score, exact = (module(x, sigma) - x) / sigma**2, (0.4 - x) / variance
        assert (score - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("shape", [(33, 47), (230, 180), (5, 3)])
def test_the_network_takes_any_size_and_sigma_as_a_float_or_a_tensor(shape):
    network, x = load_prior("brain"), torch.randn(1, 1, *shape)
    assert network(x, 0.3).shape == x.shape
    assert torch.equal(network(x, 0.3), network(x, torch.tensor([0.3])))
    assert not torch.allclose(network(x, 0.3), network(x, 0.4))


def test_the_bundled_priors_are_small_and_denoise(head):
    clean = torch.from_numpy(2 * head(256) - 1)[None, None]
    for path in (bundled("checkpoints") / f"{name}.safetensors" for name in ("brain", "ct")):
        assert path.stat().st_size <= 5e6
        assert (load_prior(path)(clean + 0.2 * torch.randn_like(clean), 0.2) - clean).std() < 0.08


def test_a_low_largest_sigma_gets_a_warning_with_a_value(caplog):
    with caplog.at_level(logging.WARNING):
        ScoreModule(NetworkSpec(sigma_max=1)).check_sigma_max(torch.eye(2).view(2, 1, 1, 2) * 50)
    assert "--model.network.sigma_max 71" in caplog.text


def test_fit_logs_and_its_checkpoint_alone_serves_predict(people, predict):
    assert main([*TINY, f"--data.path={people}", "--trainer.max_steps=8", "--output=fit"]) == 0
    tags = EventAccumulator("fit/tensorboard").Reload().Tags()
    assert {"val_loss/sigma_0.01", "val_loss/sigma_1"} <= set(tags["scalars"])
    assert "denoised/slice_0" in tags["images"]

    checkpoint = torch.load("fit/checkpoints/last.ckpt", weights_only=True)
    loaded, key = load_prior("fit/checkpoints/last.ckpt"), "network.unet.conv_out.weight"
    assert checkpoint["global_step"] == 8
    assert loaded.spec.widths == [8, 16]
    assert torch.equal(loaded.unet.conv_out.weight, checkpoint["state_dict"][key])
    assert not torch.equal(loaded.unet.conv_out.weight, checkpoint["current_model_state"][key])
    summary = predict("mri.yaml", "--data.image_size=24", "--model.prior=fit/checkpoints/last.ckpt")
    assert summary["slices"] == 1


def test_a_second_fit_continues_with_the_command_lines_settings(refusal):
    assert main([*TINY, "--trainer.max_steps=5", "--output=fit"]) == 0
    assert (
        main([*TINY, "--trainer.max_steps=10", "--model.learning_rate=1e-5", "--output=fit"]) == 0
    )
    checkpoint = torch.load("fit/checkpoints/last.ckpt", weights_only=True)
    assert (checkpoint["global_step"], checkpoint["lr_schedulers"][0]["base_lrs"][0]) == (10, 1e-5)
    assert "model.network.widths" in refusal(*TINY, "--model.network.widths=[8]", "--output=fit")


def test_a_complex_prior_trains_on_kspace_and_reconstructs_it(head, predict):
    for name in "ab":
        write_fastmri(f"raw/{name}.h5", [head()])
    arguments = ["--data.path=raw", "--model.network.channels=2", "--trainer.max_steps=3"]
    assert main([*TINY, *arguments, "--output=fit"]) == 0
    assert load_prior("fit").spec.channels == 2
    assert (
        predict(
            "kspace.yaml", "--data.path=raw/a.h5", "--model.prior=fit", "--model.options.calls=60"
        )["psnr"]
        > 30
    )


def test_splits_follow_volumes_and_published_ranges(head, tmp_path):
    for name in ("multicoil_train/a", "multicoil_train/b", "multicoil_val/c"):
        write_fastmri(f"mri/{name}.h5", [head(), head().T])
    write_fastmri("mri/multicoil_test/d.h5", [head()], mask=np.ones(36))
    for number in (3930, 3931, 4500, 4531):
        write_2detect(tmp_path / "raw", tmp_path / "ct", number, views=4)

    def files(slices):
        return [volume.path for volume, _ in slices.places]

    mri, ct = TrainingDataModule("mri"), TrainingDataModule("ct")
    assert [path.stem for path in files(mri.slices)] == ["a", "a", "b", "b"]
    assert [path.stem for path in files(mri.validation.slices)] == ["c", "c"]
    assert files(ct.slices) == [Path("ct/slice03930/mode2/reconstruction.tif")]
    assert files(ct.validation.slices) == [Path("ct/slice03931/mode2/reconstruction.tif")]


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_read_what_the_main_process_reads(head, context):
    write_fastmri("a.h5", [head(), head().T])
    crops = TrainingDataModule("a.h5", 32, 16).crops
    loader = DataLoader(
        crops,
        sampler=range(4),
        num_workers=1 + (context == "fork"),
        multiprocessing_context=context,
    )
    assert torch.equal(torch.cat(list(loader)), torch.stack([crops[number] for number in range(4)]))


def test_a_finished_fit_stores_a_new_temperature_and_the_fast_method_takes_it():
    for temperature in (1, 1.3):
        options = ("--trainer.max_steps=2", f"--model.network.temperature={temperature}")
        assert main([*TINY, *options, "--output=fit"]) == 0
    told = PosteriorSamplingModule("fit").method.levels()[0].sigma
    assert told == pytest.approx(0.5 * (1.3 * 1.04) ** -0.5)
    plain = PosteriorSamplingModule("fit", options={"temperature": 1})
    assert plain.method.levels()[0].sigma == 0.5

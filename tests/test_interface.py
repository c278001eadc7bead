"""The released interface and the stored formats. Later releases may add to both, and never take."""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_vrld
from lightning_vrld import ScanDataModule, load_prior, sampling
from lightning_vrld.cli import main
from lightning_vrld.cli.options import COMMANDS, all_options
from lightning_vrld.config.files import presets
from lightning_vrld.methods.table import METHODS
from lightning_vrld.predict.store import ResultStore
from lightning_vrld.uncertainty.conformal import Calibration
from tests.builders import ROOT, stored

STORED = ROOT / "tests/stored/version_1"


def interface():
    for module in (lightning_vrld, sampling):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            if not name.endswith("Error"):
                parameters = inspect.signature(getattr(module, name)).parameters.values()
                yield from (f"{module.__name__}.{name}: {p.name}" for p in parameters)
    for command, listing in COMMANDS.items():
        yield f"command {command}"
        yield from (
            f"{command} --{o.name}" for o in (all_options(command) if listing.groups else ())
        )
    for name, method in METHODS.items():
        yield f"method {name}"
        yield from (f"method {name}: {field.name}" for field in dataclasses.fields(method))
    yield from (f"preset {name}" for name in presets())


def test_the_interface_is_the_pinned_one():
    assert set(interface()) == set((ROOT / "tests/interface.txt").read_text().splitlines())


@pytest.mark.parametrize("name", ["checkpoints/last.ckpt", "prior.safetensors"])
def test_a_stored_prior_denoises_as_it_did(name):
    noisy, denoised = torch.from_numpy(np.load(STORED / "denoised.npy"))
    assert (denoised - noisy * 0.25 / 0.29).abs().max() > 0.01  # Not an untrained network's answer.
    found = load_prior(STORED / "fit" / name)(noisy, 0.2)
    torch.testing.assert_close(found, denoised, atol=2e-3, rtol=0)


def test_lightning_loads_a_stored_checkpoint_into_the_sampling_module():
    path = STORED / "fit/checkpoints/last.ckpt"
    module = lightning_vrld.PosteriorSamplingModule.load_from_checkpoint(path, prior=str(path))
    assert module.network.digest() == load_prior(path).digest()


def test_stored_training_continues():
    shutil.copytree(STORED / "fit", "fit")
    assert main(["fit", "--config=fit/config.yaml", "--trainer.max_steps=32"]) == 0
    assert torch.load("fit/checkpoints/last.ckpt", weights_only=True)["global_step"] == 32


def test_a_stored_config_calibration_and_result_open_whole():
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    summary = json.loads(Path("predict/summary.json").read_text())
    store = ResultStore(Path("predict"), ScanDataModule(image_size=16).tasks)
    ((_, result),) = store.load_all()
    assert result.row["psnr"] == summary["psnr"]
    assert result.row["sampler"] == 1
    assert {"lower", "upper", "spread"} <= result.maps.keys()
    assert Calibration.load(Path("calibration.json")).level == 0.9
    # The folder continues as it is, and its config still gives the same scan.
    before = stored("predict")
    assert main(["predict", "--config=predict/config.yaml"]) == 0
    np.testing.assert_equal(stored("predict"), before)
    assert main(["predict", "--config=predict/config.yaml", "--output=again"]) == 0
    np.testing.assert_allclose(
        *(stored(folder, "baseline")["embedded_mri"] for folder in ("again", "predict")), atol=0.05
    )

"""What format 2 stored opens whole, and its runs go on.

Commit 2b9a5c6 wrote `stored/version_2` from synthetic ellipses. `stopped` is the run `mri` without
its calibration, ended by SIGTERM in its second slice. Reports, logs and most pictures are left out.
"""

import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import torch

from lightning_vrld import load_prior
from lightning_vrld.cli import main
from lightning_vrld.config.files import read_config
from lightning_vrld.uncertainty.conformal import Calibration
from tests.builders import ROOT, stored

STORED = ROOT / "tests/stored/version_2"


@pytest.fixture(autouse=True)
def _copied(_isolated):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["fit", "fit/checkpoints/last.ckpt", "fit/prior.safetensors"])
def test_a_stored_prior_denoises_as_it_did(name):
    noisy, denoised = torch.from_numpy(np.load("denoised.npy"))
    assert (denoised - noisy * 0.25 / 0.29).abs().max() > 0.01  # Not an untrained network's answer.
    torch.testing.assert_close(load_prior(name)(noisy, 0.2), denoised, atol=2e-3, rtol=0)


def test_stored_training_continues():
    assert main(["fit", "--config=fit/config.yaml", "--trainer.max_steps=32"]) == 0
    checkpoint = torch.load("fit/checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 32


def test_a_stored_calibration_gives_the_stored_intervals():
    calibration = Calibration.load(Path("calibration.json"))
    with h5py.File("mri/reconstructions/a.h5") as file:
        bounds = calibration.bounds(file["reconstruction"][0], file["std"][0])
        np.testing.assert_array_equal(bounds, [file["lower"][0], file["upper"][0]])


def test_a_stored_calibration_serves_new_slices_with_its_own_schedule():
    assert main(["predict", "--config=mri/config.yaml", "--output=again"]) == 0
    for key in ("lower", "upper"):
        found, expected = stored("again", key), stored("mri", key)
        np.testing.assert_allclose([*found.values()], [*expected.values()], atol=1e-3)


@pytest.mark.parametrize("mask", ["equispaced", "random"])
def test_a_calibration_for_lines_is_not_applied_to_preconditioned_chains(mask, refusal):
    for path in (Path("calibration.json"), Path("mri/config.yaml")):
        path.write_text(path.read_text().replace("radial", mask))
    assert read_config(Path("mri/config.yaml"))["model"]["calibration"] is None
    given = ("--config=mri/config.yaml", "--model.calibration=calibration.json", "--output=again")
    assert "fitted for an earlier sampler" in refusal("predict", *given)


@pytest.mark.parametrize("run", ["mri", "kspace", "nexus"])
def test_a_finished_run_is_kept_and_gives_its_tables_again(run, capsys):
    for _ in range(2):  # The first continuation may add to the folder's records.
        Path(run, "summary.json").unlink()
        assert main(["predict", f"--config={run}/config.yaml"]) == 0
        assert "are already done" in capsys.readouterr().err
    for path in (STORED / run).glob("reconstructions/*.h5"):
        assert Path(path.relative_to(STORED)).read_bytes() == path.read_bytes()
    for path in (STORED / run).glob("nifti/*.nii.gz"):
        before, now = nibabel.load(path), nibabel.load(path.relative_to(STORED))
        np.testing.assert_array_equal(now.get_fdata(), before.get_fdata())
        np.testing.assert_allclose(now.affine, before.affine)
    before, now = (json.loads((at / run / "summary.json").read_text()) for at in (STORED, Path()))
    assert before.items() <= now.items()


def test_a_run_goes_on_under_the_preset_that_began_it(capsys):
    stored = read_config(Path("nexus/config.yaml"))
    typed = [f"--data.{name}={stored['data'][name]}" for name in ("path", "image_size")]
    typed += ["--model.runtime.bfloat16=false", "--output=nexus"]
    assert main(["predict", "--config=sinogram.yaml", *typed]) == 0
    assert "are already done" in capsys.readouterr().err


def test_a_run_that_was_stopped_halfway_ends_as_it_would_have():
    assert main(["predict", "--config=stopped/config.yaml"]) == 0
    for key in ("reconstruction", "std"):
        found, expected = stored("stopped", key), stored("mri", key)
        assert list(found) == ["a", "b"]
        np.testing.assert_allclose([*found.values()], [*expected.values()], atol=2e-4)


def test_a_stored_comparison_gives_its_table_again():
    Path("compare/table.csv").unlink()
    assert main(["compare", "--config=compare/config.yaml"]) == 0
    assert Path("compare/table.csv").read_text() == (STORED / "compare/table.csv").read_text()

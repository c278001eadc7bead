"""Runs of format 1 go on with their own sampler.

Commit 2fb0140 wrote `stored/version_1_runs` at its defaults, from the embedded slice and from
grains. `stopped` is the run `mri`, ended by SIGTERM in its second slice. Pictures are left out.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from lightning_vrld.cli import main
from lightning_vrld.inverse.content import checksum
from lightning_vrld.sampling import langevin as loop
from lightning_vrld.shell.configs import read_config
from tests.builders import ROOT, rows, stored
from tests.ct_files import exact, noisy

TYPED = ("--config=mri.yaml", "--data.path=people", "--data.image_size=24", "--data.coils=6")
TYPED += ("--model.runtime.bfloat16=false",)


@pytest.fixture(autouse=True)
def _copied(_isolated):
    shutil.copytree(ROOT / "tests/stored/version_1_runs", ".", dirs_exist_ok=True)


def assert_same(folder, reference, names):
    for key in ("reconstruction", "std"):
        found, expected = stored(folder, key), stored(reference, key)
        assert list(found) == list(names)
        for name in names:
            np.testing.assert_allclose(found[name], expected[name], atol=2e-4)


@pytest.mark.parametrize("scan", ["kspace", "sinogram"])
def test_a_stored_config_of_measured_data_keeps_its_maps_phase_and_noise_level(scan):
    assert main(["predict", f"--config={scan}/config.yaml", "--output=again"]) == 0
    assert_same("again", scan, [scan])


@pytest.mark.parametrize("scan", ["mri", "ct"])
def test_a_stored_config_gives_the_stored_result(scan, capsys):
    one = "--data.max_slices=1"
    assert main(["predict", f"--config={scan}/config.yaml", one, "--output=again"]) == 0
    assert_same("again", scan, "a")
    assert "format 1" in capsys.readouterr().err
    for key in ("spread_error", "coverage_90", "network_evaluations", "block_evaluations"):
        assert float(rows("again")[0][key]) == pytest.approx(float(rows(scan)[0][key]), abs=0.01)
    assert read_config(Path("again/config.yaml"))["model"]["version"] == 1


@pytest.mark.parametrize("arguments", [TYPED, ("--config=stopped/config.yaml",)])
def test_a_run_that_was_stopped_halfway_ends_as_it_would_have(arguments, monkeypatch):
    draws, normal_like = [], loop.normal_like
    monkeypatch.setattr(loop, "normal_like", lambda *a: draws.append(1) or normal_like(*a))
    assert main(["predict", *arguments, "--output=stopped"]) == 0
    assert len(draws) == 90 * 6  # The levels that were left, and no others.
    assert_same("stopped", "mri", "ab")
    with h5py.File("stopped/reconstructions/b.h5") as file:
        assert file.attrs["format_version"] == 1


def test_a_stored_calibration_brings_its_sampler():
    options = ("--model.calibration=calibration.json", "--output=out")
    assert main(["predict", *TYPED, *options]) == 0
    assert_same("out", "mri", "ab")
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["calibrated_coverage"] == pytest.approx(0.9, abs=0.01)


def test_overwriting_starts_again_with_todays_sampler():
    assert main(["predict", *TYPED, "--output=stopped", "--overwrite"]) == 0
    assert {row["network_evaluations"] for row in rows("stopped")} == {"32"}


def test_a_stored_config_that_diverges_is_run_again_with_a_smaller_step():
    common = ("--data.coils=4", "--data.mask.kind=equispaced", "--data.mask.acceleration=4")
    sizes = ("--data.image_size=48", "--data.max_slices=1", "--model.chains=1")
    assert main(["predict", "--config=mri/config.yaml", *common, *sizes, "--output=out"]) == 0
    (row,) = rows()
    assert "smaller step" in row["assumed"]
    assert float(row["psnr"]) > float(row["baseline_psnr"]) + 3


def test_a_run_of_format_1_goes_on_although_its_preset_has_changed():
    typed = ("--config=kspace.yaml", "--data.scan=mri", "--data.mask.kind=radial", *TYPED[1:])
    typed += ("--data.mask.acceleration=8", "--output=stopped")
    assert main(["predict", *typed, "--model.prior=mri"]) != 0
    assert main(["predict", *typed]) == 0
    assert_same("stopped", "mri", "ab")


def test_a_calibration_of_format_1_keeps_its_prior_although_the_preset_names_another():
    simulated = ("--data.scan=mri", "--data.mask.kind=radial", "--data.mask.acceleration=8")
    options = ("--model.calibration=calibration.json", "--data.max_slices=1", "--output=out")
    assert main(["predict", "--config=kspace.yaml", *simulated, *TYPED[1:], *options]) == 0
    assert_same("out", "mri", "a")


@pytest.mark.parametrize("preset", ["ct.yaml", "sinogram.yaml"])
def test_a_ct_run_of_format_1_keeps_its_prior_although_the_preset_names_another(preset):
    typed = (f"--config={preset}", "--data.scan=ct", "--data.views=24", *TYPED[1:3], TYPED[-1])
    assert (
        main(["predict", *typed, "--model.version=1", "--data.max_slices=1", "--output=out"]) == 0
    )
    assert_same("out", "ct", "a")
    assert main(["predict", *typed, "--output=ct"]) == 0


def test_a_sinogram_config_of_format_1_keeps_its_angles_and_mends_nothing():
    values = noisy(exact(np.linspace(0, 360, 41), centre=50.0)) + np.float32(0.2)
    np.save("a.npy", values)
    options = ("--data.path=a.npy", "--data.sinogram.arc=360", "--data.image_size=16")
    short = ("--model.options.calls=2", "--output=out")
    assert main(["predict", "--config=sinogram/config.yaml", *options, *short]) == 0
    assert rows()[0]["assumed"] == ""
    record = json.loads(Path("out/.state/inputs.json").read_text())
    assert record["a, slice 0"] == checksum(values, np.arange(41) * 360.0 / 41)

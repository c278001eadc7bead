"""Runs of format 1 open whole, and go on with today's sampler.

Commit 2fb0140 wrote `stored/version_1_runs` at its defaults, from the embedded slice and from
grains. `stopped` is the run `mri`, ended by SIGTERM in its second slice. Pictures are left out.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from lightning_vrld.cli import main
from lightning_vrld.config.files import read_config
from lightning_vrld.core.scan import checksum
from tests.builders import ROOT, rows, stored
from tests.ct_files import exact, noisy

TYPED = ("--config=mri.yaml", "--data.path=people", "--data.image_size=24", "--data.coils=6")
TYPED += ("--model.runtime.bfloat16=false",)
KEPT = ("config.yaml", "reconstructions/a.h5")


@pytest.fixture(autouse=True)
def _copied(_isolated):
    shutil.copytree(ROOT / "tests/stored/version_1_runs", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("scan", ["mri", "ct", "kspace", "sinogram"])
def test_a_stored_config_runs_todays_sampler_on_the_same_scan(scan):
    one = "--data.max_slices=1"
    assert main(["predict", f"--config={scan}/config.yaml", one, "--output=again"]) == 0
    ((name, found),) = stored("again", "baseline").items()
    expected = stored(scan, "baseline")[name]
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)
    image, before = stored("again")[name], stored(scan)[name]
    if scan in ("mri", "ct"):
        assert np.linalg.norm(image - before) < 0.15 * np.linalg.norm(before)
    else:
        # These scans are nearly full, so the direct image is the better reference. Sampler 1 had
        # darkened the head, and had taken the grains for noise.
        assert np.linalg.norm(image - expected) < 0.3 * np.linalg.norm(expected)
        assert np.linalg.norm(image - expected) < np.linalg.norm(before - expected)
    assert (rows("again")[0]["sampler"], rows("again")[0]["network_evaluations"]) == ("3", "32")


@pytest.mark.parametrize("arguments", [TYPED, ("--config=stopped/config.yaml",)])
def test_a_stopped_run_keeps_its_finished_slice_and_says_what_made_each(arguments):
    kept = {name: Path("stopped", name).read_bytes() for name in KEPT}
    for _ in range(2):
        assert main(["predict", *arguments, "--output=stopped"]) == 0
    assert {name: Path("stopped", name).read_bytes() for name in KEPT} == kept
    assert [row["sampler"] for row in rows("stopped")] == ["1", "3"]
    # The chains that sampler 1 had begun are of no use, and start again.
    assert main(["predict", "--config=stopped/config.yaml", "--output=fresh"]) == 0
    np.testing.assert_array_equal(stored("stopped")["b"], stored("fresh")["b"])


def test_a_stored_calibration_is_not_applied_to_todays_sampler(refusal):
    line = refusal("predict", *TYPED, "--model.calibration=calibration.json", "--output=out")
    assert "fitted for an earlier sampler" in line
    assert "`calibrate`" in line


def test_options_that_a_user_chose_outlive_the_migration():
    config = Path("mri/config.yaml")
    config.write_text(config.read_text().replace("calls: 100", "calls: 50"))
    assert read_config(config)["model"]["options"] == {"calls": 50}


def test_overwriting_starts_again_with_todays_sampler():
    assert main(["predict", *TYPED, "--output=stopped", "--overwrite"]) == 0
    assert {row["network_evaluations"] for row in rows("stopped")} == {"32"}


@pytest.mark.parametrize("preset", ["ct.yaml", "sinogram.yaml"])
def test_a_run_keeps_its_prior_although_the_preset_now_names_another(preset, refusal):
    typed = ("predict", f"--config={preset}", "--data.scan=ct", "--data.views=24", *TYPED[1:3])
    assert "model.prior" in refusal(*typed, "--model.prior=xray", "--output=ct")
    assert main([*typed, "--output=ct"]) == 0


def test_a_sinogram_config_of_format_1_keeps_its_angles():
    values = noisy(exact(np.linspace(0, 360, 41), centre=50.0)) + np.float32(0.2)
    np.save("a.npy", values)
    options = ("--data.path=a.npy", "--data.sinogram.arc=360", "--data.image_size=16")
    short = ("--model.options.calls=2", "--output=out")
    assert main(["predict", "--config=sinogram/config.yaml", *options, *short]) == 0
    record = json.loads(Path("out/.state/inputs.json").read_text())
    assert record["a, slice 0"] == checksum(values, np.arange(41) * 360.0 / 41)

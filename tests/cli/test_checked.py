"""`predict` with the check of the error bar, and with chains that explore."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

from lightning_vrld import PosteriorSamplingModule, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.config.files import read_config
from lightning_vrld.methods.annealed import Brief
from lightning_vrld.predict.writer import SnapshotChains
from lightning_vrld.uncertainty.error_bar import anatomy, check_spread
from tests.builders import TOY, WITH_TOY, coil_kspace, ellipse_image, rows, stored
from tests.ct_files import DENSITY, exact, noisy

SHORT = "--model.options.calls=10"
KSPACE = ("predict", "--config=kspace.yaml", "--data.path=a.npy", "--data.mask.kind=equispaced")
SINOGRAM = ("predict", "--config=sinogram.yaml", "--data.path=a.npy", "--data.sinogram.arc=180")
SIMULATED = ("predict", "--config=mri.yaml", "--data.image_size=32", "--data.coils=4", SHORT)
SIMULATED += (WITH_TOY,)


def run(*arguments, output="out"):
    # An assertion would let a crash pass for an expected failure.
    if (status := main([*arguments, f"--output={output}"])) != 0:
        pytest.fail(f"The command ended with status {status}.")
    return rows(output)[0]


def one(key, folder="out"):
    return next(iter(stored(folder, key).values()))[0]


def grainy(image, grain, blur=0):
    """Return the k-space of an image with far more texture than the prior expects."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=image.shape), blur)
    return coil_kspace((image * (1 + grain * texture)).clip(0).astype(np.float32))


def test_a_wrong_prior_is_found_out_and_the_image_is_untouched(head, capsys):
    np.save("a.npy", grainy(head(64), 1.5))
    checked, plain = run(*KSPACE), run(*KSPACE, "--model.holdout=false", output="plain")
    assert float(plain["spread_error"]) < 0.65
    assert 1.5 * float(plain["spread_error"]) < float(checked["spread_error"]) < 1.25
    assert (checked["flags"], plain["flags"], plain["holdout_ratio"]) == ("overconfident", "", "")
    for key in ("reconstruction", "spread"):
        np.testing.assert_array_equal(one(key), one(key, "plain"))
    inside = anatomy(one("reconstruction"))
    before, after = (np.linalg.norm(one("std", folder)[inside]) for folder in ("plain", "out"))
    assert before / after == pytest.approx(float(checked["holdout_ratio"]), rel=1e-3)
    assert "widened by half or more" in capsys.readouterr().err
    assert f"widened {after / before:.2f} times" in Path("out/report.html").read_text()


PARTLY = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The bar ends at 0.72 of the error for a grain of 0.5, and at 0.62 for 1.5.",
)


@pytest.mark.parametrize(
    "texture", [(0.9, 0.7), *(pytest.param((grain, 0), marks=PARTLY) for grain in (0.5, 1.5))]
)
def test_a_wrong_prior_ends_with_an_honest_bar(head, texture):
    np.save("a.npy", grainy(head(64), *texture))
    assert 0.8 < float(run(*KSPACE)["spread_error"]) < 1.25


@pytest.mark.parametrize(("config", "option"), [("mri", "coils=8"), ("ct", "views=36")])
def test_simulated_scans_check_only_when_asked_and_a_sound_bar_gets_no_flag(config, option):
    command = ("predict", f"--config={config}.yaml", "--data.image_size=64", f"--data.{option}")
    assert run(*command, WITH_TOY, "--model.options.calls=2", output="plain")["holdout_ratio"] == ""
    row = run(*command, "--model.holdout=true")
    assert 0.8 < float(row["spread_error"]) < 1.25
    assert float(row["holdout_ratio"]) > 0.7
    assert (row["flags"], row["network_evaluations"]) == ("", "32")


def test_a_missing_wedge_is_explored_and_named():
    np.save("a.npy", noisy(exact(np.arange(40) * 1.5, 48, size=48)))
    command, truth = (*SINOGRAM, "--data.sinogram.arc=60"), DENSITY * ellipse_image(48)
    row = run(*command)
    plain = run(*command, "--model.explore=0", "--model.holdout=false", output="plain")
    ours, before = (
        check_spread(one("reconstruction", folder), one("std", folder), truth)["spread_error"]
        for folder in ("out", "plain")
    )
    assert before < 0.6 < ours
    assert "missing_wedge" in set(row["flags"].split()) & set(plain["flags"].split())
    assert "4 independent chains explored" in row["assumed"]
    assert (row["network_evaluations"], plain["network_evaluations"]) == ("58", "32")
    deviations = one("deviations")
    assert len(deviations) == 4
    assert np.corrcoef(deviations[:2].reshape(2, -1))[0, 1] > -0.8  # They are no pair.
    assert read_config(Path("out/config.yaml"))["model"]["explore"] == 4


def test_a_volume_with_one_truncated_slice_keeps_every_sample():
    small, large = (noisy(exact(detectors=32, size=size)) for size in (28, 64))
    np.save("a.npy", np.stack([small, large]))
    options = (WITH_TOY, "--data.axes=svd", "--model.options.calls=4", "--model.save_samples=true")
    run(*SINOGRAM, *options, "--data.sinogram.centre=15.5")
    assert ["truncated" in row["flags"] for row in rows()] == [False, True]
    samples = stored("out", "samples")["a"]
    assert np.isfinite(samples).all((2, 3)).sum(1).tolist() == [2, 4]
    np.testing.assert_allclose(np.nanmean(samples, 1), stored("out")["a"], atol=1e-6)
    run(*SINOGRAM, *options, "--model.chains=3", output="asked")
    assert np.isfinite(stored("asked", "samples")["a"]).all((2, 3)).sum(1).tolist() == [3, 3]


def test_a_run_that_is_stopped_in_its_check_repeats_nothing(monkeypatch):
    command = (*SIMULATED, "--model.holdout=true")
    unbroken = run(*command, output="unbroken")
    on_level, seen = SnapshotChains.on_level, []

    def stopping(self, task, scan, problem, group):
        seen.append((group.numbers[0], group.chains.level))
        if seen[-1] == (2, 2):
            self.stop.signal = signal.SIGTERM
        on_level(self, task, scan, problem, group)

    monkeypatch.setattr(SnapshotChains, "on_level", stopping)
    assert main([*command, "--output=out"]) == 128 + signal.SIGTERM
    seen.clear()
    assert run(*command)["holdout_ratio"] == unbroken["holdout_ratio"] != ""
    assert seen == [(0, 10), (2, 3), (2, 4)]
    np.testing.assert_array_equal(one("std"), one("std", "unbroken"))


def test_a_check_that_diverges_costs_only_itself(monkeypatch):
    flags = run(*SIMULATED, output="plain")["flags"].split()
    monkeypatch.setattr(Brief, "safe_stability", lambda *_: 1000.0)
    row = run(*SIMULATED, "--model.holdout=true")
    assert row["flags"].split() == ["unchecked", *flags]
    assert row["holdout_ratio"] == row["assumed"] == ""
    np.testing.assert_array_equal(one("std"), one("std", "plain"))


@pytest.mark.parametrize(
    ("method", "options", "is_checked"),
    [
        ("dps", {"steps": 12}, True),
        ("pnp_dm", {"rounds": 4}, True),
        ("pula", {"calls": 4}, True),
        ("tv", {"steps": 5}, False),
    ],
)
@pytest.mark.parametrize("scan", ["mri", "ct"])
def test_every_sampler_can_check_itself(scan, method, options, is_checked):
    model = PosteriorSamplingModule(TOY, method=method, options=options, holdout=True)
    with torch.no_grad():
        row = model.predict_step(ScanDataModule(scan, None, 24, coils=4, views=24).tasks[0]).row
    assert (row.get("holdout_ratio", 0) > 0) == is_checked
    assert "unchecked" not in row["flags"]


def test_too_few_views_to_spare_one_are_flagged():
    model = PosteriorSamplingModule(TOY, options={"calls": 4}, holdout=True)
    row = model.predict_step(ScanDataModule("ct", None, 24, views=3).tasks[0]).row
    assert "unchecked" in row["flags"].split()


def test_a_calibration_is_fitted_to_the_checked_bar_and_brings_the_check(people, refusal):
    common = (*SIMULATED[1:], f"--data.path={people}", "--data.max_slices=3")
    run("calibrate", *common, "--model.holdout=true", output="fitted")
    command = ("predict", *common, "--model.calibration=fitted")
    assert run(*command)["holdout_ratio"] == rows("fitted")[0]["holdout_ratio"] != ""
    covered = np.mean([float(row["calibrated_coverage"]) for row in rows()])
    assert covered == pytest.approx(0.9, abs=0.01)
    assert "model.holdout was True" in refusal(*command, "--model.holdout=false", "--output=b")

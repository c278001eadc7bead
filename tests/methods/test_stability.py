"""The step is stable wherever it is measured, and chains that diverge never become a result."""

import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

from lightning_vrld import DivergenceError, PosteriorSamplingModule, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.config import LikelihoodSettings, MaskSettings, Runtime, SinogramSettings
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.images import load_image
from lightning_vrld.methods import annealed
from lightning_vrld.predict.writer import SnapshotChains
from lightning_vrld.sampling.growth import safe_stability
from lightning_vrld.sampling.schedules import FastSchedule
from lightning_vrld.uncertainty.summary import psnr
from tests.builders import WITH_TOY, ellipse_image, ellipse_sinogram, finish, rows, stored
from tests.ct_files import TRUTH, exact, noisy, tasks_of
from tests.forked import Forked

EQUISPACED = ("--data.mask.kind=equispaced", "--data.mask.acceleration=4")
estimators = st.sampled_from(["sgld", "ml_vrld", "sl_vrld", "full"])
sweep = settings(
    max_examples=10,  # Each takes seconds, so the examples below hold the corners.
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def reconstruct(data, **likelihood):
    """Return the result at the defaults, which must not have needed the retry."""
    settings = LikelihoodSettings(**likelihood)
    module = PosteriorSamplingModule(likelihood=settings, runtime=Runtime(False))
    with torch.no_grad():
        result = module.predict_step(data.tasks[0])
    if "smaller step" in result.row["assumed"]:  # An assertion would pass for an expected failure.
        pytest.fail("The chains diverged, and were run again.")
    return result


@sweep
@given(
    coils=st.sampled_from([2, 1, 3, 4, 5, 6, 8, 12, 16, 32, 96]),
    kind=st.sampled_from(["equispaced", "random", "radial"]),
    acceleration=st.integers(2, 12),
    snr=st.integers(20, 60),
    shape=st.tuples(st.integers(33, 48), st.integers(33, 48)),
    estimator=estimators,
    batch=st.none() | st.integers(1, 8),
)
@example(8, "equispaced", 4, 40, (48, 48), "sl_vrld", 4)
@example(4, "random", 4, 40, (48, 48), "sl_vrld", 2)
@example(8, "poisson", 6, 60, (47, 40), "sgld", 4)
@example(96, "radial", 12, 20, (33, 48), "ml_vrld", None)
@example(1, "random", 2, 60, (48, 33), "full", None)
@example(16, "equispaced", 12, 60, (41, 35), "ml_vrld", 1)
@example(5, "radial", 3, 30, (36, 45), "sl_vrld", 3)
def test_no_mri_scan_ends_below_zero_filled(
    head, coils, kind, acceleration, snr, shape, estimator, batch
):
    np.save("a.npy", head(48)[: shape[0], : shape[1]])
    mask = MaskSettings(kind, acceleration)
    data = ScanDataModule("mri", "a.npy", None, coils=coils, snr=snr, mask=mask)
    row = reconstruct(data, estimator=estimator, batch_size=batch).row
    assert row["psnr"] > row["baseline_psnr"]


def gain_over_fbp(clean, truth, snr, estimator, **geometry):
    noise = np.random.default_rng(0).normal(0, np.mean(clean**2) ** 0.5, clean.shape)
    np.save("a.npy", clean + 10 ** (-snr / 20) * noise)
    sinogram = SinogramSettings(centre=(len(truth) - 1) / 2, **geometry)
    maps = reconstruct(
        ScanDataModule("sinogram", "a.npy", sinogram=sinogram), estimator=estimator
    ).maps
    ours, fbp = (psnr(torch.tensor(maps[key]), truth) for key in ("reconstruction", "baseline"))
    return ours - fbp


def gain_on_a_head(views, arc, fan, snr, size, estimator):
    angles, source = np.radians(np.arange(views) * arc / views), 2.0 * size if fan else np.inf
    geometry = Geometry((size, size), tuple(angles), size, source=source)
    image = load_image(embedded("ct"), 0, size)
    truth = (image - image.min()) * geometry.field_of_view()
    clean = Projector(geometry).forward(truth[None, None])[0].numpy()
    beam = {"source_origin": source, "source_detector": source} if fan else {}
    return gain_over_fbp(clean, truth, snr, estimator, arc=arc, **beam)


@sweep
@given(
    views=st.integers(8, 720),
    arc=st.sampled_from([180, 360, 60, 120]),
    fan=st.booleans(),
    snr=st.integers(20, 60),
    size=st.integers(45, 52),
    estimator=estimators,
)
@example(720, 360, False, 60, 45, "sgld")
@example(181, 180, True, 40, 47, "sl_vrld")
@example(90, 120, False, 20, 48, "ml_vrld")
@example(8, 60, True, 60, 52, "full")
@example(40, 360, True, 20, 50, "ml_vrld")
def test_no_ct_scan_ends_below_fbp(views, arc, fan, snr, size, estimator):
    assert gain_on_a_head(views, arc, fan, snr, size, estimator) > 0


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="It ends 1.6 dB below FBP: the prior knows no skull of one pixel's width.",
)
def test_a_noisy_head_of_25_pixels_does_not_end_below_fbp():
    assert gain_on_a_head(105, 180, False, 20, 25, "sgld") > 0


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="It ends 0.34 dB below FBP: many views pin down the ringing of too few pixels.",
)
def test_exact_line_integrals_of_a_tiny_sharp_phantom_do_not_end_below_fbp():
    rays = (np.arange(4 * 38) - 75.5) / 4  # Four across each detector element.
    clean = ellipse_sinogram(38, np.radians(np.arange(248) * 180 / 248), rays)
    truth = torch.tensor(ellipse_image(38))
    assert gain_over_fbp(clean.reshape(248, 38, 4).mean(2), truth, 38, "sgld", arc=180) > 0


def test_the_most_common_mri_setting_gives_a_good_image():
    common = ("--config=mri.yaml", "--data.coils=8", *EQUISPACED, "--data.image_size=64")
    assert main(["predict", *common, "--output=out"]) == 0
    (row,) = rows()
    assert float(row["psnr"]) > float(row["baseline_psnr"]) + 15
    assert row["assumed"] == row["flags"] == ""


@pytest.fixture
def misjudge(monkeypatch):
    """Make the measured step too large by a factor, for the slices with so many columns."""

    def patch(factor, columns=32):
        def measured(likelihood, estimator, level, image, most):
            if most != FastSchedule.stability:  # A second attempt.
                return most
            found = safe_stability(likelihood, estimator, level, image, most)
            return found * (factor if image.shape[-1] == columns else 1)

        monkeypatch.setattr(annealed, "safe_stability", measured)

    return patch


SMALL = ("predict", "--config=mri.yaml", "--data.coils=4", *EQUISPACED, "--data.snr=60")
SMALL += ("--data.image_size=32", "--model.runtime.bfloat16=false")


def test_chains_that_diverge_run_again_and_the_output_says_so(misjudge, capsys):
    assert main([*SMALL, "--output=sound"]) == 0
    for factor, out in ((1.25, "slow_growth"), (1.9, "fast_growth")):
        misjudge(factor)
        assert main([*SMALL, f"--output={out}"]) == 0
        (row,), (sound,) = rows(out), rows("sound")
        assert float(row["psnr"]) > float(sound["psnr"]) - 2
        for text in (row["assumed"], capsys.readouterr().err, Path(out, "report.html").read_text()):
            assert "run again with a smaller step" in text


def test_a_slice_that_diverges_twice_fails_alone_and_is_not_written(misjudge, head, refusal):
    Path("in").mkdir()
    for name, image in {"a": head()[:, :30], "b": head(), "c": head()[:, 2:]}.items():
        np.save(f"in/{name}.npy", image)
    misjudge(40)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        line = refusal(*SMALL, WITH_TOY, "--data.path=in", "--output=out")
    assert "1 of 3 slices failed. b, slice 0" in line
    assert "diverged" in line
    assert list(stored("out")) == ["a", "c"]


def test_a_second_attempt_that_is_stopped_continues_as_one(misjudge, monkeypatch):
    misjudge(1.9)
    command = (*SMALL, WITH_TOY)
    assert main([*command, "--output=unbroken"]) == 0
    on_level, seen = SnapshotChains.on_level, []

    def stopping(self, task, scan, problem, group):
        seen.append((group.retry, group.chains.level))
        if seen[-1] == (True, 20):
            self.stop.signal = signal.SIGTERM
        on_level(self, task, scan, problem, group)

    monkeypatch.setattr(SnapshotChains, "on_level", stopping)
    assert main([*command, "--output=out"]) == 128 + signal.SIGTERM
    seen.clear()
    assert main([*command, "--output=out"]) == 0
    assert seen == [(True, level) for level in range(21, 33)]
    np.testing.assert_equal(stored("out"), stored("unbroken"))
    assert rows()[0]["assumed"] == rows("unbroken")[0]["assumed"] != ""


def test_ranks_that_share_a_slice_run_it_again_together():
    command = [*SMALL, WITH_TOY, "--model.method=pula", "--model.options.calls=20"]
    command += ["--model.options.step_size=3"]  # It is stable below 2.
    finish(Forked(*command, "--trainer.accelerator=cpu", "--trainer.devices=2", "--output=out"))
    assert main([*command, "--output=alone"]) == 0
    assert "smaller step" in rows()[0]["assumed"]
    np.testing.assert_allclose(*(stored(f)["embedded_mri"] for f in ("out", "alone")), atol=0.2)


@pytest.mark.parametrize("name", ["tv", "red", "pnp_fista", "pula"])
def test_a_rival_whose_step_is_far_too_large_gives_no_image(name):
    module = PosteriorSamplingModule(method=name, options={"step_size": 12}, chains=1)
    task = ScanDataModule("mri", None, 24, coils=4).tasks[0]
    with torch.no_grad(), pytest.raises(DivergenceError):
        module.predict_step(task)


@pytest.mark.parametrize("step_size", [0.8, 0.1])
def test_a_long_run_down_from_a_poor_start_is_no_divergence(step_size):
    values = exact(np.arange(60) / 3)
    np.save("a.npy", noisy(values * 3 / values.max()))
    (task,) = tasks_of("a.npy", arc=20, photons=20_000, centre=47.5)
    options = {"steps": 40, "step_size": step_size}
    result = PosteriorSamplingModule("xray", method="tv", options=options).predict_step(task)
    assert "smaller step" not in result.row["assumed"]
    truth = torch.from_numpy(TRUTH * 3 / values.max())
    ours, fbp = (psnr(torch.tensor(result.maps[k]), truth) for k in ("reconstruction", "baseline"))
    assert ours > fbp + 1


def test_chains_that_drift_far_without_oscillating_give_no_image(monkeypatch):
    module = PosteriorSamplingModule(method="direct")
    monkeypatch.setattr(type(module.method), "start", lambda _, problem, g: problem.guesses(1) + 9)
    with pytest.raises(DivergenceError):
        module.predict_step(ScanDataModule("mri", None, 24, coils=4).tasks[0])

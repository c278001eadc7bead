import json
import math
from pathlib import Path

import numpy as np
import pytest

from lightning_vrld.cli import main
from lightning_vrld.uncertainty.conformal import fit_calibration
from lightning_vrld.uncertainty.diagnostics import check_agreement, flags_for
from lightning_vrld.uncertainty.error_bar import anatomy, check_spread
from tests.builders import ellipse_image, stored

TRUTH = ellipse_image(192)
SPREAD = 0.01 * (0.2 + np.linspace(0, 1, 192))


def chains_around(truth, count, temperature=1.0, seed=0):
    """The truth is one more draw around the posterior's centre."""
    noise = SPREAD * np.random.default_rng(seed).standard_normal((count + 1, *truth.shape))
    return truth + noise[0] + temperature * noise[1:]


@pytest.mark.parametrize("count", [2, 4, 16])
def test_an_honest_error_bar_is_found_honest(count):
    std = np.broadcast_to(SPREAD * math.sqrt(1 + 1 / count), TRUTH.shape)
    found = check_spread(chains_around(TRUTH, count).mean(0), std, TRUTH)
    assert found["spread_error"] == pytest.approx(1, abs=0.03)
    assert (found["coverage_50"], found["coverage_90"]) == pytest.approx((0.5, 0.9), abs=0.02)
    assert found["rank_correlation"] > 0.05


def test_cold_chains_are_found_out_whatever_the_background():
    inside = anatomy(TRUTH)
    honest, cold = (np.where(inside, chains_around(TRUTH, 8, t), 0) for t in (1, 0.5))
    good, bad = (check_spread(s.mean(0), s.std(0, ddof=1), TRUTH) for s in (honest, cold))
    assert bad["spread_error"] == pytest.approx(0.5 / math.sqrt(1 + 0.25 / 8), abs=0.02)
    assert bad["coverage_90"] < 0.7
    assert bad["nll"] > good["nll"]


@pytest.mark.parametrize(("air", "fringe"), [(0, 0), (0, -80), (0, -400), (-1000, 0)])
def test_air_is_no_anatomy_though_a_fringe_be_darker(air, fringe):
    radius = np.hypot(*np.ogrid[-48:48, -48:48])
    image = air + np.select([radius < 20, radius < 22], [1000.0, fringe])
    inside = anatomy(image + 20 * np.random.default_rng(0).normal(size=image.shape))
    assert inside[radius < 19].all()
    assert not inside[radius > 23].any()


def test_a_stray_chain_or_a_large_residual_gets_a_warning():
    samples = chains_around(TRUTH, 4)
    assert flags_for({"residual": 1.0, **check_agreement(samples)}) == []
    samples[0] += 0.05
    assert flags_for({"residual": 5.0, **check_agreement(samples)}) == ["poor_fit", "unconverged"]


def test_calibration_repairs_cold_chains_on_new_people():
    def scan(seed):
        samples = chains_around(TRUTH, 4, 0.5, seed)
        return samples.mean(0), samples.std(0, ddof=1)

    calibration = fit_calibration([(str(n), *scan(n), TRUTH) for n in range(3)], 0.9, {})
    lower, upper = calibration.bounds(*scan(9))
    covered = (lower <= TRUTH) & (upper >= TRUTH)
    assert covered[anatomy(TRUTH)].mean() == pytest.approx(0.9, abs=0.015)


def test_predict_uses_a_calibration_and_refuses_one_for_other_settings(people, predict, refusal):
    def of(names):
        return [f"--data.path={[f'{people}/{name}.npy' for name in names]}", "--data.image_size=32"]

    data, cold = of("de"), "--model.options.temperature=0.4"
    small = ["--config=mri.yaml", "--model.options.calls=10", "--model.chains=2", "--data.coils=4"]
    assert main(["calibrate", *small, cold, *of("abc"), "--output=fitted"]) == 0
    assert json.loads(Path("fitted/calibration.json").read_text())["level"] == 0.9
    summary = predict("mri.yaml", *data, "--model.calibration=fitted")
    assert summary["coverage_90"] < 0.5
    assert summary["calibrated_coverage"] == pytest.approx(0.9, abs=0.01)
    assert (stored("out", "lower")["d"] < stored("out", "upper")["d"]).all()
    other = ("--model.calibration=fitted", "--data.mask.acceleration=4")
    assert "data.mask.acceleration was 8" in refusal("predict", *small, *data, *other)

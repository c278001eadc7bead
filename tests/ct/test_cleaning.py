"""The detector's faults are mended and named, and clean data are left as they are."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from lightning_vrld import PosteriorSamplingModule
from lightning_vrld.ct.air import Air, contrast
from lightning_vrld.ct.estimates import noise_level
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.noise_level import noise_of
from lightning_vrld.ct.projector import Projector
from lightning_vrld.priors.protocol import peak
from tests.ct_files import (
    DEGREES,
    DENSITY,
    PHOTONS,
    TRUTH,
    counted,
    error,
    exact,
    noisy,
    scan_of,
    tasks_of,
    write_exchange,
)

CONTROL = 0.075


def with_column(values, value, column=40):
    values[:, column] = value
    return values


def with_zingers():
    counts = counted(exact())
    return np.where(np.random.default_rng(1).random(counts.shape) < 0.004, 65535, counts)


STRIPES = np.zeros(96, np.float32)
STRIPES[[12, 44, 45, 56]] = 0.1, -0.15, -0.15, 0.2
COUNTS = {"intensities": True, "photons": PHOTONS}
FAULTS = {
    "no counts": (with_column(counted(exact()), 0), COUNTS, "dead column 40", "mask_dead"),
    "clipped": (with_column(noisy(exact()), 13.8), {}, "dead column 40", "mask_dead"),
    "stuck": (with_column(noisy(exact()), 0.0), {}, "dead column 40", "mask_dead"),
    "at the end": (with_column(noisy(exact()), 13.8, 0), {}, "dead column 0", "mask_dead"),
    "zingers": (with_zingers(), {}, "zingers", "mask_zingers"),
    "offset": (noisy(exact()) + 0.3, {}, "the air was brought to 0, from 0.3", "level_air"),
    "decay": (noisy(exact()) + np.linspace(0, 0.5, 60)[:, None], {}, "from 0.25", "level_air"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_mended_and_named_unless_that_is_turned_off(name):
    values, settings, words, option = FAULTS[name]
    scan = scan_of(values, **settings)
    assert error(scan) < CONTROL
    assert words in scan.said
    assert scan.facts["centre"] == pytest.approx(47.5, abs=0.15)
    off = scan_of(values, **settings, **{option: False, "remove_stripes": False})
    assert words not in off.said
    assert error(off) > error(scan) + 0.01


@pytest.mark.parametrize(("count", "words"), [(65535, "to 1 zinger;"), (0, "to 1 ray with no")])
def test_one_faulty_ray_is_named_in_the_singular(count, words):
    counts = counted(exact())
    counts[20, 40] = count
    assert words in "; ".join([*scan_of(counts, **COUNTS).assumed, ""])


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_column_that_is_not_finite_gets_no_weight_and_leaves_the_noise_level(value):
    scan, clean = scan_of(with_column(noisy(exact()), value)), scan_of(noisy(exact()))
    assert (scan.ray_weights == 0).nonzero()[:, 1].tolist() == [40] * 60
    assert scan.facts["noise_std"] == pytest.approx(clean.facts["noise_std"], rel=0.05)
    assert error(scan) < CONTROL


@pytest.mark.parametrize(("column", "share"), [(30, 0.2), (40, 0.3), (62, 0.45)])
def test_a_column_with_a_wrong_dark_level_is_dropped_whole(column, share):
    counts = counted(exact()).astype(np.float32)
    own = counts[:, column]
    dark, right = np.quantile(own, share), np.quantile(own, 0.75)
    counts[:, column] = ((own - dark) * right / (right - dark)).clip(0)
    scan = scan_of(counts, **COUNTS)
    assert (scan.ray_weights == 0).nonzero()[:, 1].tolist() == [column] * 60
    assert f"dead column {column}" in scan.said


FAINT = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The column is kept: a rule that is keen enough for it drops a capillary's wall too.",
)


@pytest.mark.parametrize(
    ("depth", "radius"),
    [(3.2, 8), pytest.param(1.6, 8, marks=FAINT), pytest.param(1.6, 14, marks=FAINT)],
)
@pytest.mark.parametrize("dark", [-400, 300])
def test_a_column_that_is_wrong_only_behind_dense_matter_is_dropped(depth, radius, dark):
    across = np.arange(96) - 47.5 - 20 * np.cos(np.radians(DEGREES))[:, None]
    rod = depth * np.sqrt((1 - (across / radius) ** 2).clip(0))
    counts = counted(0.3 * exact() + rod).astype(np.float32)
    counts[:, 64] -= dark
    assert counts.min() > 0
    scan = scan_of(counts, **COUNTS)
    assert (scan.ray_weights == 0).nonzero()[:, 1].tolist() == [64] * 60


@pytest.mark.parametrize("cause", ["dropouts", "a metal pin"])
def test_a_column_that_only_loses_some_rays_keeps_the_others(cause):
    path = 47.5 + 9 * np.cos(np.radians(DEGREES))[:, None]
    pin = 15 * (abs(np.arange(96) - path) < 1.5) * (cause == "a metal pin")
    counts = counted(exact() + pin)
    counts[:20, 40] *= cause != "dropouts"
    assert (counts == 0).mean(0).max() > 0.2
    scan = scan_of(counts, **COUNTS, centre=47.5, mask_zingers=False)
    np.testing.assert_array_equal(scan.ray_weights == 0, counts == 0)


def test_exactly_the_zingers_are_masked():
    counts = with_zingers()
    np.testing.assert_array_equal(scan_of(counts).ray_weights == 0, counts == 65535)


@pytest.mark.parametrize("columns", [[12, 56], [12, 44, 45, 56]])
def test_stripes_leave_no_rings(columns):
    clean = noisy(exact(np.arange(180.0)))
    striped = clean + np.isin(np.arange(96), columns) * STRIPES / 2
    settings = {"centre": 47.5, "mask_dead": False}
    scans = [scan_of(striped, **settings, remove_stripes=on) for on in (True, False)]
    plain = scan_of(clean)
    corrected, left = ((s.output(s.guess) - plain.output(plain.guess)).norm() for s in scans)
    assert corrected < 0.4 * left
    assert ["stripes" in scan.said for scan in scans] == [True, False]


def test_a_beam_below_its_flat_field_moves_neither_the_air_nor_the_axis():
    write_exchange("a.h5", counted(exact(centre=53.0), 0.85 * PHOTONS)[:, None])
    scan = tasks_of("a.h5")[0].scan()
    assert scan.facts["centre"] == pytest.approx(53.0, abs=0.1)
    assert error(scan) < CONTROL


@given(
    st.sampled_from([16, 45, 120]),
    st.sampled_from([60, 180, 360]),
    st.sampled_from([48, 96, 200]),
    st.sampled_from([None, 500, 50_000]),
)
def test_a_clean_scan_is_left_alone(views, arc, detectors, photons):
    values = exact(np.arange(views) * arc / views, detectors, size=detectors) * 96 / detectors
    values = noisy(values, photons) if photons else values.astype(np.float32)
    np.save("a.npy", values)
    (task,) = tasks_of("a.npy", arc=arc, centre=(detectors - 1) / 2)
    raw = task.measurement.corrected(0)
    np.testing.assert_array_equal(raw.values, values)
    assert (raw.counts, raw.assumed, raw.fits) == (None, (), ())
    assert task.scan().guess.shape == (detectors, detectors)


def test_a_tube_and_a_wire_on_the_axis_are_no_stripes():
    columns = (np.arange(3 * 96) - 143.5) / 3 - 3
    chords = [np.sqrt((radius**2 - columns**2).clip(0)) for radius in (40, 38.5, 1)]
    tube = (0.06 * (chords[0] - chords[1]) + 0.3 * chords[2]).reshape(96, 3).mean(1)
    np.save("a.npy", noisy(exact(centre=50.5) + tube))
    (task,) = tasks_of("a.npy", arc=180)
    raw = task.measurement.corrected(0)
    np.testing.assert_array_equal(raw.values, np.load("a.npy"))
    assert (raw.assumed, [fit.name for fit in raw.fits]) == ((), ["centre"])


@pytest.mark.parametrize("wall", [1, 2])
@pytest.mark.parametrize("shift", [(1.2, 0.5), (0.3, -1.5), (0.0, 2.0), (-0.8, 2.0), (2.0, 2.0)])
def test_a_capillary_beside_the_axis_is_no_fault_of_its_columns(shift, wall):
    angles = np.radians(DEGREES)[:, None]
    path = shift[0] * np.cos(angles) + shift[1] * np.sin(angles)
    across = (np.arange(3 * 96) - 143.5) / 3 - path
    outer, inner = (np.sqrt((radius**2 - across**2).clip(0)) for radius in (40, 40 - wall))
    scan = scan_of(noisy(0.15 * (outer - inner).reshape(60, 96, 3).mean(2)), centre=47.5)
    assert "column" not in scan.said


@pytest.mark.parametrize("blur", [0, 1.5])
def test_noise_that_neighbours_share_is_measured_in_the_air(blur):
    white = np.random.default_rng(0).normal(0, 0.1, (60, 200))
    noise = ndimage.gaussian_filter1d(white, blur) if blur else white
    scan = scan_of(exact(detectors=200, size=200) / 2 + noise)
    # Sums are as noisy as before the blur. The level lies between theirs and single elements'.
    assert scan.facts["noise_std"] == pytest.approx((0.1 * noise_level(noise)) ** 0.5, rel=0.25)
    assert ("in the air" in scan.said) == bool(blur)
    values = np.load("a.npy")
    air = Air.of(values, contrast(values))
    assert noise_of(values, np.ones_like(values), scan.geometry, air).coarse == pytest.approx(
        0.1, rel=0.25
    )


UP, ACROSS = np.ogrid[-1:1:96j, -1:1:96j]
FOAM = DENSITY * ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.24, (96, 96)), 2)
AT_THE_ENDS = {
    "shoulders": DENSITY * ((ACROSS / 1.3) ** 2 + ((UP - 0.1) / 0.65) ** 2 < 1),
    "faint packing": 0.8 * TRUTH * (np.maximum(abs(UP), abs(ACROSS)) < 0.6) + FOAM,
}


@pytest.mark.parametrize(
    ("name", "flicker"), [("shoulders", 0), ("shoulders", 0.05), ("faint packing", 0)]
)
def test_matter_at_the_detectors_ends_does_not_pass_for_noise(name, flicker):
    rays = Geometry((96, 96), tuple(np.radians(np.arange(90) * 2.0)), 96)
    image = torch.tensor(AT_THE_ENDS[name]).float() * rays.field_of_view()
    clean = Projector(rays).forward(image[None, None])[0].numpy()
    random = np.random.default_rng(0)
    # A flickering tube voltage makes the views disagree, as shared noise would.
    clean = clean * random.normal(1, flicker, (90, 1))
    scan = scan_of(clean + random.normal(0, 0.005, clean.shape), centre=47.5)
    assert "in the air" not in scan.said
    assert scan.facts["noise_std"] < 0.02


def test_noise_does_not_set_the_priors_scale_but_fbp_stays_plain():
    scan = scan_of(noisy(exact()[::3], 60))
    assert peak(scan.guess, 0.995) * scan.unit > 1.6 * TRUTH.max()
    assert peak(scan.start, 0.995) * scan.unit == pytest.approx(TRUTH.max(), rel=0.2)
    fast, direct = (
        PosteriorSamplingModule("xray", method=name).normalise(scan) for name in ("fast", "direct")
    )
    for problem, image in ((fast, scan.start), (direct, scan.guess)):
        found = scan.images(problem, problem.guesses(1))[0]
        np.testing.assert_allclose(found, scan.output(image), atol=1e-4 * DENSITY)

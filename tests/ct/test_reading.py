"""Arrays are read the right way, whichever way they were saved."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_vrld import InputError
from tests.ct_files import DEGREES, counted, error, exact, noisy, scan_of, tasks_of

CONTROL = 0.075
"""The FBP image of the plain sinogram is nearer than this to the truth."""
RADIANS = np.radians(DEGREES).tolist()
SAVED = {
    "counts": (counted(exact()), {}, "counts", {"intensities": False}),
    "transmission": (counted(exact()) / 2e4, {}, "counts", {"intensities": False}),
    "a plain logarithm": (-noisy(exact()), {}, "negated", {"intensities": False}),
    "transposed": (noisy(exact()).T, {}, "transposed", {"axes": "vd"}),
    "transposed counts": (counted(exact()).T, {}, "transposed", {"intensities": False}),
    "radians": (noisy(exact()), {"angles": RADIANS}, "radians", {"angle_unit": "degrees"}),
    "an arc in radians": (noisy(exact()), {"arc": 3.14159}, "radians", {"angle_unit": "degrees"}),
}


def test_the_control_is_right_and_nothing_is_said():
    scan = scan_of(noisy(exact()))
    assert error(scan) < CONTROL
    assert not scan.said


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_control_says_so_and_can_be_overruled(name):
    values, settings, word, off = SAVED[name]
    scan = scan_of(values, **settings)
    assert error(scan) < CONTROL
    assert word in scan.said
    plain = scan_of(values, **settings | off)
    assert plain.guess.shape != scan.guess.shape or error(plain) > 5 * CONTROL


def test_a_list_of_angles_shows_which_axis_is_the_views():
    assert error(scan_of(noisy(exact()).T, angles=DEGREES.tolist())) < CONTROL
    square = np.arange(96) * 180 / 96
    for values in (noisy(exact(square)), noisy(exact(square)).T):
        assert error(scan_of(values, angles=square.tolist())) < CONTROL


@pytest.mark.parametrize("photons", [300, 20_000])
def test_counts_of_a_faint_object_are_counts_and_weigh_their_rays(photons):
    scan = scan_of(counted(exact() / 3, photons))
    assert scan.output(scan.guess)[40:56, 30:46].mean() > 0.006
    assert scan.ray_weights.max() / scan.ray_weights.min() > 0.95 * np.exp(exact().max() / 3 / 4)


@pytest.mark.parametrize("as_counts", [False, True])
def test_a_half_acquisitions_one_end_of_air_decides(as_counts):
    integrals = exact(np.arange(120) * 3.0, 56, 8.0)
    scan = scan_of(counted(integrals) if as_counts else noisy(integrals), arc=360)
    assert error(scan) < CONTROL


def test_matter_at_both_ends_is_not_taken_for_bright_air():
    angles, columns = np.radians(DEGREES)[:, None], np.arange(64) - 31.5
    limbs = sum(
        np.sqrt((30**2 - (columns - 40 * side * np.cos(angles + turn)) ** 2).clip(0))
        for side in (1, -1)
        for turn in (0, 1.4)
    )
    assert "counts" not in " ".join(scan_of(noisy(0.025 * limbs)).assumed)
    with pytest.raises(InputError, match="no clear air"):  # These could be transmissions.
        scan_of(noisy(0.015 * limbs))


@pytest.mark.parametrize("name", ["truncated", "shaded"])
def test_counts_with_no_air_at_their_ends_are_asked_about(name):
    values = (
        counted(exact(size=300))
        if name == "truncated"
        else np.pad(counted(exact()), ((0, 0), (9, 9)))
    )
    with pytest.raises(InputError, match=r"a\.npy shows no clear air.*data\.sinogram\.intensities"):
        scan_of(values)
    assert scan_of(values, intensities=True, photons=2e4).guess.max() > 0


@pytest.mark.parametrize("closed", [False, True])
def test_a_full_turn_may_end_on_its_first_view(closed):
    values = noisy(exact(np.linspace(0, 360, 61, endpoint=closed)))
    found, wrong = scan_of(values, arc=360), scan_of(values, arc=360, end_included=not closed)
    assert ("repeats the first" in " ".join(found.assumed)) == closed
    assert error(found) < 0.8 * error(wrong)


def test_matlab_gives_its_angles_beside_a_transposed_matrix():
    variables = {"sino": noisy(exact()).T, "anglesRad": np.array(RADIANS)[:, None] + 92 * np.pi}
    scipy.io.savemat("a.mat", variables | {"Detectors": 96})
    scan = tasks_of("a.mat")[0].scan()
    assert error(scan) < CONTROL
    assert "the angles are from anglesRad" in scan.assumed
    assert "anglesRad" not in " ".join(tasks_of("a.mat", arc=180)[0].scan().assumed)


@pytest.mark.parametrize("rows", [None, 3])
@pytest.mark.parametrize("as_counts", [False, True])
def test_projections_of_an_even_rod_are_noticed_whatever_rows_are_chosen(rows, as_counts):
    lines = noisy(exact()[:, None] * np.linspace(0.95, 1.05, 70)[:, None])
    np.save("a.npy", 1e4 * np.exp(-lines) if as_counts else lines)
    with pytest.raises(InputError, match="looks like a stack of projections"):
        tasks_of("a.npy", arc=180, rows=rows)


def test_projections_of_a_truncated_object_are_noticed():
    lines = noisy(exact()[:, None, 16:-16] * np.linspace(0.96, 1.04, 62)[:, None])
    np.save("a.npy", lines)
    with pytest.raises(InputError, match="looks like a stack of projections"):
        tasks_of("a.npy", arc=180, intensities=False)


def test_a_stack_of_projections_is_not_taken_for_sinograms():
    rows = np.linspace(0, 1, 70)[:, None]
    np.save("a.npy", noisy(exact()[:, None] * rows))
    with pytest.raises(InputError, match=r"--data\.axes vsd"):
        tasks_of("a.npy", arc=180)
    assert error(tasks_of("a.npy", "vsd", arc=180, rows=69)[0].scan()) < CONTROL
    np.save("a.npy", noisy(exact()[:, None] * rows[::2]).swapaxes(0, 1))
    assert error(tasks_of("a.npy", arc=180)[-1].scan()) < CONTROL


@pytest.mark.parametrize(("lost", "settings"), [(30, {}), (1, {"mask_dead": False})])
def test_values_that_are_not_finite_can_still_be_refused(lost, settings):
    values = noisy(exact())
    values[:, :lost] = np.nan
    with pytest.raises(InputError, match=r"a\.npy holds NaN"):
        scan_of(values, **settings)


@given(
    st.integers(1, 14),
    st.sampled_from([11, 12, 17, 40]),
    st.sampled_from(["zeros", "ones", "noise", "counts", "object", "spike", "huge", "tiny"]),
    st.sampled_from([20, 180, 360, -360, 720]),
    st.sampled_from([{}, {"source_origin": 100, "source_detector": 150}, {"centre": 0}]),
)
@settings(max_examples=75)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_small_array_gives_a_finite_scan_or_one_line(views, detectors, kind, arc, options):
    shape, random = (views, detectors), np.random.default_rng(views)
    shadow = exact(np.arange(views) * arc / views, detectors, size=detectors)
    values = {
        "zeros": np.zeros(shape),
        "ones": np.ones(shape),
        "noise": random.normal(size=shape),
        "counts": random.poisson(100, shape),
        "object": shadow,
        "spike": np.eye(*shape),
        "huge": 1e15 * shadow,
        "tiny": 1e-15 * shadow,
    }[kind]
    try:
        scan = scan_of(values, arc=arc, **options)
    except InputError as refusal:
        assert "a.npy" in str(refusal)  # noqa: PT017
        return
    assert all(part.isfinite().all() for part in (scan.y, scan.guess))
    assert np.isfinite([scan.noise_std, scan.facts["centre"]]).all()


@pytest.mark.parametrize("unit", [1, 2e4])
@pytest.mark.parametrize("border", [np.s_[:6], np.s_[-6:]])
def test_counts_with_a_dead_border_are_never_inverted(border, unit):
    values = counted(exact()) / unit
    values[:, border] = 0
    with pytest.raises(InputError, match="no clear air"):
        scan_of(values)
    assert error(scan_of(values, intensities=True)) < CONTROL

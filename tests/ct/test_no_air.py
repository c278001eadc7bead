"""Matter is not taken for air, nor a thin object for a fault of the detector."""

import numpy as np
import pytest
from scipy import ndimage

from lightning_vrld import InputError
from tests.ct_files import (
    DEGREES,
    counted,
    discs,
    error,
    exact,
    noisy,
    scan_of,
    tasks_of,
    write_exchange,
    write_with_nxtomo,
)

PHOTONS = 2e5
INSIDE = np.hypot(*np.ogrid[-31.5:32, -31.5:32]) < 28
SAMPLE = [(0.004, 2, -1, 13), (0.003, 6, 3, 4), (-0.003, -5, 0, 3)]


def transmitted(integrals):
    return np.random.default_rng(0).poisson(PHOTONS * np.exp(-integrals)) / PHOTONS


def with_flats(integrals, **settings):
    flat = np.full((1, 1, integrals.shape[1]), PHOTONS)
    write_exchange("a.h5", PHOTONS * transmitted(integrals)[:, None], flat)
    return tasks_of("a.h5", **settings)[0].scan()


def bias(scan, truth):
    """Return the mean error of the FBP image within the field of view, over the true mean."""
    return float((scan.output(scan.guess).numpy() - truth)[INSIDE].mean() / truth[INSIDE].mean())


def rock(seed, density=0.003):
    places = np.random.default_rng(seed).uniform(-22, 22, (10, 2))
    return discs([(density, 0, 0, 100), *((-density, x, y, 3) for x, y in places)])


def lungs(density=0.02):
    return discs([(density, 0, 0, 50), *((-0.9 * density, x, 0, 17) for x in (-20, 20))])


DOUBTFUL = {
    "a rock's integrals": (lambda: rock(0), False),
    "another's": (lambda: rock(1), False),
    "a denser one's": (lambda: rock(2, 0.0053), False),
    "a rock's transmissions": (lambda: rock(0), True),
    "a chest's transmissions": (lungs, True),
    "a dense chest's": (lambda: lungs(0.05), True),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_with_no_air_in_view_the_kind_of_values_is_asked_for_and_then_gives_the_truth(name):
    (integrals, _), intensities = DOUBTFUL[name][0](), DOUBTFUL[name][1]
    values = transmitted(integrals) if intensities else -np.log(transmitted(integrals))
    with pytest.raises(InputError, match=r"no clear air.*data\.sinogram\.intensities"):
        scan_of(values)
    told, control = scan_of(values, intensities=intensities), with_flats(integrals)
    assert abs(bias(told, control.output(control.guess).numpy())) < 0.01


@pytest.mark.parametrize("body", [lungs(), discs([(0.01, 0, 0, 48), *SAMPLE])])
def test_counts_with_no_air_need_the_level_of_the_air(body):
    with pytest.raises(InputError, match=r"no even air to compare.*data\.sinogram\.photons"):
        scan_of(PHOTONS * transmitted(body[0]), intensities=True)


@pytest.mark.parametrize(
    "shapes",
    [
        [(0.04, 0, 0, 34), (-0.03, 0, 0, 32), *SAMPLE],
        [(0.04, 0, 0, 36), (-0.03, 0, 0, 33), *SAMPLE],
        [(0.05, 0, 0, 29.5), (-0.05, 0, 0, 28), *SAMPLE],
    ],
)
def test_a_tubes_wall_at_the_detectors_ends_is_not_levelled(shapes):
    assert "air was" not in " ".join(with_flats(discs(shapes)[0]).assumed)


def test_the_photons_behind_a_transmission_weigh_it_and_do_not_divide_it():
    assert error(scan_of(transmitted(exact()), photons=PHOTONS, level_air=False)) < 0.075


@pytest.mark.parametrize("level", [1, 0.66, 4.5])
def test_a_faint_objects_transmission_is_known_by_its_even_air(level):
    assert error(scan_of(level * transmitted(exact() / 8)), unit=8) < 0.09


@pytest.mark.parametrize("radius", [45, 64, 100, 150])
@pytest.mark.parametrize("form", ["flats", "transmissions"])
def test_a_bath_that_is_wider_than_the_detector_is_matter(radius, form):
    integrals, truth = discs([(0.0015, 0, 0, radius), *SAMPLE])
    told = {"intensities": True}
    scan = with_flats(integrals) if form == "flats" else scan_of(transmitted(integrals), **told)
    assert abs(bias(scan, truth)) < 0.08
    assert "truncated" in scan.flags


@pytest.mark.parametrize("seed", range(3))
def test_the_inside_of_a_rock_three_times_as_wide_has_the_rocks_density(seed):
    integrals, truth = rock(seed)
    assert abs(bias(with_flats(integrals), truth)) < 0.12


@pytest.mark.parametrize("offset", [-1, 0.3, 2.5])
@pytest.mark.parametrize("radius", [15, 26])
def test_even_air_is_levelled_however_far_off_and_however_near_the_sample(offset, radius):
    integrals, truth = discs([(0.02, 2, -1, radius), *SAMPLE])
    scan = with_flats(integrals + offset)
    assert abs(bias(scan, truth)) < 0.02
    assert scan.flags == ()


LAYERS = {
    "a filled tube": [(0.0116, 0, 0, 38.3), (-0.0081, 0, 0, 33.6), *SAMPLE],
    "a bath seven times as wide": [(0.003, 0, 0, 224), *SAMPLE],
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_that_could_be_matter_is_asked_about_and_then_kept(name):
    integrals, truth = discs(LAYERS[name])
    with pytest.raises(InputError, match=r"at both ends of all views.*level_air false"):
        with_flats(integrals)
    kept, levelled = (with_flats(integrals, level_air=choice) for choice in (False, True))
    assert kept.flags == ("truncated",)
    assert abs(bias(kept, truth)) < abs(bias(levelled, truth))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The bias is 0.78 of that of levelling for the tube, and 0.32 for the bath.",
)
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_that_is_declared_as_matter_loses_most_of_its_bias(name):
    integrals, truth = discs(LAYERS[name])
    kept, levelled = (with_flats(integrals, level_air=choice) for choice in (False, True))
    assert abs(bias(kept, truth)) < 0.3 * abs(bias(levelled, truth))


def test_rings_in_the_air_of_a_fine_detector_are_no_bath():
    rings = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.1, 1200), 3)
    np.save("a.npy", discs([(0.0015, 30, 0, 400)], 1200)[0] + 0.6 + rings)
    assert len(tasks_of("a.npy", arc=180, intensities=False)) == 1


def timed(name, integrals):
    frames = PHOTONS * transmitted(np.r_[np.zeros((4, 64)), integrals])[:, None]
    write_with_nxtomo(name, frames, [1] * 4 + [0] * 60, DEGREES, [0.5] * 64)
    return tasks_of(name)[0].scan()


def test_an_even_layer_is_asked_about_if_the_flats_had_the_same_exposure():
    integrals, truth = discs([(0.02, 2, -1, 15), *SAMPLE])
    with pytest.raises(InputError, match=r"0\.4 at both ends of all views"):
        timed("a.nx", integrals + 0.4)
    assert abs(bias(timed("b.nx", integrals + np.linspace(0, 0.8, 60)[:, None]), truth)) < 0.02


ACROSS = np.linspace(-1, 1, 96)


@pytest.mark.parametrize("beam", [1 - 0.15 * ACROSS, np.exp(-((ACROSS - 0.3) ** 2) / 3)])
def test_counts_in_an_uneven_beam_need_their_flats(beam):
    views = counted(exact(), 2e4 * beam)
    with pytest.raises(InputError, match=r"no even air.*data\.sinogram\.flats"):
        scan_of(views)
    np.save("beam.npy", 2e4 * beam[None])
    assert error(scan_of(views, flats="beam.npy")) < 0.065


def test_a_truncated_bodys_transmission_in_other_units_is_not_taken_for_integrals():
    integrals, _ = discs([(0.02, 12, 5, 44), *SAMPLE])
    with pytest.raises(InputError, match="no clear air"):
        scan_of(12 * transmitted(integrals))
    assert scan_of(-np.log(transmitted(integrals))).flags == ("truncated",)


def test_truncated_views_of_a_flat_body_are_not_transposed():
    angles, across = np.radians(DEGREES)[:, None], np.arange(32) - 15.5
    reach = (90 * np.cos(angles)) ** 2 + (60 * np.sin(angles)) ** 2
    chords = 2 * 90 * 60 * np.sqrt(reach - across**2) / reach
    with pytest.raises(InputError, match=r"rows or columns\. Set --data\.axes"):
        scan_of(noisy(0.015 * chords))


@pytest.mark.parametrize("centre", [31.5, 35.0, 28.3])
@pytest.mark.parametrize("place", [(0, 0), (0, 0.3), (0.7, 1)])
@pytest.mark.parametrize("holder", [[], [(0.001, 3, 2, 20)]])
def test_a_wire_on_the_axis_keeps_its_mass_and_shows_the_axis(centre, place, holder):
    integrals, _ = discs([(0.5, *place, 0.6), *holder], centre=centre)
    mass = 0.5 * np.pi * 0.6**2 + 0.1 * len(holder)
    scan, middle = with_flats(integrals), np.s_[27:37, 27:37]
    assert scan.facts["centre"] == pytest.approx(centre, abs=0.4)
    assert scan.output(scan.guess)[middle].sum() == pytest.approx(mass, rel=0.1)
    assert "column " not in " ".join(scan.assumed)
    assert {fit.name for fit in scan.fits} <= {"centre"}


def test_a_lone_wires_transmission_is_known_for_one():
    scan = scan_of(transmitted(discs([(0.5, 0, 0, 0.6)])[0]))
    assert scan.output(scan.guess)[31:33, 31:33].min() > 0.05


@pytest.mark.parametrize("value", [13.8, -3.0])
def test_a_column_on_the_axis_that_no_wire_explains_is_still_dead(value):
    values = noisy(exact(centre=47.0) / 4)
    values[:, 47] += value
    assert "dead column 47" in scan_of(values, centre=47).said

"""The axis, the columns' offsets and beam hardening are fitted, reported, and can be given."""

import numpy as np
import pytest

import lightning_vrld as vrld
from lightning_vrld.core import HOST
from tests.ct_files import DEGREES, DENSITY, TRUTH, discs, exact, noisy, scan_of

FAN = {"source_origin": 200, "source_detector": 300, "detector_pixel": 1.5}
OFFSETS = np.random.default_rng(3).normal(0, 0.025, 96)


def hardened(integrals, apart=0.6):
    """Measure with a beam of two energies."""
    return -np.log(np.exp(-(1 + apart) * integrals) / 2 + np.exp((apart - 1) * integrals) / 2)


def fits_of(scan):
    return {fit.name: fit.value for fit in scan.fits}


def rows_of(values, **options):
    stack = vrld.Sinogram(values, arc=180, **options)
    return [stack.scan(row, HOST) for row in stack.indices]


@pytest.mark.parametrize("centre", [44.2, 47.5, 49.0, 54.6])
@pytest.mark.parametrize("size", [88, 170])
def test_the_axis_of_a_fan_over_half_a_turn_is_found_even_if_truncated(centre, size):
    scan = scan_of(noisy(exact(centre=centre, source=200, size=size) * 96 / size), **FAN)
    assert scan.facts["centre"] == pytest.approx(centre, abs=0.15)
    assert list(fits_of(scan)) == ["centre"] * (centre != 47.5)


@pytest.mark.parametrize(("rows", "tilt"), [(2, 1.2), (3, -0.7), (12, 0.1), (12, 0)])
def test_a_leaning_axis_is_one_line_over_the_rows(rows, tilt):
    centres = 49 + tilt * (np.arange(rows) - (rows - 1) / 2)
    scans = rows_of(noisy(np.stack([exact(centre=c) for c in centres], 1)), axes="vsd")
    assert [scan.facts["centre"] for scan in scans] == pytest.approx(centres, abs=0.1)
    expected = {"centre": 49} | ({"tilt": tilt} if tilt else {})
    assert fits_of(scans[0]) == pytest.approx(expected, rel=0.002, abs=0.1 / rows)


def test_a_tilt_can_be_given_or_turned_off():
    values = noisy(np.stack([exact(centre=centre) for centre in (48, 49, 50)], 1))
    for options, centres in (
        ({"tilt": 0}, [49, 49, 49]),
        ({"tilt": 2, "centre": 40}, [38, 40, 42]),
        ({"tilt": 1, "rows": 2}, [50]),
    ):
        scans = rows_of(values, axes="vsd", **options)
        assert [scan.facts["centre"] for scan in scans] == pytest.approx(centres, abs=0.1)


@pytest.mark.parametrize("size", [None, 48])
def test_the_sampler_takes_out_more_of_the_rings_than_the_sinogram_shows(size):
    def run(offsets, **options):
        scan = vrld.Sinogram(noisy(exact() + offsets), arc=180, image_size=size, **options)
        return vrld.reconstruct(scan, holdout=size is None)

    def miss(result):
        truth = TRUTH.reshape(48, 2, 48, 2).mean((1, 3)) if size else TRUTH
        return np.linalg.norm(result.reconstruction - truth)

    first = fits_of(scan_of(noisy(exact() + OFFSETS)))["column_offsets"]
    fitted, given = run(OFFSETS), run(OFFSETS, column_offsets=first)
    assert miss(fitted) < min(1.3 * miss(run(0)), 0.95 * miss(given))
    assert (fitted.flags, given.fitted) == ([], {})
    last = fitted.fitted["column_offsets"]["value"]
    assert np.std(last - OFFSETS) < min(0.95 * np.std(first - OFFSETS), 0.6 * OFFSETS.std())


@pytest.mark.parametrize(("radius", "place"), [(1.2, 0), (2, 0), (2, 0.5), (3.2, 0)])
def test_a_pore_on_the_axis_is_no_stripe(radius, place):
    integrals, _ = discs([(0.03, 4, 2, 30), (-0.03, place, 0, radius)], 96)
    assert not scan_of(noisy(integrals, 60_000)).fits


def test_a_tube_around_the_axis_outlasts_the_removal_of_rings():
    integrals, image = discs([(0.1, 0, 0, 30), (-0.1, 0, 0, 28.5), (0.01, 5, 3, 12)], 96)
    scan = vrld.Sinogram(noisy(integrals + OFFSETS), arc=180, intensities=False)
    result = vrld.reconstruct(scan, holdout=False)
    assert "column_offsets" in result.fitted
    wall = image > 0.05
    assert result.reconstruction[wall].mean() == pytest.approx(image[wall].mean(), rel=0.1)


@pytest.mark.parametrize("apart", [0.35, 0.7])
@pytest.mark.parametrize(("arc", "fan"), [(180, {}), (360, FAN)])
def test_beam_hardening_is_undone(apart, arc, fan):
    integrals = 1.3 * exact(DEGREES * arc / 180, source=fan.get("source_origin", np.inf))
    values = noisy(hardened(integrals, apart), 60_000)
    a, b = fits_of(scan_of(values, arc=arc, **fan))["hardening"]
    found = values + a * values**2 + b * values**3  # A beam of many energies has no one scale.
    assert np.std(found / found.mean() - integrals / integrals.mean()) < 0.02
    assert not scan_of(noisy(integrals), arc=arc, **fan).fits


def test_a_round_object_whose_views_all_agree_loses_its_cupping():
    integrals, _ = discs([(DENSITY, 0, 0, 40)], 96)
    radii = np.hypot(*np.ogrid[-47.5:48, -47.5:48])

    def cupping(**options):
        found = scan_of(noisy(hardened(integrals)), **options).guess.numpy()
        return found[(radii > 32) & (radii < 37)].mean() / found[radii < 15].mean() - 1

    assert abs(cupping()) < 0.03 < 0.15 < cupping(hardening=0)
    assert not scan_of(noisy(integrals)).fits


def test_a_scans_rows_share_one_curve_which_can_be_given_back():
    values = noisy(hardened(exact()[:, None] * np.array([1.3, 0, 1])[:, None]))
    scans = rows_of(values, axes="vsd")
    assert "nan" not in scans[1].said
    (curve,) = {tuple(fits_of(scan)["hardening"]) for scan in scans}
    for found, given in zip(scans, rows_of(values, axes="vsd", hardening=curve), strict=True):
        np.testing.assert_array_equal(found.y, given.y)
        assert not given.fits


def test_what_was_fitted_is_stored_with_its_units_and_reported(tmp_path):
    values = noisy(hardened(1.3 * exact(centre=50.0)) + OFFSETS)
    result = vrld.reconstruct(vrld.Sinogram(values, arc=180), method="direct")
    result.save(tmp_path / "run")
    fitted = vrld.Result.load(tmp_path / "run").fitted
    assert list(fitted) == ["centre", "column_offsets", "hardening"]
    assert fitted["centre"] == {"value": pytest.approx(50, abs=0.15), "unit": "columns"}
    report = (tmp_path / "run/report.html").read_text()
    assert all(words in report for words in ("found at column", "Stripes of up", "Beam hardening"))
    given = {name: fit["value"] for name, fit in fitted.items()}
    again = vrld.reconstruct(vrld.Sinogram(values, arc=180, **given), method="direct")
    np.testing.assert_allclose(again.reconstruction, result.reconstruction, atol=DENSITY / 100)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hardening": [-2, 0]}, "a curve that falls"),
        ({"hardening": [1, 2, 3]}, r"hardening is \[a, b\]"),
        ({"hardening": [np.nan, 0]}, "hardening must be finite"),
        ({"column_offsets": [0.1, 0]}, "each of the 96 columns"),
        ({"tilt": 200}, "takes the axis off the detector"),
        ({"tilt": 200, "centre": 47}, "takes the axis off the detector"),
    ],
)
def test_a_value_that_cannot_be_right_is_refused(options, words):
    with pytest.raises(vrld.InputError, match=words):
        rows_of(noisy(np.stack([exact()] * 2)), **options)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld.ct.centre import find_axis
from lightning_vrld.ct.model import of_views
from lightning_vrld.priors.protocol import peak
from tests.ct_files import SIZE, TRUTH, exact, noisy, scan_of


def left_out(degrees, subsets=1):
    return of_views(tuple(np.radians(degrees)), subsets).numpy()


@given(st.integers(12, 900), st.integers(1, 30))
def test_a_sixth_of_the_views_go_evenly_from_the_arc_and_from_the_subsets(views, subsets):
    subsets = min(subsets, -(-views // 16))
    numbers = np.flatnonzero(left_out(np.arange(views) * 180 / views, subsets))
    assert len(numbers) == round(views / 6)
    assert 2 <= np.diff(numbers).min() <= np.diff(numbers).max() <= 14
    assert np.ptp(np.bincount(numbers % subsets, minlength=subsets)) <= 2


def test_a_view_goes_with_the_one_that_faces_it():
    first, second = left_out(np.arange(120) * 3.0).reshape(2, -1)
    assert first.sum() == 10
    np.testing.assert_array_equal(first, second)


def test_a_limited_angle_loses_both_ends_even_across_zero():
    degrees = np.sort(np.arange(-30, 30) % 360)
    assert set(degrees[left_out(degrees)]) == {*range(25, 30), *range(330, 335)}


def test_three_views_cannot_spare_one():
    assert not left_out([0, 60, 120]).any()


@pytest.mark.parametrize("arc", [30, 60, 120])
def test_a_limited_angle_is_flagged(arc):
    scan = scan_of(noisy(exact(np.arange(60) * arc / 60)), arc=arc)
    assert scan.flags == ("missing_wedge",)
    assert f"a wedge of {180 - arc + arc / 60:.0f} degrees is missing" in scan.assumed


DIM = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The scale is 0.65 of the true one: 30 degrees smear the coarse fit.",
)


@pytest.mark.parametrize("arc", [pytest.param(30, marks=DIM), 60, 120])
def test_a_limited_angle_is_scaled_by_its_true_density(arc):
    scan = scan_of(noisy(exact(np.arange(60) * arc / 60)), arc=arc)
    assert 0.7 < peak(scan.scale_by, 0.995) * scan.unit / np.quantile(TRUTH, 0.995) < 1.4


@pytest.mark.parametrize("widen", [True, False])
def test_a_truncated_object_is_flagged_whether_or_not_it_is_modelled(widen):
    assert scan_of(noisy(exact(detectors=40)), widen=widen).flags == ("truncated",)


def test_a_half_acquisition_is_not_truncated():
    values = noisy(exact(np.arange(120) * 3.0, 60, centre=8.0))
    assert scan_of(values, arc=360).flags == ()


def test_a_short_arc_admits_how_little_it_knows_of_the_axis():
    degrees = np.arange(60) / 2
    # The trace of the centre of mass is bent by a thirtieth of a column.
    bends = 0.03 * np.cos(np.linspace(-np.pi / 2, np.pi / 2, 60))
    middle = (SIZE - 1) / 2
    views = [exact([d], centre=middle + b)[0] for d, b in zip(degrees, bends, strict=True)]
    found = find_axis(np.array(views), np.radians(degrees), np.inf, False)
    assert 0.5 < abs(found.column - middle) < 2 * found.error

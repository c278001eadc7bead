import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld.core.angles import Directions
from lightning_vrld.core.problem import Without
from tests.builders import dense
from tests.problems import gaussian_problem


@pytest.mark.parametrize("scan", ["mri", "ct"])
def test_an_operator_without_some_data_is_its_matrix_without_those_rows(scan):
    problem, matrix, _ = gaussian_problem(scan)
    whole, y = problem.likelihood.operator, problem.likelihood.y
    left_out = torch.rand((1, y.shape[1]) if scan == "mri" else (len(y), 1)) < 0.3
    kept = (~left_out).expand_as(y).flatten().repeat_interleave(1 + y.is_complex())
    values = (torch.view_as_real(y) if y.is_complex() else y).flatten()
    part, x = Without(whole, left_out), torch.randn(1, *whole.shape)
    assert 0 < kept.sum() < len(kept)
    torch.testing.assert_close(dense(part.forward, part.shape), matrix * kept[:, None])
    residual = matrix[kept] @ x.flatten().to(matrix) - values[kept]
    gradient = part.normal(x, part.everything, y=y).flatten().to(matrix)
    torch.testing.assert_close(gradient, matrix[kept].T @ residual, atol=1e-3, rtol=1e-4)
    misfit = float(residual.square().mean())
    assert float(part.misfit(x, y * ~left_out)) == pytest.approx(misfit, rel=1e-4)


@given(st.sampled_from([30, 60, 120, 150]), st.integers(12, 400), st.floats(-720, 720))
def test_a_limited_angle_has_its_wedge_wherever_it_starts(arc, views, first):
    degrees = np.random.default_rng(0).permutation(first + np.linspace(0, arc, 2 * views))
    found = Directions.of(np.radians(degrees))
    assert found.has_wedge
    assert np.degrees(found.gap) == pytest.approx(180 - arc)
    np.testing.assert_array_equal(found.numbers, degrees.argsort().argsort())


@given(st.integers(8, 2000), st.sampled_from([180, 200, 360]), st.floats(-720, 720))
def test_evenly_spaced_views_have_no_wedge(views, arc, first):
    assert not Directions.of(np.radians(first + np.arange(views) * arc / views)).has_wedge


@pytest.mark.parametrize(
    ("degrees", "has_wedge"),
    [
        (np.arange(21) * 111.246, False),  # Golden angles.
        (np.arange(172.0), False),  # A few views are lost.
        (np.r_[0:60, 90:150], True),  # Two pillars are in the way.
        (np.r_[0:100, 180:280], True),  # The second half turn has the same wedge.
        (np.arange(6) * 20.0, True),
        (np.zeros(5), True),
    ],
)
def test_other_patterns(degrees, has_wedge):
    assert Directions.of(np.radians(degrees)).has_wedge == has_wedge

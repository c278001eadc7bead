from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld.errors import InputError
from lightning_vrld.sampling import MLVRLD, SGLD, SLVRLD
from lightning_vrld.sampling.contracts import Likelihood
from lightning_vrld.sampling.draws import Draws, partition
from lightning_vrld.sampling.estimators import Estimate

WEIGHTS = torch.arange(1.0, 13.0)
X, PREVIOUS, LAST = torch.tensor([[2.0]]), torch.tensor([[1.5]]), torch.tensor([[7.0]])


@dataclass(frozen=True)
class Quartic(Likelihood):
    blocks = 12

    def gradient(self, x, subset):
        return 12 * WEIGHTS[list(subset)].mean() * x**3


@pytest.mark.parametrize("kind", [SGLD, MLVRLD, SLVRLD])
@pytest.mark.parametrize(("beta", "p"), [(0.7, 0.0), (1.0, 0.4), (0.6, 0.3), (0.0, 1.0)])
def test_each_estimator_is_its_formula(kind, beta, p):
    estimator, draws, gradient = kind(3, beta, p, 8), Draws("random", 1), Quartic().gradient
    for step in range(1, 30):
        small, large = draws.subset(12, 3, step), draws.subset(12, 8, step)
        expected, cost = {
            SGLD: (gradient(X, small), 3),
            MLVRLD: (beta * LAST + (1 - beta) * gradient(X, small), 3 * (beta < 1)),
            SLVRLD: (gradient(X, small) + beta * (LAST - gradient(PREVIOUS, small)), 6),
        }[kind]
        if draws.coin(p, step):
            expected, cost = gradient(X, large), 8
        found = estimator(Quartic(), X, Estimate(LAST, PREVIOUS, 100), draws, step)
        torch.testing.assert_close(found.gradient, expected)
        assert found.evaluations == 100 + cost


def test_a_remembering_estimator_starts_from_every_block():
    first = SLVRLD(3, 0.5)(Quartic(), X, None, Draws("random", 0), 0)
    assert (first.evaluations, first.gradient.item()) == (12, 78 * 8)


def test_the_large_batch_comes_with_probability_p():
    heads = sum(Draws("random", 0).coin(0.3, step) for step in range(4000))
    assert heads / 4000 == pytest.approx(0.3, abs=0.025)


def test_an_estimate_that_could_never_change_is_refused():
    with pytest.raises(InputError, match="p must be above 0"):
        MLVRLD(3, beta=1.0)


@given(st.integers(1, 200), st.integers(1, 200), st.integers(0, 99))
def test_a_pass_of_spaced_subsets_takes_each_block_once(blocks, size, seed):
    count, draws = len(partition(blocks, size)), Draws("spaced", seed)
    subsets = [draws.subset(blocks, size, step) for step in range(count, 2 * count)]
    assert sorted(block for subset in subsets for block in subset) == list(range(blocks))
    assert max(map(len, subsets)) <= size


@given(st.integers(1, 50), st.integers(0, 999))
def test_random_subsets_are_drawn_without_replacement(size, step):
    assert len(set(Draws("random", 0).subset(50, size, step))) == size


def test_each_pass_of_spaced_subsets_has_an_order_of_its_own():
    firsts = [Draws("spaced", 0).subset(12, 3, step) for step in range(0, 1600, 4)]
    assert [firsts.count(own) for own in partition(12, 3)] == pytest.approx([100] * 4, abs=30)

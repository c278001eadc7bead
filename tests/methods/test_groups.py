"""Chains that go on from snapshots."""

from collections import deque
from itertools import islice

import pytest
import torch

from lightning_vrld.methods.chains import run_groups
from lightning_vrld.methods.table import build_method
from tests.problems import gaussian_problem


def last(groups):
    return deque(groups, maxlen=1)[0]


@pytest.mark.parametrize("estimator", ["sgld", "ml_vrld", "sl_vrld"])
@pytest.mark.parametrize(("name", "options"), [("fast", {"calls": 6}), ("paper", {"steps": 6})])
def test_chains_on_subsets_go_on_as_unbroken_ones(estimator, name, options):
    problem, method = gaussian_problem("ct", estimator=estimator)[0], build_method(name, options)
    saved = last(islice(run_groups(method, problem, range(2), 2), 3)).snapshots()
    rest = list(run_groups(method, problem, range(2), 2, saved))
    assert [group.chains.level for group in rest] == [4, 5, 6]
    unbroken = last(run_groups(method, problem, range(2), 2))
    assert torch.equal(rest[-1].chains.position, unbroken.chains.position)


def test_a_second_attempt_never_goes_on_from_the_first():
    problem, method = gaussian_problem("ct")[0], build_method("fast", {"calls": 6})
    saved = last(islice(run_groups(method, problem, range(2), 2), 3)).snapshots()
    assert next(run_groups(method, problem, range(2), 2, saved, retry=True)).chains.level == 1


def test_chains_that_were_begun_on_another_grid_start_again():
    problem, method = gaussian_problem("ct")[0], build_method("fast", {"calls": 6})
    saved = last(islice(run_groups(method, problem, range(2), 2), 3)).snapshots()
    for snapshot in saved.values():
        snapshot["position"] = snapshot["position"][:, 1:-1, 1:-1]
    assert next(run_groups(method, problem, range(2), 2, saved)).chains.level == 1

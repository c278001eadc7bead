"""The kept trials give each rival of the paper's tables what docs/paper.md says that it had."""

import pytest

from benchmarks import search
from lightning_vrld.methods.table import build_method
from lightning_vrld.methods.tuning import STEPS, VARIANCE, has_converged
from lightning_vrld.shell.variants import PAPER

RIVALS = [(scan, name) for scan in search.PRESETS for name in search.first_trials(scan)]


def trials(scan, name):
    return search.read_trials(search.kept(scan, name))


@pytest.mark.parametrize(("scan", "name"), RIVALS)
def test_twelve_trials_vary_all_that_tune_searches(scan, name):
    model = search.first_trials(scan)[name]
    options = [f"model.options.{key}" for key in build_method(model["method"], {}).reach]
    options += [VARIANCE, search.SIGMA_MIN] if name in PAPER else []
    scored = [row for row in trials(scan, name) if row["psnr"] is not None]
    assert min(len({row[option] for row in scored}) for option in options) >= 12


@pytest.mark.parametrize(("scan", "name"), RIVALS)
def test_the_chosen_trial_builds_and_has_converged(scan, name):
    best = search.choice(trials(scan, name))
    model = search.config_of(scan, name, best)["model"]
    method = build_method(model["method"], model["options"])
    assert (STEPS in best) == method.stops_anywhere
    if method.stops_anywhere:
        assert best["size"] == search.SIZE
        limit = search.RECIPE_LIMIT if name in PAPER else search.STEP_LIMIT
        assert has_converged(best[STEPS], limit)


@pytest.mark.parametrize(("scan", "name"), search.AT_THE_TOP)
def test_a_second_search_went_well_past_its_choice(scan, name):
    rows, option = trials(scan, name), search.AT_THE_TOP[scan, name]
    assert max(row[option] for row in rows) > 1.5 * search.choice(rows)[option]

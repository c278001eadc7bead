import csv
import json
from pathlib import Path

import optuna
import pytest

from lightning_vrld.cli import main
from lightning_vrld.config.files import read_config
from lightning_vrld.config.keywords import flatten
from lightning_vrld.paper.tuning import STEPS, chosen
from tests.builders import WITH_TOY

SMALL = ("--data.image_size=24", "--data.coils=4", "--model.chains=2", WITH_TOY)


def test_tune_prunes_resumes_and_writes_a_config_for_predict():
    tune = ["tune", "--config=paper_mri_8x.yaml", *SMALL, "--model.likelihood.batch_size=2"]
    tune += [
        "--model.options.steps=40",
        "--model.options.sigma_max=0.02",
        "--model.options.step_size=2e-4",
    ]
    assert main([*tune, "--trials=2", "--output=broken"]) in (0, 2)
    for folder in ("broken", "whole"):
        assert main([*tune, "--trials=7", f"--output={folder}"]) == 0
    table = Path("whole/trials.csv").read_text()
    assert table == Path("broken/trials.csv").read_text()
    scores = [row["psnr"] for row in csv.DictReader(table.splitlines())]
    assert len(scores) == 7
    assert "" in scores
    assert main(["predict", "--config=whole/tuned.yaml", "--output=out"]) == 0
    best = max(float(score) for score in scores if score)
    assert json.loads(Path("out/summary.json").read_text())["psnr"] == pytest.approx(best, abs=0.01)


def trials(folder):
    table = csv.DictReader(Path(folder, "trials.csv").read_text().splitlines())
    return [{key: float(value) if value else None for key, value in row.items()} for row in table]


def test_the_shortest_of_tied_trials_is_chosen():
    scores = [(30.0, 900), (None, None), (29.96, 400), (29.97, 400), (29.94, 10), (29.99, 500)]
    assert chosen([{"psnr": p, STEPS: steps} for p, steps in scores]) == {"psnr": 29.97, STEPS: 400}
    assert chosen([{"psnr": 29.99}, {"psnr": 30.0}, {"psnr": 29.98}]) == {"psnr": 30.0}


def test_tune_stops_a_converged_trial_and_warns_of_one_that_is_not(capsys):
    tune = ["tune", "--config=ct.yaml", "--data.image_size=24", "--data.views=12", "--trials=1"]
    tune += ["--model.method=tv", "--model.likelihood.estimator=full"]
    for steps, warns in ((5, True), (10**6, False)):
        assert main([*tune, f"--model.options.steps={steps}", f"--output={steps}"]) == 0
        assert ("may not have converged" in capsys.readouterr().err) == warns
    assert 5 < trials("1000000")[0][STEPS] < 1000


def test_a_search_of_the_step_alone_goes_on_with_the_variance_and_the_last_level():
    tune = ["tune", "--config=paper_mri_8x.yaml", *SMALL, "--model.options.steps=4", "--output=out"]
    tune += ["--model.likelihood.estimator=full", "--model.options.sigma_max=0.02"]
    step, variance = "model.options.step_size", "model.likelihood.variance"
    assert main([*tune, "--trials=1"]) == 0
    Path("out/study.db").unlink()
    reach = {step: optuna.distributions.FloatDistribution(1.83e-5 / 5, 1.83e-5 * 5, True)}
    study = optuna.create_study(
        storage="sqlite:///out/study.db", study_name="tune", direction="maximize"
    )
    outcome = {"value": -99.0, "user_attrs": {STEPS: 4}}
    study.add_trial(optuna.trial.create_trial(params={step: 1e-5}, distributions=reach, **outcome))

    assert main([*tune, "--trials=6"]) == 0
    first, *later = rows = trials("out")
    assert (first[step], first[variance], first["model.options.sigma_min"]) == (1e-5, 5e-5, 0.01)
    for name in (variance, "model.options.sigma_min"):
        assert len({row[name] for row in rows}) == 6
    assert all(0.2 <= row[step] / row[variance] / (1.83e-5 / 5e-5) <= 5 for row in later)
    tuned, best = flatten(read_config(Path("out/tuned.yaml"))), chosen(rows)
    assert (tuned[step], tuned[variance]) == (best[step], best[variance])
    assert main(["predict", "--config=out/tuned.yaml", "--output=again"]) == 0
    found = json.loads(Path("again/summary.json").read_text())["psnr"]
    assert found == pytest.approx(best["psnr"], abs=0.01)

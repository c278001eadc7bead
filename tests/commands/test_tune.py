import csv
import json
from pathlib import Path

import pytest

from lightning_vrld.cli import main

SMALL = ("--data.image_size=24", "--data.coils=4", "--model.chains=2")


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

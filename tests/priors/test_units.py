"""Each prior brings its own scaling, noise range and size to every method."""

import csv
import json
from collections import deque
from pathlib import Path

import pytest
import torch
from diffusers import ScoreSdeVeScheduler

from lightning_vrld import PosteriorSamplingModule, ScanDataModule, load_prior
from lightning_vrld.cli import main
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.methods.table import METHODS
from lightning_vrld.priors.protocol import in_sampled_units
from tests.prior_files import WRITERS, write_inversebench, write_paper, write_pipeline

SHORT = {"direct": {}, "fast": {"calls": 3}, "pula": {"calls": 2}, "pnp_dm": {"rounds": 1}}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_works_with_every_method(kind):
    start = {"sigma_max": 0.05}  # Two steps of an untrained network diverge from higher up.
    WRITERS[kind]("prior", scale=0.1)
    scan, prior = ScanDataModule(image_size=14, coils=4).tasks[0].scan(), load_prior("prior")
    for name in METHODS:
        short = SHORT.get(name, {"steps": 2} | (start if name in ("paper", "dps") else {}))
        module = PosteriorSamplingModule(prior, 2, name, short)
        problem = module.normalise(scan)
        (last,) = deque(run_groups(module.method, problem, [0], 1), 1)
        assert scan.images(problem, last.chains.position).isfinite().all()
        assert (last.chains.network_evaluations > 0) == (name not in ("direct", "tv"))


@pytest.mark.parametrize(
    ("write", "empty", "peak", "quantile"),
    [
        (write_paper, -1, 1, 1),
        (write_pipeline, -1, 1, 1),
        (lambda path: write_pipeline(path, ScoreSdeVeScheduler()), 0, 1, 1),
        (lambda path: write_pipeline(path, in_channels=2, out_channels=2), 0, 1, 1),
        (write_inversebench, 0, 1, 0.99),
    ],
)
def test_a_network_sees_images_and_noise_at_the_scale_of_its_training(write, empty, peak, quantile):
    write("prior")
    module, seen = PosteriorSamplingModule("prior"), []
    module.network.register_forward_pre_hook(lambda _, given: seen.append(given))
    scan = ScanDataModule(image_size=40, coils=4).tasks[0].scan()
    problem = module.normalise(scan)
    problem.denoiser(problem.guess[None], 0.2)
    ((x, sigma),) = seen
    expected = empty + (peak - empty) * scan.guess / scan.guess.quantile(quantile)
    torch.testing.assert_close(x[0, 0], expected, atol=2e-3, rtol=0)
    assert not x[0, 1:].any()
    assert sigma == pytest.approx(0.1 * (peak - empty))


def test_a_gaussian_prior_on_0_to_1_is_the_same_gaussian_on_the_samplers_range():
    def denoiser(mean, spread):
        return lambda x, sigma: mean + (x - mean) * spread**2 / (spread**2 + sigma**2)

    write_pipeline(scheduler=ScoreSdeVeScheduler())
    rescaled, x = (
        in_sampled_units(denoiser(0.3, 0.1), load_prior("pipeline")),
        torch.randn(2, 1, 4, 4),
    )
    torch.testing.assert_close(rescaled(x, 0.15), denoiser(-0.4, 0.2)(x, 0.15))


def test_levels_that_are_not_given_stay_within_those_that_a_prior_knows():
    write_pipeline(scheduler=ScoreSdeVeScheduler(sigma_min=0.02, sigma_max=50))
    fast, paper = (PosteriorSamplingModule("pipeline", method=m).method for m in ("fast", "paper"))
    assert (fast.sigma_min, fast.sigma_max) == (0.04, 1)
    assert (paper.sigma_min, paper.sigma_max) == (0.04, 100)
    assert PosteriorSamplingModule("pipeline", options={"sigma_min": 0.01}).method.sigma_min == 0.01


def test_predict_says_what_it_assumed_of_a_pipeline_and_refuses_to_go_on_with_another(refusal):
    write_pipeline(scale=0.1)
    command = ["predict", "--config=ct.yaml", "--model.prior=pipeline", "--output=out"]
    command += ["--data.image_size=24", "--data.views=12", "--model.options.calls=4"]
    assert main(command) == 0
    (row,) = csv.DictReader(Path("out/metrics.csv").read_text().splitlines())
    assert "from -1 to a peak of 1" in row["assumed"]
    assert "16 pixels a side, and this one is 24x24" in row["assumed"]
    write_pipeline(scale=0.1)
    assert "other inputs (model.prior)" in refusal(*command)


def test_the_papers_preset_runs_with_the_papers_network():
    write_paper(scale=0.1)
    command = ["predict", "--config=paper_mri_8x.yaml", "--model.prior=fastmri_brain.pth"]
    command += ["--data.image_size=16", "--model.options.steps=5", "--model.chains=2"]
    start = "--model.options.sigma_max=0.05"  # An untrained network diverges from higher up.
    assert main([*command, start, "--output=out"]) == 0
    assert json.loads(Path("out/summary.json").read_text())["slices"] == 1

"""What only a GPU can show. `make gpu` runs these."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_vrld import load_prior
from lightning_vrld.cli import main
from lightning_vrld.methods.groups import run_groups
from lightning_vrld.methods.table import METHODS, build_method
from tests.builders import TINY, finish, start, stored
from tests.methods.test_devices import posed_on
from tests.prior_files import WRITERS

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs `make gpu`")
ON_GPU = ("--trainer.accelerator=gpu", "--trainer.devices=1")
PREDICT = ("predict", "--config=ct.yaml", "--data.image_size=32", "--model.runtime.bfloat16=false")


@pytest.mark.parametrize("scan", ["mri", "radial", "ct"])
def test_gradients_on_cuda_are_the_hosts(scan):
    x = torch.randn(2, 1 + (scan == "radial"), 16, 16)
    host, cuda = posed_on(scan, "cpu"), posed_on(scan, "cuda")
    stored = cuda.subset(0)
    assert scan != "ct" or stored in cuda.likelihood.operator._matrices
    for subset in ((0, 2), stored):
        expected = host.likelihood.gradient(x, subset)
        found = cuda.likelihood.gradient(x.cuda(), subset)
        assert (expected - found.cpu()).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_on_cuda(name):
    method = build_method(name, {})
    *_, last = itertools.islice(run_groups(method, posed_on("mri", "cuda"), range(2), 2), 3)
    assert last.chains.position.is_cuda
    assert last.chains.position.isfinite().all()


def test_fit_and_predict_on_cuda(predict):
    gpu = ("--trainer.accelerator=gpu", "--trainer.devices=1")
    assert main([*TINY, *gpu, "--trainer.max_steps=5", "--output=fit"]) == 0
    summary = predict(
        "mri.yaml", *gpu, "--model.options.calls=100", "--model.runtime.measurements=host"
    )
    assert summary["psnr"] > summary["baseline_psnr"] + 3


@pytest.mark.parametrize("kind", WRITERS)
def test_a_public_prior_on_cuda_is_the_hosts(kind):
    WRITERS[kind]("prior")
    prior = load_prior("prior")
    x = torch.randn(2, prior.channels, 13, 22)
    found, expected = (
        prior.prepared(torch.device("cuda"), None, False)(x.cuda(), 0.3),
        prior(x, 0.3),
    )
    # Convolutions there keep 10 bits by default.
    assert (found.cpu() - expected).norm() < 0.02 * (expected - x).norm()


@pytest.mark.parametrize("first", [ON_GPU, ("--trainer.accelerator=cpu",)])
def test_a_stopped_run_ends_on_cuda_as_an_unbroken_one(first, stop_at):
    stop_at(9, *PREDICT, *first, "--output=out")
    for folder in ("out", "unbroken"):
        assert main([*PREDICT, *ON_GPU, f"--output={folder}"]) == 0
    found, expected = (stored(folder)["embedded_ct"] for folder in ("out", "unbroken"))
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.ptp(expected))
    assert ("another kind of device" in Path("out/metrics.csv").read_text()) == (first != ON_GPU)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_every_command_runs_on_all_gpus_with_the_defaults(people):
    data = f"--data.path={people}"
    finish(start(*TINY, data, "--trainer.max_steps=8"))
    finish(start("tune", *PREDICT[1:], data, "--trials=2"))
    finish(start(*PREDICT, data, "--output=all"))
    assert main([*PREDICT, data, *ON_GPU, "--output=one"]) == 0
    for name, image in stored("one").items():
        np.testing.assert_allclose(stored("all")[name], image, atol=2e-3 * np.ptp(image))

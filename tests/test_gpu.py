"""What only a GPU can show. `make gpu` runs these."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_vrld as vrld
from lightning_vrld import load_prior
from lightning_vrld.cli import main
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.methods.table import METHODS, build_method
from tests import ct_files
from tests.builders import TINY, finish, start, stored
from tests.methods.test_devices import posed_on
from tests.mri.test_fits import LINES, shifted
from tests.prior_files import WRITERS
from tests.raw_files import exact_samples, radial, white
from tests.test_api import DEGREES, MAPS, PHASE, SIDE, error, measured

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


@pytest.mark.parametrize("scan", ["mri", "radial", "ct"])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_on_cuda(name, scan):
    method = build_method(name, {})
    *_, last = itertools.islice(run_groups(method, posed_on(scan, "cuda"), range(2), 2), 3)
    assert last.chains.position.is_cuda
    assert last.chains.position.isfinite().all()


def along_spokes(image):
    spokes = radial(32, SIDE)
    samples = exact_samples(image * MAPS, spokes)
    return vrld.KSpace(samples + white(*samples.shape, std=0.003), trajectory=spokes)


def counted(views):
    counts = ct_files.counted(ct_files.exact(centre=49.0)[::3])
    return vrld.Sinogram(counts[:views], angles=DEGREES[:views])


def striped(_):
    offsets = np.random.default_rng(0).normal(0, 0.02, ct_files.SIZE)
    return vrld.Sinogram(ct_files.noisy(ct_files.exact() + offsets), arc=180)


def test_a_drift_is_refitted_on_cuda(head):
    shifts = np.outer(np.arange(80) / 80 - 0.5, (3, 4))
    result = vrld.reconstruct(vrld.KSpace(shifted(head(80), shifts)))
    assert np.std(result.fitted["shifts"]["value"] - shifts[LINES], 0).max() < 0.15


SCANS = {
    "lines": lambda image: vrld.KSpace(measured(image)),
    "given maps": lambda image: vrld.KSpace(torch.tensor(measured(image)).cuda(), maps=MAPS),
    "two sets": lambda image: vrld.KSpace(measured(image), map_sets=2),
    "spokes": along_spokes,
    "counts": lambda _: counted(None),
    "rings": striped,
    "wedge": lambda _: counted(3 * len(DEGREES) // 4),
}


@pytest.mark.parametrize("measurements", ["device", "host", "disk"])
@pytest.mark.parametrize("kind", SCANS)
def test_a_measured_scan_is_as_good_on_cuda_as_on_the_host(head, kind, measurements):
    scan = SCANS[kind](head(SIDE) * np.exp(1j * PHASE))
    truth = head(SIDE) if isinstance(scan, vrld.KSpace) else ct_files.TRUTH
    host = vrld.reconstruct(scan, device="cpu")
    cuda = vrld.reconstruct(scan, runtime=vrld.Runtime(measurements=measurements))
    # Each kind of device draws its own noise.
    assert not np.array_equal(cuda.samples, host.samples)
    assert error(cuda.reconstruction, truth) < 1.15 * error(host.reconstruction, truth)
    assert cuda.std.mean() == pytest.approx(host.std.mean(), rel=0.3)


@pytest.mark.parametrize("kind", SCANS)
def test_a_seed_gives_one_image_on_cuda(head, kind):
    scan = SCANS[kind](head(SIDE) * np.exp(1j * PHASE))
    first, second = (vrld.reconstruct(scan, device="cuda").samples for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("form", ["edm", "plain", "paper"])
def test_what_fit_trains_on_cuda_serves_on_the_host(form):
    network = (f"--model.network.form={form}", "--model.learning_rate=0.01")
    steps = ("--data.workers=1", "--data.steps_per_epoch=50", "--trainer.max_steps=100")
    assert main([*TINY, *ON_GPU, *network, *steps, "--output=fit"]) == 0
    noise = 0.5 * torch.randn(1, 1, 32, 32)
    untrained = vrld.ScoreModule(load_prior("fit").spec)
    before, after = ((prior(noise - 1, 0.5) + 1).norm() for prior in (untrained, load_prior("fit")))
    assert after < 0.9 * before


def test_predict_on_cuda(predict):
    summary = predict(
        "mri.yaml", *ON_GPU, "--model.options.calls=100", "--model.runtime.measurements=host"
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

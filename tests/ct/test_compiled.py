import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld import ScanDataModule
from lightning_vrld.core import HOST
from lightning_vrld.ct import kernels
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry
from lightning_vrld.ct.projector import Projector
from lightning_vrld.sampling.draws import partition
from tests.builders import ROOT, ellipse_image, ellipse_sinogram


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * float(expected.abs().max()))


@given(
    st.tuples(st.integers(2, 50), st.integers(2, 50)),
    st.integers(1, 70),
    st.sampled_from([5, 33, 300]),
    st.sampled_from([math.inf, 90.0]),
    st.integers(1, 3),
)
def test_it_is_the_torch_projector(shape, views, detectors, source, chains):
    angles = (0.0, math.pi / 4, *(torch.rand(views) * math.tau).tolist())
    geometry = Geometry(shape, angles, detectors, 40 / detectors, 0.7, source, (0.5, -1.0))
    ray_weights = torch.rand(len(angles), detectors)
    ours, theirs = CompiledProjector(geometry, ray_weights), Projector(geometry, ray_weights)
    ours.prepare(partition(len(angles), 2))
    x, y = torch.randn(chains, 1, *shape), torch.randn(chains, len(angles), detectors)
    close(ours.forward(x), theirs.forward(x))
    close(ours.adjoint(y), theirs.adjoint(y))
    for subset in (partition(len(angles), 2)[0], (1, 2)):
        close(ours.normal(x, subset, 2.0, y[0]), theirs.normal(x, subset, 2.0, y[0]))


ANGLES = np.radians(np.arange(3, 360, 17.0))


def astras(model, rays, image):
    """Return ASTRA's projections of an image, and its back-projection of those."""
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(*image.shape)
    projector = astra.create_projector(model, astra.create_proj_geom(*rays), volume)
    sums = astra.create_sino(image, projector)[1]
    return torch.from_numpy(sums), torch.from_numpy(astra.create_backprojection(sums, projector)[1])


def near(found, expected):
    assert (found.flatten() - expected.flatten()).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("kind", [CompiledProjector, Projector])
@pytest.mark.parametrize("source", [math.inf, 300.0])
def test_both_are_astras_joseph_method(kind, source):
    image, positions = np.random.default_rng(0).random((90, 90), "f4"), np.arange(80) - 39.5
    rays = ("parallel", 1.0, 80, ANGLES)
    if source < math.inf:  # ASTRA has this method for parallel beams only, so each ray is a view.
        cos, sin = np.cos(ANGLES)[:, None], np.sin(ANGLES)[:, None]
        x, y = positions * cos, positions * sin
        way = np.stack([x - source * sin, y + source * cos], -1)
        way /= np.linalg.norm(way, axis=-1, keepdims=True)
        vectors = np.concatenate([way, np.stack([x, y], -1), way[..., ::-1] * [1, -1]], -1)
        rays = ("parallel_vec", 1, vectors.reshape(-1, 6))
    sums, back = astras("linear", rays, image)
    ours = kind(Geometry((90, 90), tuple(ANGLES), 80, source=source))
    near(ours.forward(torch.from_numpy(image)[None, None]), sums)
    near(ours.adjoint(sums.view(1, -1, 80)), back)


@pytest.mark.parametrize("size", [512, 1024])
def test_a_fan_is_astras(size):
    image, source = ellipse_image(size), 1500.0 * size / 512
    detectors = 480 * size // 512
    sums = astras("line_fanflat", ("fanflat", 1.5, detectors, ANGLES, source, source / 2), image)[0]
    ours = CompiledProjector(Geometry((size, size), tuple(ANGLES), detectors, source=source))
    found = ours.forward(torch.from_numpy(image)[None, None])[0]
    # For fans, ASTRA takes pixels for squares and does not interpolate. So the two models meet only
    # as the pixels shrink: within 0.1% on 1024 a side, and twice that on half as many.
    assert (found - sums).norm() < 1e-3 * 1024 / size * sums.norm()
    positions = np.arange(detectors) - (detectors - 1) / 2
    exact = torch.from_numpy(ellipse_sinogram(size, ANGLES, positions, source))
    assert (found - exact).norm() < (sums - exact).norm()


def test_threads_and_other_chains_change_no_bit(monkeypatch):
    ours = CompiledProjector(Geometry((150, 131), tuple(np.arange(60) / 9), 200, source=400.0))
    x, shares = torch.randn(3, 1, 150, 131), []
    alone = ours.normal(x[1:2], ours.everything)
    add_adjoint = kernels.add_adjoint
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(kernels, "add_adjoint", lambda *a: shares.append(a[-2]) or add_adjoint(*a))
    assert torch.equal(ours.normal(x, ours.everything)[1:2], alone)
    assert {0, 50, 100} <= set(shares)


def test_float64_and_autograd_still_work():
    ours = CompiledProjector(Geometry((9, 12), (0.3, 1.2, 2.0), 14))
    x, y = torch.randn(2, 1, 9, 12), torch.randn(2, 3, 14)
    close(ours.normal(x.double(), (0, 2)), ours.normal(x, (0, 2)).double())
    (gradient,) = torch.autograd.grad((ours.forward(x.requires_grad_()) * y).sum(), x)
    close(gradient, ours.adjoint(y))


def test_a_chain_that_is_nan_stays_so_and_spares_its_twin():
    ours = CompiledProjector(Geometry((9, 9), (0.3, 1.2), 9))
    x = torch.ones(2, 1, 9, 9)
    x[0, 0, 4, 4] = math.nan
    assert ours.normal(x, (0, 1)).isnan().flatten(1).any(1).tolist() == [True, False]


def test_a_cpu_gets_it_and_another_device_does_not():
    scan = ScanDataModule("ct", None, 16, views=4).tasks[0].scan()
    kinds = [type(scan.operator(1, torch.device(name), HOST)) for name in ("cpu", "meta")]
    assert kinds == [CompiledProjector, Projector]


def test_a_second_process_does_not_compile_again():
    program = (
        "import lightning_vrld.ct.kernels as k;"
        "print([len(f.stats.cache_misses) for f in (k.project, k.add_adjoint, k.back_project)])"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == "[0, 0, 0]"

"""No tensor is left on the host, and the inner loop never waits for the device."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_vrld import (
    LikelihoodSettings,
    NetworkSpec,
    PosteriorSamplingModule,
    ScanDataModule,
    ScoreModule,
    load_prior,
)
from lightning_vrld.core.likelihood import GaussianLikelihood
from lightning_vrld.ct import model as ct_model
from lightning_vrld.ct.geometry import half_circle
from lightning_vrld.ct.projector import Projector
from lightning_vrld.methods.chains import run_groups
from lightning_vrld.methods.table import build_method
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from lightning_vrld.mri.trajectory import NonCartesian
from lightning_vrld.sampling.draws import partition
from lightning_vrld.train.callbacks import AverageWeights
from tests.builders import ellipse_image
from tests.raw_files import exact_samples, radial, tasks_of, white

META = torch.device("meta")


def posed_on(scan, device):
    if scan == "radial":
        positions, images = radial(12, 16), birdcage_maps(4, (16, 16)) * ellipse_image(16)
        np.save("a.npy", exact_samples(images.numpy(), positions) + white(4, 12, 32, std=0.01))
        np.save("a_traj.npy", positions)
    data = (
        tasks_of("a.npy")
        if scan == "radial"
        else ScanDataModule(scan, None, 16, coils=4, views=12).tasks
    )
    return PosteriorSamplingModule().to(device).normalise(data[0].scan())


@pytest.mark.parametrize("scan", ["mri", "radial", "ct"])
@pytest.mark.parametrize("name", ["fast", "paper", "pula", "red", "pnp_fista", "dps", "pnp_dm"])
def test_methods_run_on_the_meta_device_with_data_on_the_host(scan, name):
    # A meta tensor has no values, so reading one, or mixing it with the host's, is an error.
    problem = posed_on(scan, "cpu")
    host = problem.likelihood.operator
    operator = {
        "mri": lambda: MultiCoil(host.maps, host.mask, 1, META),
        "radial": lambda: NonCartesian(host.maps, host.trajectory, 2, META, host.data_weights),
        "ct": lambda: Projector(host.geometry, device=META),
    }[scan]()
    method = build_method(name, {})
    next(run_groups(method, problem, range(1), 1))  # What is measured once, before the loop.
    operator._known = {
        key: value.to(META) if torch.is_tensor(value) and name in ("fast", "pnp_dm") else value
        for key, value in host._known.items()
    }
    prior, channels = ("mri", 2) if scan == "radial" else ("brain", 1)
    problem = replace(
        problem,
        likelihood=GaussianLikelihood(operator, problem.likelihood.y, 1e-4),
        denoiser=load_prior(prior).prepared(META) if name == "fast" else lambda x, _: x / 2,
        guess=problem.guess.to(META),
    )
    groups = run_groups(method, problem, range(2), 2)
    *_, last = itertools.islice(groups, 2)
    assert (last.chains.position.device, last.chains.position.shape) == (
        META,
        (2, channels, 16, 16),
    )


class Launches(TorchDispatchMode):
    """Counts the operations that a device would have to run. A view is none."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += not operation.is_view
        return operation(*arguments, **options or {})


def test_a_random_subset_of_views_costs_a_gpu_no_more_launches_for_being_larger(monkeypatch):
    # The projector of GPUs, with their room for work.
    monkeypatch.setattr(ct_model, "_shared_projector", Projector)
    scan, counts = ScanDataModule("ct", None, 16, views=60).tasks[0].scan(), []
    for size in (5, 30):
        settings = LikelihoodSettings(order="random", batch_size=size)
        problem = PosteriorSamplingModule(method="paper", likelihood=settings).normalise(scan)
        with Launches() as launches:
            problem.likelihood.gradient(problem.guesses(2), problem.subset(0))
        counts.append(launches.count)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("is_stored", [True, False])
def test_slices_with_other_gains_share_their_matrices_and_keep_their_own_gains(is_stored):
    geometry, x, subsets = half_circle((12, 12), 6), torch.randn(2, 1, 12, 12), partition(6, 3)
    plain, stored = Projector(geometry), []
    if is_stored:
        plain.prepare(subsets)
    for _ in range(2):
        ray_weights = torch.rand(6, geometry.detectors) + 0.5
        stored.append(Projector(geometry, ray_weights))
        stored[-1].prepare(subsets)
        y = Projector(geometry).forward(x) * ray_weights
        torch.testing.assert_close(stored[-1].forward(x), y)
        back = plain.adjoint(y * ray_weights)
        # A pixel sums two rays of each of six views. Without matrices, each may round otherwise.
        rounding = {"rtol": 0, "atol": 12 * torch.finfo().eps * float(back.abs().max())}
        torch.testing.assert_close(stored[-1].adjoint(y), back, **{} if is_stored else rounding)
    assert stored[0]._matrices[subsets[0]][0] is stored[1]._matrices[subsets[0]][0]


def test_the_average_follows_the_weights_to_their_device_and_never_reads_from_there():
    module, average = ScoreModule(NetworkSpec(widths=[8])), AverageWeights(0.9)
    average.setup(None, module, "fit")  # Lightning moves the module only after this hook.
    average.on_fit_start(None, module.to(META))
    for step in (1, 2):
        average.on_train_batch_end(SimpleNamespace(global_step=step), module)
    assert {weight.device for weight in average._average_model.parameters()} == {META}
    assert average._average_model.n_averaged == 2


def test_the_average_is_the_recurrence_of_its_rates():
    module, average = ScoreModule(NetworkSpec(widths=[8])), AverageWeights(0.1)
    average.setup(None, module, "fit")
    for step, value in ((1, 4.0), (2, 6.0), (2, 99.0), (3, 1.0), (4, 3.0)):
        module.network.unet.conv_out.bias.data.fill_(value)
        average.on_train_batch_end(SimpleNamespace(global_step=step), module)
    expected = ((4 / 20 + 6 * 19 / 20) * 2 / 21 + 19 / 21) * 0.1 + 3 * 0.9
    found = average._average_model.module.network.unet.conv_out.bias[0]
    assert float(found.detach()) == pytest.approx(expected)

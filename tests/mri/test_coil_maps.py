from pathlib import Path

import numpy as np
import pytest
import sigpy.mri
import torch

from lightning_vrld import MaskSettings, PosteriorSamplingModule, ScanDataModule
from lightning_vrld.core.grids import to_images
from lightning_vrld.methods.table import METHODS
from lightning_vrld.mri.coil_maps import calibration_shape, find_maps
from lightning_vrld.mri.coil_noise import Noise
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.encoding import MultiCoil
from tests.builders import coil_kspace, folded, kspace_scan, reconstruct

MASK = MaskSettings("equispaced", 2.5, 0.25)


def folded_block(head, axis):
    image = np.ones((64, 64), np.float32) * 0.3 + head(64)
    image[:4] = image[-4:] = image[:, :4] = image[:, -4:] = 0
    return torch.from_numpy(folded(coil_kspace(image, 8), 44, axis))


def test_one_set_is_sigpys_and_the_true_one(head):
    kspace, inside = coil_kspace(head(64)[:, 3:], 6), torch.from_numpy(head(64)[:, 3:] > 0.2)
    (ours,) = find_maps(torch.from_numpy(kspace), torch.ones(64, 61).bool(), Noise(0.002), None)
    theirs = sigpy.mri.app.EspiritCalib(kspace, crop=0, show_pbar=False).run()
    for maps in (torch.from_numpy(theirs.copy()), birdcage_maps(6, (64, 61))):
        assert (ours.conj() * maps).sum(0).abs()[inside].min() > 0.995


def test_the_centre_stretches_along_the_readout_whichever_axis_that_is():
    points = torch.zeros(80, 60, dtype=torch.bool)
    points[:, 25:35] = True
    assert (calibration_shape(points), calibration_shape(points.T)) == ((48, 10), (10, 48))


@pytest.mark.parametrize("axis", [-2, -1])
def test_two_sets_span_a_folded_object_and_the_first_is_its_own_coils(head, axis):
    kspace = folded_block(head, axis)
    maps = find_maps(kspace, torch.ones(kspace.shape[1:]).bool(), Noise(0.002), None)
    images = to_images(kspace)
    explained = (maps.conj() * images).sum(1, keepdim=True) * maps
    assert len(maps) == 2
    left = (images - explained.sum(0)).norm()
    assert left < min(0.05 * images.norm(), (images - explained[0]).norm() / 4)
    own = birdcage_maps(8, (64, 64)).narrow(axis, 10, 44)
    assert (maps[0].conj() * own).sum(0).abs()[8:-8, 8:-8].min() > 0.95
    np.save("a.npy", kspace.numpy())
    assert kspace_scan("a.npy").maps.shape[axis] == 88


@pytest.mark.parametrize("shape", [(14, 9), (7, 18)])
def test_two_sets_measure_the_sum_of_two_images_and_have_an_adjoint(shape):
    mask, axis = torch.rand(7, 9) < 0.5, -2 if shape[0] == 14 else -1
    maps, x = torch.randn(3, *shape, dtype=torch.cfloat), torch.randn(4, 2, *shape)
    both = MultiCoil(maps, mask, 2)
    halves = zip(maps.chunk(2, axis), x.chunk(2, axis), strict=True)
    y = sum(MultiCoil(own, mask, 2).forward(part) for own, part in halves)
    torch.testing.assert_close(both.forward(x), y)
    _, by_autograd = torch.autograd.functional.vjp(both.forward, x, y)
    torch.testing.assert_close(both.adjoint(y), by_autograd, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("size", "coils", "width", "mask"), [(64, 8, 40, MASK), (32, 6, 20, MaskSettings("none"))]
)
def test_a_slight_fold_over_gets_two_sets(head, size, coils, width, mask):
    np.save("a.npy", folded(coil_kspace(head(size), coils), width))
    assert kspace_scan("a.npy", mask).eigenvalue_weight is not None


@pytest.mark.parametrize("prior", ["mri", "brain"])
def test_a_folded_head_is_reconstructed_and_says_so(head, prior):
    np.save("a.npy", folded(coil_kspace(head(64), 8), 32))
    two, one = (reconstruct("a.npy", MASK, prior, map_sets=sets).row for sets in (None, 1))
    assert "two sets" in two["assumed"]
    assert two["psnr"] > max(one["psnr"] + 4, two["baseline_psnr"] + 2)
    assert two["flags"] == ""


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_two_sets(head, method):
    np.save("a.npy", folded(coil_kspace(head(32), 6), 16))
    task = ScanDataModule("kspace", "a.npy", mask=MaskSettings("none")).tasks[0]
    counter = METHODS[method].counter
    steps = 20 if method == "dps" else 3  # DPS needs later steps to undo its first, large push.
    options = {counter: steps} if counter in METHODS[method].__dataclass_fields__ else {}
    result = PosteriorSamplingModule("mri", 1, method, options).predict_step(task)
    assert "two sets" in result.row["assumed"]
    assert result.maps["reconstruction"].shape == (32, 16)


@pytest.mark.parametrize("coils", [2, 4, 16])
@pytest.mark.parametrize("noise", [0.0, 0.002, 0.05])
def test_an_object_that_fits_gets_one_set_and_no_correction(head, coils, noise):
    np.save("a.npy", coil_kspace(head(64), coils, (80, 72), noise))
    assert kspace_scan(Path("a.npy"), MASK).assumed == ()

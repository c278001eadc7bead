from argparse import Namespace
from pathlib import Path

import deepinv
import numpy as np
import pytest
import torch
from fastmri import evaluate
from fastmri.data import SliceDataset

from lightning_vrld import InputError, ScanDataModule
from lightning_vrld.config import KspaceSettings, MaskSettings
from lightning_vrld.mri.masks import draw
from tests.builders import UNCHECKED, WITH_TOY, coil_kspace, stored, write_cfl, write_fastmri

HALF = ("--data.mask.kind=equispaced", "--data.mask.acceleration=2", "--data.mask.centre=0.25")


def scan_of(path, mask=MaskSettings("none"), **options):  # noqa: B008
    return ScanDataModule("kspace", str(path), mask=mask, **options).tasks[0].scan()


def test_fastmri_and_deepinv_read_the_test_files_as_we_do(head):
    target = write_fastmri("in/a.h5", [head(), head().T])
    kspace, _, image, attributes, *_ = SliceDataset("in", "multicoil")[0]
    assert kspace.shape == (4, 64, 36)
    assert (attributes["padding_left"], attributes["padding_right"]) == (2, 34)
    theirs = deepinv.datasets.FastMRISliceDataset("in")[0]
    theirs = theirs["x"] if isinstance(theirs, dict) else theirs[0]
    ours = scan_of("in/a.h5")
    for found in (image, theirs[0], ours.target, ours.output(ours.guess)):
        np.testing.assert_allclose(found, target[0], atol=1e-9)
    assert ours.mask.any(0).tolist() == [2 <= column < 34 for column in range(36)]


def test_mixed_files_are_reconstructed_and_fastmri_scores_them(head, predict):
    target = write_fastmri("in/a.h5", [head(), head() / 10], coils=4, width=36)
    write_fastmri("in/b.h5", [head()], coils=15, width=40)
    write_fastmri("in/flair.h5", [head()], width=32, padding=0, claimed=(36, 36))
    write_fastmri("in/single.h5", [head()], coils=1)
    summary = predict("kspace.yaml", "--data.path=in", *HALF, "--model.options.calls=40")
    assert summary["slices"] == 5
    assert summary["psnr"] > summary["baseline_psnr"] + 3
    images = stored("out")
    assert {image.shape[1:] for image in images.values()} == {(32, 32)}
    assert images["a"].mean((1, 2)) == pytest.approx(target.mean((1, 2)), rel=0.03)
    paths = {"target_path": Path("in"), "predictions_path": Path("out/reconstructions")}
    scores = evaluate.evaluate(
        Namespace(**paths, acquisition=None, acceleration=None), "reconstruction_rss"
    )
    assert scores.means()["NMSE"] < 0.03


def test_without_the_noise_floor_a_slice_a_tenth_as_bright_comes_out_so(head, predict):
    write_fastmri("a.h5", [head(), head() / 10], coils=4, width=36)
    options = ("--model.options.calls=40", "--data.kspace.noise_floor=false", UNCHECKED)
    predict("kspace.yaml", "--data.path=a.h5", *HALF, *options)
    images = stored("out")
    # Each slice's mean may be 3% off. With the floor, the targets' own ratio is 9.
    assert images["a"][0].mean() / images["a"][1].mean() == pytest.approx(10, rel=0.06)


def test_a_test_file_is_not_masked_again_and_has_no_psnr(head, predict):
    columns = (np.arange(32) % 2 == 0) | (np.abs(np.arange(32) - 16) < 5)
    write_fastmri("a.h5", [head()], width=32, padding=1, mask=columns, claimed=(36, 36))
    summary = predict("kspace.yaml", "--data.path=a.h5", "--data.mask.kind=radial", WITH_TOY)
    assert summary["psnr"] is None
    assert summary["acceleration"] == pytest.approx(32 / columns[1:-1].sum())
    assert stored("out")["a"].shape == (1, 32, 32)


def test_format_axes_and_scale_do_not_change_the_result(head, predict):
    kspace = coil_kspace(head()[:, 1:])
    Path("in").mkdir()
    np.save("in/plain.npy", kspace)
    np.save("in/small.npy", (kspace * 1e-5).astype(">c16"))
    write_cfl("in/bart.CFL", kspace)
    np.save("last.npy", np.moveaxis(kspace, 0, -1))
    predict("kspace.yaml", "--data.path=in", *HALF, UNCHECKED, "--model.runtime.bfloat16=false")
    images = stored("out")
    np.testing.assert_array_equal(images["bart"], images["plain"])
    np.testing.assert_allclose(images["small"] * 1e5, images["plain"], atol=2e-3)
    assert torch.equal(scan_of("last.npy", axes="hwc").y, scan_of("in/plain.npy").y)


@pytest.mark.parametrize("noise", [0.01, 0.03])
@pytest.mark.parametrize("kind", ["none", "equispaced"])
def test_the_noise_level_is_found_although_signal_reaches_the_edge(head, noise, kind):
    np.save("a.npy", coil_kspace(head(96), 8, noise=noise))
    scan = scan_of("a.npy", MaskSettings(kind, 3, 0.2))
    assert scan.facts["noise_std"] == pytest.approx(noise, rel=0.2)


def test_a_noise_scan_whitens_the_data(head):
    mixing = np.diag([1, 3, 1, 0.5]) + 0.4j * np.eye(4, k=1)
    white = np.random.default_rng(0).normal(0, 0.01, (4, 8192, 2)).view(complex)[..., 0]
    np.save("noise.npy", mixing @ white[:, :4096])
    clean = coil_kspace(head(64), noise=0)
    np.save("clean.npy", clean)
    np.save("a.npy", clean + (mixing @ white[:, 4096:]).reshape(4, 64, 64))
    scan = scan_of("a.npy", kspace=KspaceSettings("noise.npy"))
    # Outside the head, the coil images are noise alone.
    corner = torch.fft.ifft2(scan.y.view(4, 64, 64), norm="ortho")[:, :, :5].flatten(1)
    covariance = corner @ corner.mH / corner.shape[1] / (2 * scan.noise_std**2)
    assert (covariance - torch.eye(4)).abs().max() < 0.25


def test_thirteen_calibration_lines_give_maps_and_two_get_a_message(head):
    np.save("a.npy", coil_kspace(head(64)))
    maps = scan_of("a.npy", MaskSettings("equispaced", 3, 13 / 64)).maps
    images = torch.fft.fftshift(
        torch.fft.ifft2(torch.fft.ifftshift(torch.from_numpy(np.load("a.npy")), (1, 2))), (1, 2)
    )
    full = scan_of("a.npy").maps
    bright = torch.linalg.vector_norm(images, dim=0) > 0.2 * images.abs().max()
    torch.testing.assert_close(maps.abs().square().sum(0), torch.ones(64, 64))
    assert (maps.abs() - full.abs())[:, bright].abs().mean() < 0.05
    with pytest.raises(InputError, match=r"data\.mask\.centre"):
        scan_of("a.npy", MaskSettings("equispaced", 4, 2 / 64))


def test_empty_and_noise_only_slices_are_flagged_and_finite(head, predict):
    np.save("a.npy", np.stack([0 * coil_kspace(head()), coil_kspace(0 * head())]))
    assert predict("kspace.yaml", "--data.path=a.npy")["flagged"] == 2
    assert np.isfinite(stored("out")["a"]).all()


def test_empty_space_has_a_root_sum_of_squares_floor_unless_declined(head, predict):
    image = np.pad(head(), 12)
    np.save("a.npy", coil_kspace(image, 12, noise=0.02))
    options = ("--data.path=a.npy", "--model.options.calls=40", UNCHECKED)
    predict("kspace.yaml", *options)
    predict("kspace.yaml", *options, "--data.kspace.noise_floor=false", output="bare")
    floored, bare = (stored(folder)["a"][0, :8].mean() for folder in ("out", "bare"))
    assert floored == pytest.approx(0.02 * 24**0.5, rel=0.15)
    assert bare < floored / 2


@pytest.mark.parametrize("kind", ["equispaced", "random", "radial", "poisson"])
@pytest.mark.parametrize("acceleration", [4, 12])
def test_a_default_centre_suits_a_small_matrix(head, kind, acceleration):
    np.save("a.npy", coil_kspace(head(64)[:, 7:58], 8))
    scan = scan_of("a.npy", MaskSettings(kind, acceleration))
    assert scan.mask[29:35, 22:28].all()
    if acceleration == 4:
        assert scan.facts["acceleration"] == pytest.approx(4, rel=0.3)
    if kind in ("equispaced", "random"):
        assert scan.assumed == ("the mask's centre was widened to 8 lines, for coil maps",)


def test_a_default_centre_that_is_wide_enough_is_left_alone(head):
    np.save("a.npy", coil_kspace(head(96)))
    scan, mask = scan_of("a.npy", MaskSettings("equispaced", 4)), MaskSettings("equispaced", 4)
    assert torch.equal(scan.mask, draw(mask, (96, 96)))
    assert scan.assumed == ()

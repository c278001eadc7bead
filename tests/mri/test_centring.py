"""K-space as other people store it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lightning_vrld import InputError, MaskSettings, ScanDataModule
from lightning_vrld.core.grids import to_images, to_kspace
from lightning_vrld.core.slices import KspaceSlice
from lightning_vrld.mri.centring import STILL, centred, find_moves
from lightning_vrld.mri.masks import draw
from tests.builders import coil_kspace, kspace_scan, reconstruct

LINES = (np.arange(80) % 3 == 1) | (abs(np.arange(80) - 39.5) < 6)


@pytest.fixture
def kspace(head):
    return coil_kspace(head(64), 4, (96, 80))


def scan_of(array, **options):
    np.save("a.npy", array)
    return kspace_scan("a.npy", **options)


def image_of(scan):
    return scan.output(scan.guess)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(rows=st.integers(6, 90), columns=st.integers(6, 74), sparse=st.booleans())
def test_any_roll_is_undone(kspace, rows, columns, sparse):
    kspace = kspace * (LINES | (not sparse))
    rolled = np.roll(kspace, (rows, columns), (1, 2))
    moves = find_moves(rolled, may_pad=True)
    for move, shift, side in zip(moves, (rows, columns), (96, 80), strict=True):
        assert (move.padding, move.alternate) == ((0, 0), False)
        assert abs((move.roll + shift + side // 2) % side - side // 2) <= 3
    assert len(centred(KspaceSlice(rolled), moves).assumed) == 2


@pytest.mark.parametrize("kind", ["none", "equispaced", "random", "radial", "poisson"])
@pytest.mark.parametrize("noise", [0.0, 0.01, 0.3])
def test_centred_data_are_left_alone_even_with_a_spike(head, kind, noise):
    kspace = coil_kspace(head(63), 2, (81, 70), noise)
    kspace[:, 9, 12] = 3 * abs(kspace).max()
    pattern = draw(MaskSettings(kind, 3), (81, 70)).numpy()
    assert find_moves(kspace * pattern, may_pad=True) == STILL


@pytest.mark.parametrize("shape", [(96, 80), (95, 81)])
@pytest.mark.parametrize("image_shifted", [True, False])
def test_kspace_without_fftshift_gives_the_centred_image(head, shape, image_shifted):
    kspace = coil_kspace(head(64), 4, shape)
    images = to_images(torch.from_numpy(kspace)).numpy()
    plain = np.fft.ifftshift(images, (1, 2)) if image_shifted else images
    scan, control = scan_of(np.fft.fft2(plain, norm="ortho")), scan_of(kspace)
    torch.testing.assert_close(image_of(scan), image_of(control), atol=1e-4, rtol=0)
    assert "rolled" in scan.assumed[0]


@pytest.mark.parametrize("shape", [(72, 64), (71, 65)])
@pytest.mark.parametrize("step", [1, 2, 4])
def test_an_image_that_was_not_shifted_before_its_fft_is_centred(head, shape, step):
    lines = np.arange(shape[1]) - shape[1] // 2
    kspace = coil_kspace(head(64), 4, shape) * ((lines % step == 0) | (abs(lines) < 6))
    plain = np.fft.fft2(to_images(torch.from_numpy(kspace)).numpy(), norm="ortho")
    scan, control = scan_of(np.fft.fftshift(plain, (1, 2)) * (kspace != 0)), scan_of(kspace)
    torch.testing.assert_close(image_of(scan), image_of(control), atol=1e-4, rtol=0)
    assert "rolled by half" in scan.assumed[0]


def test_a_full_field_whose_corners_are_brighter_is_asked_about():
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    image = np.exp(-(x**2 + y**2) / 3).astype("f4")
    coils = to_images(torch.from_numpy(coil_kspace(image, 4))).numpy()
    quartered = np.fft.fftshift(np.fft.fft2(coils, norm="ortho"), (1, 2))
    with pytest.raises(InputError, match=r"corners.*ifftshift.*as_stored"):
        scan_of(quartered)
    kept = image_of(scan_of(quartered, as_stored=True))
    np.testing.assert_allclose(kept, np.fft.fftshift(image), atol=0.02)
    np.testing.assert_allclose(image_of(scan_of(coil_kspace(image, 4))), image, atol=0.02)


@pytest.mark.parametrize("kind", ["two limbs", "a ring of fat", "in one corner"])
def test_an_object_that_leaves_the_middle_empty_stays_where_it_is(kind):
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    image = {
        "two limbs": abs(x) > 0.6,
        "a ring of fat": abs(np.hypot(x, y) - 0.95) < 0.05,
        "in one corner": np.hypot(x - 0.7, y - 0.7) < 0.25,
    }[kind]
    assert find_moves(coil_kspace(image.astype("f4"), 4), may_pad=True) == STILL


def test_partial_fourier_from_line_0_is_centred_and_beats_zero_filling(kspace, head):
    partial = kspace * (np.arange(80) >= 20)
    np.save("a.npy", np.roll(partial, -20, 2))
    maps, truth = reconstruct("a.npy").maps, np.pad(head(64), ((16, 16), (8, 8)))
    np.testing.assert_allclose(maps["baseline"], image_of(scan_of(partial)), atol=1e-4)
    assert np.linalg.norm(maps["reconstruction"] - truth) < np.linalg.norm(maps["baseline"] - truth)


@pytest.mark.parametrize("kept", [slice(14, None), slice(None, -20)])
@pytest.mark.parametrize("turned", [False, True])
def test_an_echo_that_is_cut_short_is_padded(kspace, kept, turned):
    turn = (lambda array: array.swapaxes(1, 2)) if turned else np.asarray
    kspace, padded = kspace * LINES, np.zeros_like(kspace)
    padded[:, kept] = kspace[:, kept]
    scan, control = scan_of(turn(kspace[:, kept])), scan_of(turn(padded))
    assert torch.equal(scan.y, control.y)
    assert "asymmetric" in scan.assumed[0]
    assert scan_of(turn(kspace[:, kept]), as_stored=True).mask.numel() < control.mask.numel()


def test_a_volumes_slices_move_together_even_those_with_no_echo(kspace):
    np.save("a.npy", np.stack([0 * kspace, kspace, 1e-3 * kspace[:, ::-1]])[:, :, 14:])
    tasks = ScanDataModule("kspace", "a.npy", mask=MaskSettings("none")).tasks
    assert {task.scan().guess.shape for task in tasks} == {(96, 80)}


@pytest.mark.parametrize("layout", ["<f4", ">f8", "fortran", "hdf5"])
def test_real_and_imaginary_parts_in_a_last_axis_are_read(kspace, layout):
    pairs, path = np.stack([kspace.real, kspace.imag], -1), Path("pairs.npy")
    if layout == "hdf5":
        with h5py.File(path := Path("pairs.h5"), "w") as file:
            file["kspace"] = pairs[None]
    else:
        np.save(path, np.asfortranarray(pairs) if layout == "fortran" else pairs.astype(layout))
    scan = kspace_scan(path)
    assert torch.equal(scan.y, scan_of(kspace).y)
    assert "imaginary" in scan.assumed[0]


@pytest.mark.parametrize("coils", [1, 4])
def test_a_complex_image_is_refused_unless_the_user_insists(kspace, coils):
    images = to_images(torch.from_numpy(kspace[:coils])).numpy()
    with pytest.raises(InputError, match=r"a\.npy looks like a complex image.*as_stored"):
        scan_of(images)
    assert scan_of(images, as_stored=True).guess.shape == (96, 80)


@pytest.mark.parametrize("count", [4, 5, 16])
def test_3d_kspace_is_refused_and_its_slices_are_not(head, count):
    sizes = np.sqrt(1 - np.linspace(-0.9, 0.9, count) ** 2)  # Through a ball.
    slices = [coil_kspace(head(round(16 + 16 * size)), 2, (32, 32)) for size in sizes]
    assert scan_of(np.stack(slices)).assumed == ()
    with pytest.raises(InputError, match=r"a\.npy looks like 3-D k-space"):
        scan_of(to_kspace(torch.from_numpy(np.stack(slices)), (0,)).numpy())


def write_with_header(kspace, encoded, recon):
    """`encoded` and `recon` are the matrix and the field of view, each as x and y."""
    space = (
        "<{0}><matrixSize><x>{1}</x><y>{2}</y></matrixSize>"
        "<fieldOfView_mm><x>{3}</x><y>{4}</y><z>5</z></fieldOfView_mm></{0}>"
    ).format
    spaces = space("encodedSpace", *encoded) + space("reconSpace", *recon)
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = kspace[None]
        file["ismrmrd_header"] = f"<ismrmrdHeader><encoding>{spaces}</encoding></ismrmrdHeader>"


@pytest.mark.parametrize("matrix", [(64, 48), (128, 96), (64, 96), (32, 24)])
@pytest.mark.parametrize("phase_first", [False, True])
def test_the_headers_field_of_view_and_axes_decide(head, matrix, phase_first):
    image = head(64)[:, 8:56]
    kspace = coil_kspace(image, 4, (128, 48), noise=0)
    stored = kspace.swapaxes(1, 2) if phase_first else kspace
    write_with_header(stored, (128, 48, 256, 96), (*matrix, 128, 96))
    task = ScanDataModule("kspace", "a.h5", mask=MaskSettings("none")).tasks[0]
    np.testing.assert_allclose(image_of(task.scan()), image, atol=1e-4)
    assert np.linalg.norm(task.reader.affine(image.shape)[:3, :3], axis=0).tolist() == [5, 2, 2]
    assert any("transposed" in words for words in task.scan().assumed) == phase_first


def test_a_mask_that_is_not_applied_is_mentioned(kspace):
    assert scan_of(kspace * LINES).assumed == ()
    assert "data.mask" in scan_of(kspace * LINES, mask=MaskSettings("random", 4)).assumed[0]

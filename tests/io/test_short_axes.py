"""An axis of length 1 counts where it tells slices from coils, and nowhere else."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import ndimage

from lightning_vrld import InputError
from lightning_vrld.io.formats import open_files
from lightning_vrld.mri.coils import birdcage_maps
from tests.raw_files import centred_fft, radial, tasks_of, white


def opened(shape, content="k-space", axes=None):
    values = white(*shape) if content == "k-space" else white(*shape).real
    np.save("a.npy", values)
    return open_files([Path("a.npy")], content, axes)[0], values


@pytest.mark.parametrize(
    ("shape", "slices", "coils"),
    [
        ((3, 1, 32, 32), 3, 1),
        ((3, 1, 32, 24), 3, 1),
        ((40, 1, 32, 32), 40, 1),
        ((3, 1, 1, 32, 24), 3, 1),
        ((3, 1, 32, 24, 1), 3, 1),
        ((1, 3, 32, 24), 1, 3),
        ((1, 1, 3, 32, 24), 1, 3),
        ((1, 1, 32, 24), 1, 1),
        ((1, 32, 24), 1, 1),
        ((32, 24, 1), 1, 1),
        ((2, 3, 1, 32, 24), 2, 3),
    ],
)
def test_kspace_in_the_documented_order(shape, slices, coils):
    reader, values = opened(shape)
    assert (reader.header.slices, reader.header.shape[0]) == (slices, coils)
    last = reader.read(slices - 1).values
    np.testing.assert_array_equal(last, values.reshape(slices, *last.shape)[-1])


@pytest.mark.parametrize("shape", [(32, 24, 1, 4), (1, 32, 24, 4), (32, 24, 4, 1), (32, 1, 24, 4)])
def test_coils_may_still_come_last(shape):
    reader, values = opened(shape)
    np.testing.assert_array_equal(reader.read(0).values, np.moveaxis(values.squeeze(), -1, 0))


@pytest.mark.parametrize("shape", [(3, 32, 24, 1), (1, 3, 1, 32, 24), (60, 1, 64, 24)])
def test_an_axis_that_may_be_slices_or_coils_has_to_be_named(shape):
    with pytest.raises(InputError, match=r"ambiguous.*--data\.axes"):
        opened(shape)
    assert opened(shape, axes="shw")[0].header.shape[0] == 1
    assert opened(shape, axes="chw")[0].header.slices == 1


def test_slices_of_one_coil_in_two_parts_in_named_arrays_or_along_a_trajectory():
    np.save("a.npy", white(3, 1, 32, 24)[..., None].view("f4"))
    with h5py.File("b.h5", "w") as file:
        file["raw"] = white(3, 1, 32, 24)
    np.save("c.npy", white(3, 1, 14, 64))
    np.save("c_traj.npy", radial(14, 32))
    scipy.io.savemat("d.mat", {"scan": {"raw": white(3, 1, 32, 24)}})
    assert [reader.header.slices for reader in open_files([Path()], "k-space")] == [3] * 4


@pytest.mark.parametrize("content", ["images", "sinograms"])
@pytest.mark.parametrize(
    ("shape", "slices"),
    [((3, 1, 32, 24), 3), ((1, 3, 32, 24), 3), ((3, 32, 24, 1), 3), ((32, 1, 24), 1)],
)
def test_images_and_sinograms_have_no_use_for_one(content, shape, slices):
    reader, values = opened(shape, content)
    assert (reader.header.slices, reader.header.shape) == (slices, (32, 24))
    last = reader.read(slices - 1)
    np.testing.assert_array_equal(getattr(last, "values", last), values.reshape(-1, 32, 24)[-1])


@pytest.mark.parametrize(("step", "shift"), [(1, 3), (4, 3), (1, 0.25)])
def test_slices_of_one_coil_are_not_taken_for_coils(head, step, shift):
    def save(images):
        lines = np.union1d(range(0, 128, step), range(54, 74))
        kspace = centred_fft(images, (1, 2)) + white(*images.shape, std=0.002)
        np.save("a.npy", kspace * np.isin(np.arange(128), lines))

    save(np.stack([ndimage.shift(head(128), shift * n) for n in range(8)]))
    with pytest.raises(InputError, match=r"8 slices of one coil.*shw for slices, or chw"):
        tasks_of("a.npy")
    assert [len(tasks_of("a.npy", axes)) for axes in ("shw", "chw")] == [8, 1]
    save(head(128) * birdcage_maps(8, (128, 128)).numpy())
    assert len(tasks_of("a.npy")) == 1


@pytest.mark.parametrize(("side", "noise"), [(32, 0.002), (64, 0.05)])
def test_small_or_noisy_slices_are_told_from_coils_by_their_one_shading(head, side, noise):
    def save(images):
        np.save("a.npy", centred_fft(images, (1, 2)) + white(*images.shape, std=noise))

    save(np.stack([ndimage.rotate(head(side), 2 * n, reshape=False) for n in range(4)]))
    with pytest.raises(InputError, match="4 slices of one coil"):
        tasks_of("a.npy")
    save(head(side) * birdcage_maps(4, (side, side)).numpy())
    assert len(tasks_of("a.npy")) == 1


def test_the_coils_of_a_small_object_in_a_wide_field_are_coils(head):
    images = np.pad(head(32) * birdcage_maps(4, (32, 32)).numpy(), ((0, 0), (32, 32), (32, 32)))
    np.save("a.npy", centred_fft(images, (1, 2)) + white(*images.shape, std=0.002))
    assert len(tasks_of("a.npy")) == 1

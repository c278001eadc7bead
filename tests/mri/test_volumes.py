"""3-D scans: Cartesian, and stacks of stars."""

import tracemalloc
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io

from lightning_vrld import InputError, MaskSettings, PosteriorSamplingModule
from lightning_vrld.io import arrays
from lightning_vrld.io.raw import cartesian, non_cartesian
from lightning_vrld.mri.coils import birdcage_maps
from lightning_vrld.mri.masks import draw
from tests.builders import WITH_TOY, finish, stored
from tests.forked import Forked
from tests.raw_files import (
    Protocol,
    Readout,
    centred_fft,
    centred_ifft,
    exact_samples,
    lines_of,
    radial,
    slices_of,
    tasks_of,
    white,
    write_bart,
    write_ismrmrd,
    write_mat73,
    write_vd,
)

SPOKES = radial(12, 24)


def coil_images(head, levels, side=24):
    """Return (coils, positions, H, W): one slice, at each of these levels of brightness."""
    maps = birdcage_maps(4, (side, side)).numpy()
    return (maps * head(side))[:, None] * np.reshape(levels, (-1, 1, 1)).astype("f4")


def measured(images, noise=0.01):
    return (centred_fft(images, (1, 2, 3)) + white(*images.shape, std=noise)).astype("c8")


@pytest.fixture(autouse=True)
def _many_blocks(monkeypatch):
    for module in (arrays, cartesian, non_cartesian):
        monkeypatch.setattr(module, "BLOCK", 3000)


def hdf5(path, kspace):
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace


def last(kspace):
    return np.moveaxis(kspace, 0, -1)


@pytest.mark.parametrize(
    ("name", "write", "axes"),
    [
        ("a.npy", np.save, "ckhw"),
        ("a.npy", lambda path, k: np.save(path, k.transpose(2, 3, 0, 1)), "hwck"),
        ("a.h5", hdf5, "ckhw"),
        ("a.cfl", lambda path, k: write_bart(path, last(k)), None),
        ("a.mat", lambda path, k: scipy.io.savemat(path, {"k": last(k)}), "khwc"),
        ("a.mat", lambda path, k: write_mat73(path, {"k": last(k)}), "khwc"),
        ("a", lambda path, k: write_ismrmrd(path, lines_of(k), Protocol(k.shape[1:])), None),
    ],
)
def test_each_position_along_the_readout_is_a_slice(head, name, write, axes):
    kspace = measured(coil_images(head, np.linspace(1, 2, 13))[..., 2:])
    write(name, kspace)
    found = np.stack([own.values for own in slices_of(name, axes=axes)], 1)
    np.testing.assert_allclose(found, centred_ifft(kspace, (1,)), atol=1e-5)


def test_an_undersampled_axis_is_not_made_into_slices(head):
    kspace = measured(coil_images(head, np.ones(24)))
    np.save("a.npy", kspace * draw(MaskSettings("equispaced", 2, 0.25), (24, 24)).numpy())
    with pytest.raises(InputError, match=r"a\.npy has gaps.*put k at the readout"):
        tasks_of("a.npy", axes="chwk")


def short_echoes(kspace, name):
    """Write (coils, 32, 24, 16) without the first 8 samples, and return what was measured."""
    kspace = kspace * (np.arange(32) >= 8)[:, None, None]
    if name == "a.cfl":
        write_bart(name, last(kspace))
    else:
        readouts = [r for r in lines_of(kspace[:, 8:]) if r.values.any()]
        write_vd(name, [replace(r, centre=8) for r in readouts], Protocol((32, 24, 16)))
    return kspace


def block():
    image = np.zeros((1, 32, 24, 16))
    image[:, 9:20, 5:17, 4:12] = 1
    return measured(image * birdcage_maps(4, (32, 24)).numpy()[..., None])


LINES = draw(MaskSettings("equispaced", 2, 0.4), (1, 24)).numpy().T
PARTITIONS = np.arange(16) >= 5


@pytest.mark.parametrize("name", ["a.dat", "a.cfl"])
@pytest.mark.parametrize(("pattern", "axis"), [(1, 3), (LINES, 3), (PARTITIONS, 2)])
def test_what_an_asymmetric_echo_lacks_is_not_measured_in_any_slice(name, pattern, axis):
    kspace = short_echoes(block() * pattern, name)
    tasks = tasks_of(name)
    found = np.stack([task.reader.read(task.index).values for task in tasks], axis)
    np.testing.assert_allclose(found, centred_ifft(kspace, (axis,)), atol=1e-5)
    assert tasks[8].scan().mask.any(1).tolist() == [False] * 8 + [True] * 24


def test_a_volume_with_no_whole_axis_says_that_it_was_filled_with_zeros():
    short_echoes(block() * LINES * PARTITIONS, "a.dat")
    assert any("filled with zeros" in words for words in slices_of("a.dat")[0].assumed)


def stars(head, depth=6):
    """Return samples (partitions, coils, spokes, samples), and positions with kz."""
    samples = exact_samples(coil_images(head, np.arange(depth) + 1), SPOKES).swapaxes(0, 1)
    kz = np.arange(depth).reshape(-1, 1, 1, 1) - depth // 2 + np.zeros((12, 48, 1), "f4")
    positions = np.concatenate([np.broadcast_to(SPOKES, (depth, *SPOKES.shape)), kz], -1)
    return centred_fft(samples, (0,)), positions.astype("f4"), samples


def as_numpy(kspace, positions, axes=None):
    np.save("a.npy", kspace)
    np.save("a_traj.npy", positions)
    return "a.npy", axes


def as_bart(kspace, positions):
    """One axis counts all readouts, the partitions fastest."""
    write_bart("a.cfl", kspace.transpose(3, 2, 0, 1).reshape(1, 48, -1, 4))
    write_bart("a_traj.cfl", positions.transpose(3, 2, 1, 0).reshape(3, 48, -1))
    return "a.cfl", None


def as_ismrmrd(kspace, positions, first=0):
    readouts = [
        Readout(kspace[z, :, n], {"line": n, "partition": z}, path=positions[z, n])
        for n, z in np.ndindex(12, len(kspace))
    ]
    protocol = Protocol((48, 24, 6), 2, centre=(0, 3 - first), trajectory="radial")
    write_ismrmrd("a", readouts, protocol)
    return "a", None


@pytest.mark.parametrize(
    "write",
    [
        as_bart,
        as_ismrmrd,
        lambda kspace, positions: as_numpy(kspace.swapaxes(0, 1), positions),
        lambda kspace, positions: as_numpy(kspace, SPOKES, "kcwh"),
    ],
)
def test_each_position_along_a_stack_of_stars_is_a_slice(head, write):
    kspace, positions, expected = stars(head)
    name, axes = write(kspace, positions)
    found = slices_of(name, axes=axes)
    np.testing.assert_allclose([own.values for own in found], expected.reshape(6, 4, -1), atol=1e-4)
    np.testing.assert_array_equal(found[4].positions, SPOKES.reshape(-1, 2))


def test_partial_fourier_along_kz_is_filled_with_zeros(head):
    kspace, positions, _ = stars(head)
    found = slices_of(as_ismrmrd(kspace[1:], positions[1:], first=1)[0])
    kspace[0] = 0
    np.testing.assert_allclose(
        found[2].values, centred_ifft(kspace, (0,))[2].reshape(4, -1), atol=1e-4
    )


def test_stacks_whose_slices_cannot_be_separated_are_refused(head):
    kspace, positions, _ = stars(head)
    with pytest.raises(InputError, match="undersampled along kz"):
        tasks_of(as_bart(kspace[[0, 2, 3, 4]], positions[[0, 2, 3, 4]])[0])
    positions[1] = positions[1, ::-1]
    for write in (as_bart, as_ismrmrd):
        with pytest.raises(InputError, match="turns its readouts"):
            tasks_of(write(kspace, positions)[0])


def test_partitions_of_stars_are_not_taken_for_slices(head):
    with pytest.raises(InputError, match=r"looks like 3-D k-space.*--data\.axes kchw"):
        tasks_of(as_numpy(stars(head)[0], SPOKES)[0])


def unfolded(task, truth):
    model = PosteriorSamplingModule("mri", options={"calls": 16, "sigma_max": 2}, holdout=False)
    maps = model.predict_step(task).maps
    return [np.linalg.norm(maps[key] - truth) for key in ("reconstruction", "baseline")]


def test_a_slice_of_a_stack_of_stars_is_reconstructed(head):
    kspace, positions, _ = stars(head)
    name, _ = as_ismrmrd(kspace + white(*kspace.shape, std=0.02), positions)
    ours, gridded = unfolded(tasks_of(name, noise_floor=False)[3], 4 * head(24))
    assert ours < gridded / 2


def test_a_volume_takes_its_maps_from_a_separate_reference_scan(head):
    images = coil_images(head, np.linspace(1, 2, 6))
    reference = lines_of(measured(images * 3j)[:, :, 4:20, 4:20], flag="calibration")
    readouts = reference + lines_of(measured(images), range(0, 24, 2))
    write_ismrmrd("a", readouts, Protocol((6, 24, 24), separate=True))
    ours, zero_filled = unfolded(tasks_of("a", noise_floor=False)[5], 2 * head(24))
    assert ours < zero_filled / 10


def test_a_volume_has_one_scale_and_one_floor(head):
    levels = [0, 0, 0.1, 0.3, 1, 1, 1, 1, 1, 0.3, 0.1, 0]
    np.save("a.npy", measured(coil_images(head, levels, 32)))
    tasks = tasks_of("a.npy", axes="ckhw", mask=MaskSettings("equispaced", 2, 0.25))
    model = PosteriorSamplingModule("mri", options={"calls": 12, "sigma_max": 2}, holdout=False)
    scans = [tasks[index].scan() for index in (1, 2, 6)]
    gains = [model.normalise(scan).gain / scan.unit for scan in scans]
    assert gains == pytest.approx([2 / np.quantile(head(32), 0.98)] * 3, rel=0.3)
    assert gains == pytest.approx([gains[0]] * 3, rel=1e-4)
    assert [scan.facts["noise_std"] for scan in scans] == pytest.approx([0.01] * 3, rel=0.1)
    # In the air beside the head, the slices must not show as stripes.
    images = [model.predict_step(tasks[index]).maps["reconstruction"] for index in (1, 2, 6)]
    air = [np.median(image[:, :2]) for image in images]
    assert max(air) < 1.1 * min(air)


def test_a_thin_object_sets_the_scale_wherever_it_lies(head):
    np.save("a.npy", measured(coil_images(head, np.arange(42) == 18, 32), noise=0.001))
    scan = tasks_of("a.npy", axes="ckhw")[18].scan()
    assert 0.5 < 2 * scan.unit / PosteriorSamplingModule("mri").normalise(scan).gain < 1


@pytest.mark.parametrize("name", ["a.npy", "a"])
def test_reading_a_slice_does_not_hold_the_volume(name):
    kspace = np.pad(white(4, 8, 8, 8), ((0, 0), (60, 60), (20, 20), (8, 8)), constant_values=0.01)
    np.save(name, kspace) if "." in name else write_ismrmrd(
        name, lines_of(kspace), Protocol((128, 48, 24))
    )
    tracemalloc.start()
    tasks_of(name, axes="ckhw" if "." in name else None, as_stored=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < kspace.nbytes / 2


def test_ranks_share_a_volume_and_its_nifti_is_whole(head, predict):
    np.save("a.npy", measured(coil_images(head, [0.5, 1, 1, 0.2])))
    options = (
        "--data.path=a.npy",
        "--data.axes=ckhw",
        "--nifti=true",
        WITH_TOY,
        "--model.runtime.bfloat16=false",
    )
    predict("kspace.yaml", *options)
    ranks = ("--trainer.devices=2", "--trainer.strategy=ddp", "--model.options.calls=10")
    finish(Forked("predict", "--config=kspace.yaml", *options, *ranks, "--output=two"))
    np.testing.assert_allclose(stored("two")["a"], stored("out")["a"], atol=1e-3)
    exported = nibabel.load("two/nifti/a_reconstruction.nii.gz").get_fdata()
    np.testing.assert_array_equal(exported.T, stored("two")["a"])

"""NumPy's archives, and the geometry that lies beside a sinogram in any file of named arrays."""

import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from lightning_vrld import InputError
from lightning_vrld.io.formats import open_files
from tests.builders import coil_kspace, ellipse_image
from tests.ct_files import error, exact, tasks_of
from tests.io.reading import sinogram_of
from tests.raw_files import radial, slices_of, white

TURN = np.arange(90) * 4.0
NEAR, FAR, PIXEL = 30.0, 60.0, 0.4
FAN = exact(TURN, source=NEAR / (PIXEL * NEAR / FAR))
"""A fan beam whose elements are 0.2 wide at the axis."""


@pytest.fixture(params=[np.savez, np.savez_compressed])
def save(request):
    return request.param


@pytest.mark.parametrize("order", ["C", "F"])
def test_images_are_found_beside_their_mask_or_by_key(save, order):
    images = np.asarray([ellipse_image(16), np.eye(16)], ">f4", order=order)
    save("a.npz", mask=images > 0, volume=images, other=2 * images, note="words")
    for key, expected in ((None, images), ("other", 2 * images)):
        (reader,) = open_files([Path()], "images", key=key)
        np.testing.assert_array_equal([reader.read(0), reader.read(1)], expected)


def test_kspace_is_found_beside_its_mask_and_maps(save):
    mask = np.tile((np.arange(24) % 2 == 0) | (abs(np.arange(24) - 12) < 5), (24, 1))
    kspace = coil_kspace(ellipse_image(24)) * mask.astype("f4")
    save("a.npz", mask=mask, sens=kspace + 1, kspace=kspace)
    np.testing.assert_array_equal(slices_of("a.npz")[0].values, kspace)


def test_a_trajectory_beside_kspace_is_used(save):
    positions, samples = radial(12, 16), white(2, 12, 32)
    save("a.npz", data=samples, traj=positions)
    (found,) = slices_of("a.npz")
    np.testing.assert_array_equal(found.values, samples.reshape(2, -1))
    np.testing.assert_allclose(*(np.sort(np.ravel(p)) for p in (found.positions, positions)), 1e-6)


class Planted:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(save):
    save("a.npz", image=np.eye(16), notes=Planted())
    np.testing.assert_array_equal(open_files([Path("a.npz")], "images")[0].read(0), np.eye(16))
    with pytest.raises(InputError, match="pickled"):
        open_files([Path("a.npz")], "images", key="notes")
    assert not Path("unpickled").exists()


def test_an_array_past_the_limit_is_not_unpacked():
    header = io.BytesIO()
    layout = {"descr": "|u1", "fortran_order": False, "shape": (129, 1024, 1024)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile("a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("image.npy", header.getvalue())
        archive.getinfo("image.npy").file_size = 2**28  # It only claims them.
    with pytest.raises(InputError, match=r"past the limit.*numpy\.savez"):
        open_files([Path("a.npz")], "images")


def test_other_zip_files_are_passed_over():
    np.savez("a.npz", np.eye(16))
    np.savez("labels.npz", np.arange(3))
    with zipfile.ZipFile("notes.docx", "w") as archive:
        archive.writestr("word.xml", "")
    assert [reader.name for reader in open_files([Path()], "images")] == ["a"]


def write_npz(arrays):
    np.savez_compressed("a.npz", **arrays)
    return "a.npz", None


def write_matlab(arrays):
    scipy.io.savemat("a.mat", {"scan": arrays})
    return "a.mat", None


def write_hdf5(arrays):
    with h5py.File("a.h5", "w") as file:
        for name, value in arrays.items():
            (file if np.ndim(value) else file.attrs)[name] = value
    return "a.h5", "sinogram"


def tasks(write, values=FAN, axes=None, settings=None, **lengths):
    path, key = write({"sinogram": values, "theta": np.radians(TURN), **lengths})
    return tasks_of(path, axes, key, **settings or {})


@pytest.mark.parametrize("write", [write_npz, write_matlab, write_hdf5])
@pytest.mark.parametrize(
    "lengths",
    [
        {"sid": NEAR, "sdd": FAR, "du": PIXEL},
        {"SOD": NEAR, "SID": FAR, "pixel_size": PIXEL},
        {"DSO": NEAR, "DSD": FAR, "dDetector": [PIXEL, PIXEL]},
        {"source_origin": NEAR, "origin_det": FAR - NEAR, "det_spacing": PIXEL},
        {"sod_cm": NEAR / 10, "source_to_detector_mm": FAR, "pixel_um": 1000 * PIXEL},
    ],
    ids=lambda lengths: next(iter(lengths)),
)
def test_a_fan_beams_lengths_and_angles_are_read(write, lengths):
    path, key = write({"sinogram": FAN, "theta": np.radians(TURN), **lengths})
    raw = sinogram_of(path, key=key)
    found = raw.source_origin, raw.source_detector, raw.detector_pixel
    assert (found, raw.cone) == (pytest.approx((NEAR, FAR, PIXEL)), None)
    np.testing.assert_array_equal(raw.values, FAN.astype("f4"))
    np.testing.assert_array_equal(raw.angles, np.radians(TURN))


@pytest.mark.parametrize("write", [write_npz, write_matlab, write_hdf5])
def test_a_fan_beams_lengths_and_angles_are_used(write):
    assert error(tasks(write, sid=NEAR, sdd=FAR, du=PIXEL)[0].scan(), unit=0.2) < 0.08


@pytest.mark.parametrize(
    "lengths",
    [
        {"sid": NEAR},
        {"sdd": FAR, "pixel": PIXEL},
        {"sod": NEAR, "sdd": FAR},
        {"source_distance": 9},
    ],
    ids=str,
)
def test_a_fan_beam_in_doubt_is_refused_until_its_lengths_are_given(lengths):
    for write in (write_npz, write_matlab, write_hdf5):
        with pytest.raises(InputError, match="detector_pixel"):
            tasks(write, **lengths)
    given = {"source_origin": NEAR, "source_detector": FAR, "detector_pixel": PIXEL}
    assert error(tasks(write_npz, settings=given, **lengths)[0].scan(), unit=0.2) < 0.08


@pytest.mark.parametrize("geometry", [{"sod": NEAR, "sdd": FAR}, '{"sod": 30, "sdd": 60}'])
def test_distances_in_a_pickle_or_a_text_make_no_parallel_beam(geometry):
    with pytest.raises(InputError, match="source_origin"):
        tasks(write_npz, geometry=geometry)


def test_a_note_does_not_cast_doubt_on_the_numbers():
    lengths = {"sod": NEAR, "sdd": FAR, "pixel_size": PIXEL, "note": "SOD, SDD and pixel in mm"}
    assert error(tasks(write_npz, **lengths)[0].scan(), unit=0.2) < 0.08


def test_a_cone_beam_gives_only_its_central_slice():
    stack, lengths = np.stack([FAN] * 9, 1), {"sid": NEAR, "sdd": FAR, "du": PIXEL}
    with pytest.raises(InputError, match=r"cone-beam.*rows 4"):
        tasks(write_npz, stack, **lengths)
    (task,) = tasks(write_npz, stack, settings={"rows": 4}, **lengths)
    assert error(task.scan(), unit=0.2) < 0.08


def test_distances_of_zero_are_a_parallel_beams():
    assert error(tasks(write_npz, exact(TURN), sod=0, sdd=0)[0].scan()) < 0.08

"""A format is recognised by its content."""

import os
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from lightning_vrld import InputError
from lightning_vrld.io.formats import open_files
from tests.builders import write_dicom, write_fastmri

VALUES = np.random.default_rng(0).integers(0, 256, (20, 24)).astype(np.uint8)


def exchange(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = VALUES[:, None]


def nifti(kind):
    return lambda path: kind(VALUES[..., None], np.eye(4)).to_filename(path)


FILES = [
    ("images", "a.png", lambda path: Image.fromarray(VALUES).save(path)),
    ("images", "a.jpg", lambda path: Image.fromarray(VALUES).save(path)),
    ("images", "a.tif", lambda path: tifffile.imwrite(path, VALUES, byteorder=">")),
    ("images", "a.npy", lambda path: np.save(path, VALUES)),
    ("images", "a.npz", lambda path: np.savez(path, image=VALUES, mask=VALUES > 9)),
    ("sinograms", "a.npz", lambda path: np.savez_compressed(path, VALUES)),
    ("images", "a.nii", nifti(nibabel.Nifti1Image)),
    ("images", "a.nii.gz", nifti(nibabel.Nifti1Image)),
    ("images", "a.nii.gz", nifti(nibabel.Nifti2Image)),
    ("images", "a.dcm", lambda path: write_dicom(path, VALUES)),
    ("images", "a.h5", lambda path: write_fastmri(path, [VALUES / np.float32(255)])),
    ("k-space", "a.h5", lambda path: write_fastmri(path, [VALUES / np.float32(255)])),
    ("k-space", "a.npy", lambda path: np.save(path, VALUES * 1j)),
    ("sinograms", "a.h5", exchange),
    ("sinograms", "a.tif", lambda path: tifffile.imwrite(path, VALUES, bigtiff=True)),
    ("sinograms", "a.mat", lambda path: scipy.io.savemat(path, {"x": VALUES})),
]


def values(reader):
    found = reader.read(0)
    return getattr(found, "values", found)


@pytest.mark.parametrize("alias", ["scan", "scan.dat", "scan.npy", "scan.h5", "scan.nii.gz"])
@pytest.mark.parametrize(("content", "name", "write"), FILES)
def test_a_file_reads_the_same_under_any_name(content, name, write, alias):
    write(name)
    Path("in").mkdir()
    shutil.copy(name, Path("in", alias))
    ((proper,), (found,)) = (open_files([Path(path)], content) for path in (name, "in"))
    assert values(proper).std() > 0
    np.testing.assert_array_equal(values(found), values(proper))


def test_strays_and_leftovers_are_passed_over_and_do_not_change_a_name():
    np.save("a.npy", VALUES)
    for name in ("a.npy.bak", "a.npy~", "b.npy.PART"):
        shutil.copy("a.npy", name)
    Path("a.txt").write_text("notes")
    Path("a.tar.gz").write_bytes(b"\x1f\x8bnot really")
    os.mkfifo("pipe")
    exchange("beamline.nxs")
    assert [reader.name for reader in open_files([Path()], "images")] == ["a"]


def test_a_png_is_a_sinogram_only_when_it_is_named():
    Image.fromarray(VALUES * np.uint16(257)).save("preview.png")
    np.save("a.npy", VALUES)
    assert [reader.name for reader in open_files([Path()], "sinograms")] == ["a"]
    (reader,) = open_files([Path("preview.png")], "sinograms")
    np.testing.assert_array_equal(values(reader), VALUES * 257.0)


def test_a_stray_that_cannot_be_read_is_named(caplog):
    np.save("a.npy", VALUES)
    Path("b.nxs").write_bytes(b"\x89HDF, cut short")
    assert len(open_files([Path()], "images")) == 1
    assert "b.nxs is passed over" in caplog.text


@pytest.mark.parametrize(
    ("content", "words"),
    [("images", "Exchange file is read only as sinograms"), ("k-space", "sinogram.yaml sinograms")],
)
def test_a_file_of_another_content_is_told_its_preset(content, words):
    exchange("a.h5")
    with pytest.raises(InputError, match=words):
        open_files([Path("a.h5")], content)


def test_hdf5_of_no_known_layout_is_not_called_damaged():
    with h5py.File("a.h5", "w") as file:
        file["mine"] = VALUES
    with pytest.raises(InputError, match=r"a\.h5 holds no kspace\. Save"):
        open_files([Path()], "k-space")


def test_a_cached_header_keeps_its_orientation():
    turned = nibabel.Nifti1Image(np.stack([VALUES] * 2), np.diag([4.0, -1, 1, 1]))
    for number in range(100):
        turned.to_filename(f"{number}.nii")
    first, second = (open_files([Path()], "images")[0].header for _ in range(2))
    assert first == second
    assert (second.transpose, second.flips) == (True, (-2,))

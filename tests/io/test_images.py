"""Image files as people have them."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from lightning_vrld import InputError, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.io.npy import Npy
from tests.builders import stored, write_dicom, write_fastmri

CLEAN = np.random.default_rng(0).integers(0, 256, (21, 33)).astype(np.uint8)


def save(path, array):
    with Path(path).open("wb") as file:
        np.save(file, array)


WRITERS = {
    "a b é.PNG": lambda path: Image.fromarray(CLEAN).save(path),
    "rgb.png": lambda path: Image.fromarray(CLEAN).convert("RGB").save(path),
    "palette.png": lambda path: Image.fromarray(CLEAN).convert("P").save(path),
    "16.png": lambda path: Image.fromarray(CLEAN.astype(np.uint16)).save(path),
    "big.TIF": lambda path: tifffile.imwrite(path, CLEAN.astype(">u2"), byteorder=">"),
    "lzw.tiff": lambda path: tifffile.imwrite(path, CLEAN.astype(float), compression="lzw"),
    "f8.NPY": lambda path: save(path, np.asfortranarray(CLEAN.astype(">f8"))),
    "IM0001": lambda path: write_dicom(path, CLEAN),
    "1.2.840.7": lambda path: write_dicom(path, CLEAN, compress=pydicom.uid.RLELossless),
    "inverse.dcm": lambda path: write_dicom(path, 65535 - CLEAN.astype(int), "MONOCHROME1"),
    "signed.dcm": lambda path: write_dicom(
        path, -1 - CLEAN.astype(int), "MONOCHROME1", PixelRepresentation=1
    ),
    "scaled.dcm": lambda path: write_dicom(
        path, 2 * CLEAN.astype(int) + 20, RescaleSlope=0.5, RescaleIntercept=-10
    ),
}


def tasks(path, **options):
    return ScanDataModule("mri", str(path), coils=2, **options).tasks


@pytest.mark.parametrize("name", WRITERS)
def test_each_way_of_saving_gives_the_clean_files_scan(name):
    Path("in/deep er").mkdir(parents=True)
    WRITERS[name](Path("in/deep er") / name)
    Path("in/notes.txt").write_text("a stray")
    Path("in/._x.h5").write_text("a resource fork")
    save("clean.npy", CLEAN)
    ((found,), (clean,)) = tasks("in"), tasks("clean.npy")
    np.testing.assert_array_equal(found.scan().target, CLEAN)
    np.testing.assert_array_equal(found.scan().y, clean.scan().y)


def test_equal_names_in_different_folders_get_their_own_outputs():
    for folder in ("in/x", "in/y"):
        Path(folder).mkdir(parents=True)
        save(f"{folder}/a.npy", CLEAN)
    assert [task.reader.name for task in tasks("in")] == ["x__a", "y__a"]


def test_nifti_in_any_orientation_is_exported_in_its_own(head):
    volume = nibabel.Nifti1Image(np.stack([head()[:, 2:-2]] * 2, -1), np.diag([1.0, 1.0, 4.0, 1.0]))
    turned = volume.as_reoriented([[2, -1], [0, 1], [1, 1]])
    exported = []
    for name, image in (("plain", volume), ("turned", turned)):
        image.to_filename(f"{name}.nii.gz")
        data = (f"--data.path={name}.nii.gz", "--data.image_size=null", "--data.coils=4")
        direct = ("predict", "--config=mri.yaml", "--model.method=direct", "--nifti")
        assert main([*direct, *data, f"--output={name}"]) == 0
        result = nibabel.load(f"{name}/nifti/{name}_reconstruction.nii.gz")
        assert result.shape == image.shape
        np.testing.assert_allclose(result.affine, image.affine)
        exported.append(nibabel.as_closest_canonical(result).get_fdata())
    np.testing.assert_array_equal(*exported)
    assert (
        np.corrcoef(stored("plain")["plain"][0].ravel(), volume.dataobj[..., 0].ravel())[0, 1] > 0.7
    )


def test_the_prior_sees_an_axial_nifti_as_radiologists_do():
    volume = np.zeros((20, 30, 1), np.float32)
    volume[-1, -1] = 1  # NIfTI's axes run to the patient's right, and to the front.
    nibabel.Nifti1Image(volume, np.eye(4)).to_filename("a.nii")
    target = tasks("a.nii", image_size=None)[0].scan().target
    assert (target.shape, target[0, 0]) == ((30, 20), 1)


def test_ambiguous_axes_name_the_option_that_settles_them():
    save("a.npy", np.stack([CLEAN] * 2, -1))
    with pytest.raises(InputError, match=r"--data\.axes"):
        tasks("a.npy")
    np.testing.assert_array_equal(tasks("a.npy", axes="hws")[1].scan().target, CLEAN)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def truncated(path):
    write_fastmri(path, [CLEAN / np.float32(255)])
    Path(path).write_bytes(Path(path).read_bytes()[:5000])


def oversized(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("reconstruction_rss", (1, 10**6, 10**6), "f4", chunks=(1, 64, 64))


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("nan.npy", lambda path: save(path, np.full((20, 20), np.nan)), "NaN"),
        ("pickle.npy", lambda path: save(path, np.array([[Trap()]])), "pickled"),
        ("kspace.npy", lambda path: save(path, CLEAN * 1j), "kspace.yaml"),
        ("cut.h5", truncated, "truncated"),
        ("huge.h5", oversized, "limits"),
        ("empty.png", lambda path: Path(path).touch(), "cannot be read"),
    ],
)
def test_a_bad_file_is_named_before_work_starts(people, refusal, name, write, words):
    write(people / name)
    line = refusal("predict", "--config=mri.yaml", f"--data.path={people}", "--output=out")
    assert name in line
    assert words in line
    assert not Path("out").exists()
    assert not Path("unpickled").exists()


def test_a_large_folder_is_probed_once_and_a_changed_file_again(monkeypatch):
    Path("in").mkdir()
    for number in range(120):
        save(f"in/{number}.npy", CLEAN)
    tasks("in", max_slices=1)
    probed, probe = [], Npy._probe
    monkeypatch.setattr(Npy, "_probe", lambda self: probed.append(self.path) or probe(self))
    save("in/7.npy", CLEAN[:20])
    tasks("in", max_slices=1)
    assert probed == [Path("in/7.npy")]

"""DICOM frames are placed by their tags, and a series becomes one volume."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

from lightning_vrld.cli import main
from lightning_vrld.io.dicom import Dicom
from tests.builders import write_dicom

PICTURE = np.arange(12 * 16).reshape(12, 16)
AXIAL = {
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "PixelSpacing": [1.5, 0.5],
    "SliceThickness": 5,
}


def exported(positions, series=None):
    """Write a file at each position, with its number in its values. Return the exported targets."""
    Path("scan").mkdir()
    for number, position in enumerate(positions):
        tags = {
            "SeriesInstanceUID": f"1.2.{series[number] if series else 0}",
            "InstanceNumber": number,
        }
        write_dicom(
            f"scan/IM{number}",
            PICTURE + 1000 * number,
            ImagePositionPatient=position,
            **AXIAL | tags,
        )
    options = ("--data.path=scan", "--data.image_size=16", "--model.method=direct", "--nifti=true")
    assert main(["predict", "--config=ct.yaml", *options, "--output=out"]) == 0
    paths = sorted(Path("out/nifti").glob("*_reconstruction.nii.gz"))
    return {path.name.rpartition("_")[0]: nibabel.load(path) for path in paths}


def numbers(image):
    return (image.get_fdata().mean((0, 1)) // 1000).tolist()


def test_files_out_of_order_become_one_volume_even_with_a_tilted_gantry():
    images = exported([[-80, -90 + 0.5 * n, -100 + 2 * n] for n in (2, 0, 3, 1)])
    assert list(images) == ["scan"]
    assert numbers(images["scan"]) == [1, 3, 0, 2]
    expected = [[-0.5, 0, 0, 80], [0, -1.5, -0.5, 90], [0, 0, 2, -100], [0, 0, 0, 1]]
    np.testing.assert_allclose(images["scan"].affine, expected)


def test_a_gap_parts_a_volume_and_each_slice_keeps_its_place():
    images = exported([[0, 0, z] for z in (0, 2, 4, 8, 10)])
    assert [numbers(image) for image in images.values()] == [[0, 1, 2], [3, 4]]
    assert [image.affine[2, 2:].tolist() for image in images.values()] == [[2, 0], [2, 8]]


def test_series_stay_apart_and_repeats_are_a_fourth_axis():
    images = exported([[0, 0, z] for z in (0, 3, 0, 3, 0, 3, 9)], [1, 1, 1, 1, 2, 2, 3])
    found = {name: numbers(image) for name, image in images.items()}
    assert found == {"IM6": [6], "scan_IM0": [[0, 2], [1, 3]], "scan_IM4": [4, 5]}


def test_an_enhanced_file_is_placed_where_nibabel_places_it():
    from nibabel.nicom import dicomwrappers

    packed = Path(nibabel.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz"
    Path("a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    (series,) = Dicom(Path("a.dcm")).series((256, 256))
    theirs = np.diag([-1, -1, 1, 1]) @ dicomwrappers.wrapper_from_file("a.dcm").affine
    assert series.slices.shape == (1, 176)
    assert abs(series.affine[0, 0]) == pytest.approx(1, abs=0.01)  # Sagittal.
    np.testing.assert_allclose(series.affine[:, 1:3], theirs[:, :2], atol=1e-4)
    groups = pydicom.dcmread("a.dcm").PerFrameFunctionalGroupsSequence
    for place in (0, 100, 175):
        position = groups[series.slices[0, place]].PlanePositionSequence[0].ImagePositionPatient
        found = series.affine @ [place, 0, 0, 1]
        np.testing.assert_allclose(found[:3] * [-1, -1, 1], position, atol=0.01)

"""MATLAB and HDF5 files, whose arrays have names."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from lightning_vrld import InputError
from lightning_vrld.io.formats import open_files
from tests.builders import coil_kspace
from tests.raw_files import slices_of, tasks_of, write_mat73


def write_mat5(path, variables):
    def cells(value):
        if isinstance(value, dict):
            return {key: cells(part) for key, part in value.items()}
        if not isinstance(value, list):
            return value
        array = np.empty(len(value), object)
        for place, part in enumerate(value):
            array[place] = cells(part)
        return array

    scipy.io.savemat(path, cells(variables), do_compression=True)


@pytest.fixture(params=[write_mat5, write_mat73])
def write(request):
    def written(**variables):
        request.param("a.mat", variables)
        return "a.mat"

    return written


@pytest.fixture
def kspace(head):
    return coil_kspace(head(32), 4, (40, 32))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)], ids=["coils first", "coils last"])
@pytest.mark.parametrize("name", ["k", "raw"])
def test_the_only_kspace_is_found_inside_structs_and_cells(write, kspace, order, name):
    inside = {name: kspace.transpose(order), "te": 0.003, "mask": np.ones((40, 32))}
    (found,) = slices_of(write(scan={"parts": [np.eye(3), inside]}, sens=kspace.conj()))
    np.testing.assert_array_equal(found.values, kspace)
    assert found.assumed[0] == f"the array scan.parts.2.{name} was read"


def test_doubt_lists_the_candidates_and_the_key_settles_it(write, kspace):
    path = write(full=kspace, scan={"under": 2 * kspace}, mask=np.ones((40, 32)))
    listed = r"'full' \(4, 40, 32\), 'scan\.under' \(4, 40, 32\)\.$"
    with pytest.raises(InputError, match=rf"a\.mat.*--data\.key.*{listed}"):
        slices_of(path)
    for key in ("scan.under", "scan/under", "under"):
        np.testing.assert_array_equal(slices_of(path, key=key)[0].values, 2 * kspace)
    with pytest.raises(InputError, match=r"data\.key is ful, but a\.mat.*'full'"):
        slices_of(path, key="ful")


def test_the_coordinates_of_a_grid_are_no_trajectory(write, kspace):
    kx, ky = np.meshgrid(np.arange(32.0) - 16, np.arange(40.0) - 20)
    np.testing.assert_array_equal(slices_of(write(data=kspace, kx=kx, ky=ky))[0].values, kspace)


def test_slices_need_their_axes_named(write, kspace):
    path = write(data=np.stack([kspace, 2 * kspace]).transpose(2, 3, 1, 0))
    with pytest.raises(InputError, match=r"\(40, 32, 4, 2\).*--data\.axes"):
        slices_of(path)
    np.testing.assert_array_equal(slices_of(path, axes="hwcs")[1].values, 2 * kspace)


def test_a_file_with_no_kspace_is_passed_over_in_a_folder_only(write, kspace):
    np.save("b.npy", kspace)
    write(mask=np.ones((40, 32)))
    assert [task.reader.name for task in tasks_of(".")] == ["b"]
    with pytest.raises(InputError, match=r"a\.mat holds no complex array.*'mask'"):
        tasks_of("a.mat")


def test_the_key_names_a_sinogram_too(write):
    path = write(first=np.ones((20, 24)), second=np.eye(20, 24))
    with pytest.raises(InputError, match=r"--data\.key.*'first'.*'second'"):
        open_files([Path(path)], "sinograms")
    (reader,) = open_files([Path(path)], "sinograms", key="second")
    np.testing.assert_array_equal(reader.read(0).values, np.eye(20, 24))


@pytest.mark.parametrize(("content", "factor"), [("k-space", 1j), ("images", 1), ("sinograms", 1)])
def test_the_key_overrides_an_hdf5_files_layout(content, factor):
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["mine/own"] = np.ones((1, 20, 24), "c8"), factor * np.eye(20, 24)
    found = open_files([Path("a.h5")], content, key="/mine/own")[0].read(0)
    np.testing.assert_array_equal(
        np.squeeze(getattr(found, "values", found)), factor * np.eye(20, 24)
    )


def test_an_array_past_the_limits_is_refused_unread():
    write_mat73("a.mat", {})
    with h5py.File("a.mat", "a") as file:
        file.create_dataset("data", (10**6, 10**6), [("real", "f8"), ("imag", "f8")], chunks=(9, 9))
    with pytest.raises(InputError, match="limits"):
        tasks_of("a.mat")

"""Bare sinograms: NumPy, TIFF and MATLAB files."""

from abc import abstractmethod
from typing import Any

import h5py
import numpy as np
import scipy.io
import tifffile

from lightning_vrld.data.axes import arrange, open_npy
from lightning_vrld.data.sinograms.record import SinogramSlice
from lightning_vrld.data.volume import MAX_VALUES, Array, Header, Volume
from lightning_vrld.errors import require


class _BareSinogram(Volume[SinogramSlice]):
    """An array of shape (views, detectors) or (slices, views, detectors)."""

    @abstractmethod
    def _load(self) -> tuple[Array, dict[str, Any]]:
        """Return the array, and the fields of `SinogramSlice` that the file gives."""

    def _stack(self) -> tuple[Array, dict[str, Any]]:
        array, geometry = self._load()
        require(
            not np.iscomplexobj(array),
            f"{self.path} is complex, but a sinogram is real. For k-space, use kspace.yaml.",
        )
        return arrange(array, self.axes, "svd", self.path), geometry

    def _probe(self) -> Header:
        slices, *shape = self._stack()[0].shape
        return Header(slices, tuple(shape))

    def _read(self, index: int) -> SinogramSlice:
        stack, geometry = self._stack()
        return SinogramSlice(self.finite(stack[index]), **geometry)

    def _require_small(self, values: int) -> None:
        require(
            values <= MAX_VALUES,
            f"{self.path} holds {values} values, past the limit of {MAX_VALUES} for a format that "
            "is read whole. Save it as .npy, which is read a slice at a time.",
        )


class NumpySinogram(_BareSinogram):
    """A `.npy` file."""

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return open_npy(self.path), {}


class TiffSinogram(_BareSinogram):
    """A TIFF file."""

    def _load(self) -> tuple[Array, dict[str, Any]]:
        with tifffile.TiffFile(self.path) as tiff:
            self._require_small(tiff.series[0].size)
            return tiff.series[0].asarray(), {}


class MatlabSinogram(_BareSinogram):
    """A `.mat` file with one matrix, one named `sinogram`, or the Helsinki toolbox's struct."""

    def _load(self) -> tuple[Array, dict[str, Any]]:
        if h5py.is_hdf5(self.path):  # MATLAB 7.3
            with h5py.File(self.path, "r") as file:
                variables = self._from_hdf5(file)
        else:
            sizes = [int(np.prod(shape)) for _, shape, _ in scipy.io.whosmat(self.path)]
            self._require_small(max(self.path.stat().st_size // 8, *sizes))
            variables = scipy.io.loadmat(self.path, simplify_cells=True)
        structs = [v for v in (variables, *variables.values()) if isinstance(v, dict)]
        for struct in structs:
            if "sinogram" in struct:
                return struct["sinogram"], _helsinki_geometry(struct.get("parameters", struct))
        matrices = [name for name, value in variables.items() if np.ndim(value) >= 2]
        require(len(matrices) == 1, f"{self.path} holds matrices {matrices}. Name one `sinogram`.")
        return variables[matrices[0]], {}

    def _from_hdf5(self, group: h5py.Group) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        for name, item in group.items():
            if isinstance(item, h5py.Group) and not name.startswith("#"):
                variables[name] = self._from_hdf5(item)
            elif isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
                self._require_small(item.size)
                variables[name] = np.squeeze(item[()]).T  # MATLAB stores columns first.
        return variables


def _helsinki_geometry(parameters: dict[str, Any]) -> dict[str, Any]:
    names = {
        "distanceSourceOrigin": "source_origin",
        "distanceSourceDetector": "source_detector",
        "pixelSize": "detector_pixel",
        "pixelSizePost": "detector_pixel",  # After binning, so it wins.
    }
    geometry: dict[str, Any] = {
        ours: float(parameters[k]) for k, ours in names.items() if k in parameters
    }
    if "angles" in parameters:
        geometry["angles"] = np.ravel(parameters["angles"]).astype(float)
    return geometry

"""MATLAB's `.mat` files, of version 7.3 or earlier."""

from typing import Any

import h5py
import numpy as np
import scipy.io

from lightning_vrld.errors import require
from lightning_vrld.readers.arrays import BareArray
from lightning_vrld.readers.reader import Array


class Matlab(BareArray):
    """A file with one matrix, one named `sinogram`, or the Helsinki toolbox's struct."""

    format, holds, suffixes = "MATLAB", ("sinograms",), (".mat",)
    signatures = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")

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

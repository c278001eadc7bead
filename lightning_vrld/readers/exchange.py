"""Data Exchange HDF5, as synchrotrons and TomoPy write it."""

import h5py
import numpy as np

from lightning_vrld.readers.hdf5 import Hdf5
from lightning_vrld.readers.reader import Array, Header
from lightning_vrld.readers.slices import SinogramSlice, line_integrals, transmission


class DataExchange(Hdf5[SinogramSlice]):
    """Parallel-beam counts in `exchange/data`, with dark and white fields. A row is a slice."""

    format, holds, dataset = "Data Exchange", ("sinograms",), "exchange/data"

    def _probe(self) -> Header:
        with h5py.File(self.path, "r") as file:
            data = self._data(file)
            first, second, detectors = data.shape
            slices, views = (first, second) if _rows_first(data) else (second, first)
            return Header(slices, (views, detectors))

    def _read(self, index: int) -> SinogramSlice:
        with h5py.File(self.path, "r") as file:
            group = file["exchange"]

            def row(name: str) -> Array:
                data = group[name]
                values = data[index] if data.ndim == 2 or _rows_first(data) else data[:, index]
                return self.finite(values).reshape(-1, data.shape[-1])

            values, angles = row("data"), _degrees(group["theta"]) if "theta" in group else None
            if "data_white" not in group:  # Already corrected, or described by data.sinogram.
                return SinogramSlice(values, None, angles)
            dark = row("data_dark").mean(0) if "data_dark" in group else 0.0
            share, counts = transmission(values, dark, row("data_white").mean(0))
        return SinogramSlice(line_integrals(share), counts, angles)


def _text(value: object) -> str:
    return (value.decode() if isinstance(value, bytes) else str(value)).lower()


def _rows_first(data: h5py.Dataset) -> bool:
    return _text(data.attrs.get("axes", "")).startswith("y")


def _degrees(theta: h5py.Dataset) -> Array:
    angles, units = np.ravel(theta).astype(float), _text(theta.attrs.get("units", ""))
    # No scan spans under 6.3 degrees, so with no units such angles are radians.
    radians = units.startswith("rad") or (not units and np.ptp(angles) < 6.3)
    return np.degrees(angles) if radians else angles

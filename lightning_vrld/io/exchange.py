"""Data Exchange HDF5, as synchrotrons and TomoPy write it."""

from typing import Any

import h5py
import numpy as np

from lightning_vrld.core.slices import Array, Field, SinogramSlice
from lightning_vrld.io.geometry import angles_in, as_text, millimetres
from lightning_vrld.io.hdf5 import Hdf5, is_real, open_hdf5
from lightning_vrld.io.reader import Header
from lightning_vrld.io.volumes import DetectorStack

_PIXEL_SIZES = (
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/objective/resolution",
)
"""Where beamlines put the width of an element as seen at the sample."""
_FLAT_EXPOSURES = (
    "measurement/instrument/detector/exposure_time_flat",
    "measurement/instrument/detector/brightfield_exposure_time",
    "process/acquisition/flat_fields/flat_exposure_time",
    "process/acquisition/flat_fields/flat_field_exposure",
)


class DataExchange(Hdf5[SinogramSlice], DetectorStack):
    """Parallel-beam counts in `exchange/data`, with dark and white fields."""

    format, dataset = "Data Exchange", "exchange/data"

    def _probe(self) -> Header:
        with open_hdf5(self.path) as file:
            data = self._data(file)
            first, second, detectors = data.shape
            slices, views = (first, second) if _rows_first(data) else (second, first)
            return Header(slices, (views, detectors))

    def _read(self, index: int) -> SinogramSlice:
        # With no cache, a row of an uncompressed chunk is read by itself.
        with open_hdf5(self.path, rdcc_nbytes=0) as file:
            group = file["exchange"]

            def row(name: str) -> Array:
                data = group[name]
                if data.ndim == 2:
                    return self.native(data[index])[None]
                # Fields often lack the attribute that the views have.
                like_views = _rows_first(group["data"]) and len(data) == self.header.slices
                is_first = _rows_first(data) if "axes" in data.attrs else like_views
                return self._hdf5_row(data, index, 0 if is_first else 1)

            def field(kind: str, name: str) -> Field | None:
                # Where none was taken, beamlines store a frame of zeros or ones, and a level.
                frames = self.native(row(name)) if name in group else np.zeros(1)
                if frames.any() and not (kind == "flat" and (frames == 1).all()):
                    return Field(frames)
                level = _number(file, f"process/acquisition/{kind}_fields/{kind}_field_value")
                return Field.even(level) if level else None

            known, views = _pixel_size(file), row("data")
            if "theta" in group:
                known |= angles_in(group["theta"], group["theta"].attrs.get("units"))
            flats, darks = field("flat", "data_white"), field("dark", "data_dark")
            if flats and flats.frames.size > 1 and (exposures := _exposures(file)):
                known["seconds"] = np.full(len(views), exposures[0])
                flats = Field(flats.frames, np.full(len(flats.frames), exposures[1]))
            return self._slice(views, flats=flats, darks=darks, **known)


def _rows_first(data: h5py.Dataset) -> bool:
    return as_text(data.attrs.get("axes", "")).startswith("y")


def _number(file: h5py.File, name: str) -> float | None:
    """Return a stored number, if it is above zero."""
    item = file.get(name)
    value = float(item[...].item()) if is_real(item) and item.size == 1 else 0
    return value if 0 < value < np.inf else None


def _pixel_size(file: h5py.File) -> dict[str, Any]:
    """The unit of length stays an element, so the size only places the image."""
    for name in _PIXEL_SIZES:
        if size := _number(file, name):
            width = size * (millimetres(file[name].attrs.get("units")) or 0)
            if 0 < width < 1e3:
                return {"millimetres": width}
    return {}


def _exposures(file: h5py.File) -> tuple[float, float] | None:
    """Return the exposure times of a view and of a flat, if the flats had one of their own."""
    switch = file.get("process/acquisition/flat_fields/different_flat_exposure")
    if isinstance(switch, h5py.Dataset) and as_text(switch[()]) == "same":
        return None
    of_views = _number(file, "measurement/instrument/detector/exposure_time")
    of_flats = next(filter(None, (_number(file, name) for name in _FLAT_EXPOSURES)), None)
    return (of_views, of_flats) if of_views and of_flats else None

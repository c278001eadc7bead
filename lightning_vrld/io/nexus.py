"""NeXus: NXtomo as beamlines write it, and other entries that hold frames, such as NXstxm."""

from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lightning_vrld.core.slices import MAX_SLICES, Array, Field, SinogramSlice, beam
from lightning_vrld.errors import require
from lightning_vrld.io.hdf5 import Hdf5, open_hdf5
from lightning_vrld.io.nexus_tree import (
    DARK,
    FLAT,
    VIEW,
    Places,
    exposures,
    find_scan,
    image_keys,
    linked_files,
    nx_class,
)
from lightning_vrld.io.reader import Header, StrayFile
from lightning_vrld.io.stack import Stack
from lightning_vrld.io.units import angles_in, millimetres


class Nexus(Stack):
    """Frames that `image_key` sorts into views, flats and darks. Lengths become millimetres."""

    format, signatures, suffixes = "NeXus", Hdf5.signatures, (".nxs", ".nx")
    has_companions = takes_key = True

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for an entry. One in another file is not opened yet, so the suffix speaks for it."""
        if not super().recognises(path, head):
            return False
        with open_hdf5(path) as file:
            entries = (n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink))
            return path.suffix in cls.suffixes or any(
                nx_class(file[n]) == "nxentry" for n in entries
            )

    @staticmethod
    def linked(path: Path) -> set[Path]:
        """List the other files that hold parts of this one."""
        with open_hdf5(path) as file:
            return linked_files(file)

    @cached_property
    def _described(self) -> tuple[Places, Array, dict[str, Any]]:
        """Where the frames are, the key of each, and the fields that all slices share."""
        with open_hdf5(self.path) as file:
            places = find_scan(file, self.path, self.key)
            count = len(file[places.frames])
            require(count <= MAX_SLICES, f"{self.path} has over {MAX_SLICES} frames. Split it.")
            keys = image_keys(file, places.keys) if places.keys else np.full(count, VIEW)
            known = _lengths(file, places)
            if places.angles and (angles := file[places.angles]).size <= MAX_SLICES:
                values = angles[()][keys == VIEW] if angles.shape == keys.shape else angles[()]
                known |= angles_in(values, angles.attrs.get("units"))
                if not places.angles.endswith("/rotation_angle"):
                    known["assumed"] += (f"the angles are from {places.angles}",)
        return places, keys, known

    def _probe(self) -> Header:
        places, keys, _ = self._described
        if VIEW not in keys:
            raise StrayFile(f"{self.path} holds flats or darks, but no views. Give the scan.")
        with open_hdf5(self.path) as file:
            _, *rows, detectors = file[places.frames].shape
        return Header(rows[0] if rows else 1, (int(np.sum(keys == VIEW)), detectors))

    def _read(self, index: int) -> SinogramSlice:
        places, keys, known = self._described
        with open_hdf5(self.path, rdcc_nbytes=0) as file:
            data = file[places.frames]
            row = data[()] if data.ndim == 2 else self._hdf5_row(data, index)
            seconds = exposures(file, places.detector, len(keys))
        frames = Field(self.native(row), seconds, np.cumsum(keys == VIEW))
        flats, darks = (frames.only(keys == key) if key in keys else None for key in (FLAT, DARK))
        views = frames.only(keys == VIEW)
        return self._slice(views.frames, flats=flats, darks=darks, seconds=views.seconds, **known)


def _lengths(file: h5py.File, places: Places) -> dict[str, Any]:
    """Read the size of an element and, if the source is near enough to matter, the distances."""
    doubts: dict[str, None] = {}

    def length(name: str, scanned: bool = False) -> float | None:
        item = file.get(name)
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "fiu":
            return None
        if not 1 + scanned <= (item.size or 0) <= MAX_SLICES or (scanned and item.size != width):
            return None
        values = np.ravel(item[()]).astype(float)
        value = abs(float(np.median(np.diff(values) if scanned else values)))
        if not 0 < value < np.inf:
            return None
        if not (unit := millimetres(item.attrs.get("units", item.attrs.get("unit")))):
            doubts["lengths with no unit were taken for millimetres"] = None
        return value * (unit or 1)

    width, beside = file[places.frames].shape[-1], places.frames.rpartition("/")[0]
    near = length(f"{places.entry}/instrument/source/distance")
    far = near and near + (length(f"{places.detector}/distance") or 0)
    magnification = far / near if near and far else 1

    def pixel(axis: str) -> float | None:
        # The size at the sample wins, as it allows for any optics before the camera.
        seen = length(f"{places.entry}/sample/{axis}_pixel_size")
        seen = seen or length(f"{places.detector}/{axis}_magnified_pixel_size")
        return seen * magnification if seen else length(f"{places.detector}/{axis}_pixel_size")

    if not (element := pixel("x") or length(f"{beside}/x", scanned=True)):
        return {"assumed": ()}
    known = beam(element, width, near, far) if near and far else {"detector_pixel": element}
    height = pixel("y")
    height = height and height * known["detector_pixel"] / element
    return known | {"row_height": height, "assumed": tuple(doubts)}

"""ISMRMRD's HDF5 files of acquisitions."""

import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np

from lightning_vrld.errors import require
from lightning_vrld.readers.hdf5 import Hdf5, open_hdf5
from lightning_vrld.readers.mrd_header import numbers, text
from lightning_vrld.readers.raw.base import RawReader
from lightning_vrld.readers.raw.readouts import (
    TABLE,
    Encoding,
    Readouts,
    left_out,
    most_common,
    set_roles,
)
from lightning_vrld.readers.reader import Array

_NOT_IMAGING = (
    *("NAVIGATION_DATA", "PHASECORR_DATA", "HPFEEDBACK_DATA", "DUMMYSCAN_DATA", "RTFEEDBACK_DATA"),
    *("SURFACECOILCORRECTIONSCAN_DATA", "PHASE_STABILIZATION_REFERENCE", "PHASE_STABILIZATION"),
)
_COUNTERS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"} | {
    name: name for name in ("slice", "average", "contrast", "phase", "repetition", "set")
}
_FIELDS = {
    "coils": "active_channels",
    "samples": "number_of_samples",
    "centre": "center_sample",
    "before": "discard_pre",
    "after": "discard_post",
    "dwell": "sample_time_us",
}
_POSE = ("position", "read_dir", "phase_dir", "slice_dir")


@cache
def _library() -> Any:
    with warnings.catch_warnings():  # Importing it turns on every warning of the process.
        import ismrmrd.file
    return ismrmrd


class Ismrmrd(RawReader):
    """A group with an `xml` header and `data`. Where there are several, `key` names one."""

    format, signatures, suffixes = "ISMRMRD", Hdf5.signatures, (".mrd",)

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for such a group."""
        if not super().recognises(path, head):
            return False
        with open_hdf5(path) as file:
            return bool(_groups(file))

    def _group(self, file: h5py.File) -> h5py.Group:
        groups = [name for name in _groups(file) if "data" in file[name]]
        require(groups, f"{self.path} holds no ISMRMRD acquisitions. Give the raw data's file.")
        chosen = [name for name in groups if not self.key or name == self.key.strip("/")]
        choice = ", ".join(map(repr, groups))
        require(len(chosen) == 1, f"{self.path} holds the groups {choice}. Set --data.key to one.")
        return file[chosen[0]]

    def _index(self) -> Readouts:
        with open_hdf5(self.path) as file:
            group, poses = self._group(file), {}
            header, data = fromstring(np.ravel(group["xml"][()])[0]), group["data"]
            require(
                0 < data.size < self.path.stat().st_size // 16,
                f"{self.path} has no acquisitions, or lists more than it can hold. Copy it again.",
            )
            table, spaces = np.zeros(data.size, TABLE), np.zeros(data.size, np.uint16)
            for start, records in _pieces(data, np.arange(data.size)):
                heads, rows = records["head"], table[start : start + len(records)]
                self._describe(heads, rows)
                spaces[start : start + len(rows)] = heads["encoding_space_ref"]
                for head in heads[rows["image"]]:
                    if (number := int(head["idx"]["slice"])) not in poses:
                        poses[number] = np.nan_to_num(np.array([head[n] for n in _POSE], float))
        table["place"] = np.arange(len(table))
        main = most_common(spaces[table["image"]]) if table["image"].any() else 0
        table["image"] &= spaces == main
        encoding = self._encoding(header, main)
        for space in np.unique(spaces[table["calibration"]]):  # Maps need the image's field.
            if not np.allclose(
                self._encoding(header, space).field[:2], encoding.field[:2], rtol=0.02
            ):
                table["calibration"] &= spaces != space
        return Readouts(table, encoding, poses, left_out(table))

    def _describe(self, heads: Array, rows: Array) -> None:
        """Fill rows of the table from acquisitions' headers."""

        def flagged(*names: str) -> Array:
            bits = sum(1 << (getattr(_library(), f"ACQ_{name}") - 1) for name in names)
            found: Array = heads["flags"] & np.uint64(bits) != 0
            return found

        require(
            not flagged(*(f"COMPRESSION{number}" for number in range(1, 5))).any(),
            f"{self.path} holds compressed acquisitions. Convert it again without compression.",
        )
        set_roles(
            rows,
            noise=flagged("IS_NOISE_MEASUREMENT"),
            other=flagged(*(f"IS_{name}" for name in _NOT_IMAGING)),
            calibration=flagged("IS_PARALLEL_CALIBRATION"),
            both=flagged("IS_PARALLEL_CALIBRATION_AND_IMAGING"),
        )
        rows["reversed"] = flagged("IS_REVERSE")
        for ours, theirs in _COUNTERS.items():
            rows[ours] = heads["idx"][theirs]
        for ours, theirs in _FIELDS.items():
            rows[ours] = heads[theirs]
        # Converters from Siemens files keep the centre of k-space in the later ones.
        rows["user"] = heads["idx"]["user"][:, :5] @ 64 ** np.arange(5)

    def _encoding(self, header: Element, space: int) -> Encoding:
        encodings = header.findall("{*}encoding")
        require(encodings, f"{self.path} has a header with no encoding. Convert it again.")
        encoding = encodings[min(space, len(encodings) - 1)]

        def number(group: str, name: str, element: Element = encoding) -> float:
            (found,) = numbers(element, group, name) or (0.0,)
            return found if 0 < found < 1e6 else 0.0

        sizes = (
            tuple(number(f"{space}Space/{size}", axis) for axis in "xyz")
            for space in ("encoded", "recon")
            for size in ("matrixSize", "fieldOfView_mm")
        )
        matrix, field, image_matrix, image_field = sizes
        bands = [number("parallelImaging/multiband", "multiband_factor")] + [
            float(text(parameter, "value") or 0)
            for parameter in header.iterfind("{*}userParameters/{*}userParameterLong")
            if text(parameter, "name").lower().replace("_", "") == "multibandfactor"
        ]
        modes = {"embedded": False, "interleaved": False, "separate": True, "external": True}
        system = "acquisitionSystemInformation"
        return Encoding(
            matrix,
            field,
            image_matrix,
            image_field,
            tuple(number(f"encodingLimits/kspace_encoding_step_{n}", "center") for n in (1, 2)),
            trajectory=_known(text(encoding, "trajectory").lower()),
            bands=int(max(bands)),
            separate=modes.get(text(encoding, "parallelImaging/calibrationMode")),
            sign=-1 if "siemens" in text(header, f"{system}/systemVendor").lower() else 1,
            noise_bandwidth=number(system, "relativeReceiverNoiseBandwidth", header) or 1.0,
        )

    def _fetch(self, places: Array) -> Iterator[tuple[Array, Array]]:
        decode, order = _library().file.Acquisitions.from_numpy, np.argsort(places)
        with open_hdf5(self.path) as file:
            pieces = _pieces(self._group(file)["data"], places[order])
            records = [record for _, piece in pieces for record in piece]
        for place in np.argsort(order):
            acquisition = decode(records[place])
            yield acquisition.data, acquisition.traj


def _groups(file: h5py.File) -> list[str]:
    return [name for name in file if isinstance(file.get(name), h5py.Group) and "xml" in file[name]]


def _pieces(data: h5py.Dataset, places: Array) -> Iterator[tuple[int, Array]]:
    """Read whole records, a few at a time. Asked for their headers alone, HDF5 leaks the rest."""
    for start in range(0, len(places), 128):
        some = places[start : start + 128].astype(int)
        yield start, data[some[0] : some[-1] + 1] if np.ptp(some) < len(some) else data[some]


def _known(trajectory: str) -> str:
    """Return a name that is fit for a message."""
    names = ("cartesian", "epi", "radial", "goldenangle", "spiral")
    return trajectory if trajectory in names else "non-Cartesian" if trajectory else names[0]

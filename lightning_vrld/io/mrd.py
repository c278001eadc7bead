"""ISMRMRD's HDF5 files of acquisitions, and its XML header, which fastMRI's files hold too.

The `ismrmrd` package's own parser refuses a header that strays from its schema, as many do, and
its messages quote values, which may be the patient's. So only the fields in use are looked up.
"""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import h5py
import numpy as np

from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.io.hdf5 import Hdf5, open_hdf5
from lightning_vrld.io.raw import RawReader
from lightning_vrld.io.raw.readouts import (
    FRAMES,
    TABLE,
    Encoding,
    Readouts,
    keys_of,
    left_out,
    most_common,
    set_discards,
    set_roles,
    uncorrected,
)

_NOT_IMAGING = (
    *("NAVIGATION_DATA", "PHASECORR_DATA", "HPFEEDBACK_DATA", "DUMMYSCAN_DATA", "RTFEEDBACK_DATA"),
    *("PHASE_STABILIZATION_REFERENCE", "PHASE_STABILIZATION"),
)
_CORRECTION = "IS_SURFACECOILCORRECTIONSCAN_DATA"
_EMPTY = "holds no ISMRMRD acquisitions. Give the raw data's file."
_COUNTERS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"} | {
    name: name for name in ("slice", "average", "contrast", "phase", "repetition", "set")
}
_FIELDS = {"samples": "number_of_samples", "centre": "center_sample", "dwell": "sample_time_us"}
_TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral")
"""Any other name is not fit for a message."""
_POSE = ("position", "read_dir", "phase_dir", "slice_dir")


class Ismrmrd(Hdf5[KspaceSlice | NonCartesianSlice], RawReader):
    """A group with an `xml` header and `data`. Where there are several, `key` names one."""

    format, suffixes = "ISMRMRD", (".mrd",)

    @classmethod
    def _has_layout(cls, file: h5py.File) -> bool:
        return bool(_groups(file))

    def _group(self, file: h5py.File) -> h5py.Group:
        groups = [name for name in _groups(file) if "data" in file[name]]
        require(groups, f"{self.path} {_EMPTY}")
        chosen = [name for name in groups if not self.key or name == self.key.strip("/")]
        choice = ", ".join(map(repr, groups))
        require(len(chosen) == 1, f"{self.path} holds the groups {choice}. Set --data.key to one.")
        return file[chosen[0]]

    def _index(self) -> Readouts:
        with open_hdf5(self.path) as file:
            group, poses = self._group(file), {}
            header, data = parse_xml(group.get("xml")), group["data"]
            require(data.size, f"{self.path} {_EMPTY}")
            if data.size >= self.path.stat().st_size // 16:
                raise ValueError("it lists more acquisitions than it can hold")
            table, spaces = np.zeros(data.size, TABLE), np.zeros(data.size, np.uint16)
            centres = np.zeros((data.size, 2), np.uint16)
            for start, records in _pieces(data, np.arange(data.size)):
                heads, piece = records["head"], slice(start, start + len(records))
                self._describe(records, table[piece])
                spaces[piece] = heads["encoding_space_ref"]
                centres[piece] = heads["idx"]["user"][:, 5:7]
                for head in heads[table[piece]["image"]]:
                    place = int(head["idx"]["slice"]), int(head["flags"]) & _bits(_CORRECTION) > 0
                    if place not in poses:
                        poses[place] = np.nan_to_num(np.array([head[n] for n in _POSE], float))
        table["place"] = np.arange(len(table))
        table["image"] &= ~_is_prescan(table)
        main = most_common(spaces[table["image"]]) if table["image"].any() else 0
        table["image"] &= spaces == main
        encoding = _encoding(header, main, centres[table["image"]])
        for space in np.unique(spaces[table["calibration"]]):  # Maps need the image's field.
            field = _encoding(header, space, centres[:0]).field
            if not np.allclose(field[:2], encoding.field[:2], rtol=0.02):
                table["calibration"] &= spaces != space
        assumed = (*left_out(table), *uncorrected(table))
        if not any(encoding.matrix):
            assumed += ("the header gives no matrix, so the readouts alone gave the image's size",)
        # A prescan may lie elsewhere, so a readout without its flag is asked first.
        by_slice = {n: poses.get((n, False), pose) for (n, _), pose in poses.items()}
        return Readouts(table, encoding, by_slice, assumed)

    def _describe(self, records: Array, rows: Array) -> None:
        """Fill rows of the table from acquisitions."""
        heads = records["head"]

        def flagged(*names: str) -> Array:
            found: Array = heads["flags"] & np.uint64(_bits(*names)) != 0
            return found

        require(
            not flagged(*(f"COMPRESSION{number}" for number in range(1, 5))).any(),
            f"{self.path} holds compressed acquisitions. Convert it again without compression.",
        )
        for ours, theirs in _FIELDS.items():
            rows[ours] = heads[theirs]
        set_discards(rows, heads["discard_pre"], heads["discard_post"])
        # Writers that fill in the header by hand often leave `active_channels` as it was.
        floats = np.array([len(values) for values in records["data"]])
        rows["coils"], rest = np.divmod(floats, 2 * rows["samples"].clip(1))
        if rest.any() or floats[rows["samples"] == 0].any():
            raise ValueError("an acquisition does not hold the number of samples that it states")
        set_roles(
            rows,
            noise=flagged("IS_NOISE_MEASUREMENT") & (floats > 0),
            other=flagged(*(f"IS_{name}" for name in _NOT_IMAGING)) | (floats == 0),
            calibration=flagged("IS_PARALLEL_CALIBRATION"),
            both=flagged("IS_PARALLEL_CALIBRATION_AND_IMAGING"),
        )
        rows["reversed"], rows["rescaled"] = flagged("IS_REVERSE"), flagged(_CORRECTION)
        for ours, theirs in _COUNTERS.items():
            rows[ours] = heads["idx"][theirs]
        # Converters from Siemens files keep the centre of k-space in the later ones.
        rows["user"] = heads["idx"]["user"][:, :5] @ 64 ** np.arange(5)

    def _fetch(self, places: Array) -> Iterator[tuple[Array, Array]]:
        order = np.argsort(places)
        with open_hdf5(self.path) as file:
            pieces = _pieces(self._group(file)["data"], places[order])
            records = [record for _, piece in pieces for record in piece]
        for place in np.argsort(order):
            record = records[place]
            samples, positions = int(record["head"]["number_of_samples"]), record["traj"]
            values = np.asarray(record["data"], np.float32).view(np.complex64)
            whole = len(positions) if len(positions) % samples == 0 else 0
            yield values.reshape(-1, samples), positions[:whole].reshape(samples, whole // samples)


def _groups(file: h5py.File) -> list[str]:
    """List the groups that have a header, or acquisitions that lack theirs."""

    def is_ismrmrd(group: h5py.Group) -> bool:
        data = group.get("data")
        fields = data.dtype.names if isinstance(data, h5py.Dataset) else None
        return "xml" in group or "head" in (fields or ())

    groups = {name: file.get(name) for name in file}
    return [n for n, group in groups.items() if isinstance(group, h5py.Group) and is_ismrmrd(group)]


def _pieces(data: h5py.Dataset, places: Array) -> Iterator[tuple[int, Array]]:
    """Read whole records, a few at a time. Asked for their headers alone, HDF5 leaks the rest."""
    for start in range(0, len(places), 128):
        some = places[start : start + 128].astype(int)
        yield start, data[some[0] : some[-1] + 1] if np.ptp(some) < len(some) else data[some]


def _bits(*flags: str) -> int:
    return sum(1 << (getattr(_library(), f"ACQ_{name}") - 1) for name in flags)


@cache
def _library() -> Any:
    with warnings.catch_warnings():  # Importing it turns on every warning of the process.
        import ismrmrd
    return ismrmrd


def _is_prescan(table: Array) -> Array:
    """Mark the `rescaled` imaging readouts that fit no image, or that measure its lines again.

    ISMRMRD means the flag for a surface-coil correction scan, but the Siemens converter sets it on
    any readout that was received at another gain, such as the strong lines of a spin echo.
    """
    flagged, plain = table["image"] & table["rescaled"], table["image"] & ~table["rescaled"]
    if not flagged.any():
        return flagged
    sizes = keys_of(table, ["coils", "samples"])
    usual = most_common(sizes[plain]) if plain.any() else sizes[flagged][-1]
    kept = flagged & (sizes == usual)
    cells = keys_of(table, ["slice", *FRAMES, "user", "average", "partition", "line"])
    seen = set(cells[plain].tolist())
    if len(seen) == plain.sum():  # Otherwise the counters do not tell readouts apart.
        for sweep in reversed(_sweeps(table, np.flatnonzero(kept))):
            if seen.isdisjoint(cells[sweep].tolist()):
                seen.update(cells[sweep].tolist())
            else:
                kept[sweep] = False
    if plain.any():  # A prescan may have counters of its own, but has fewer lines than an image.
        images = keys_of(table, ["slice", *FRAMES])
        counts = np.bincount(images, plain | kept)
        kept &= counts[images] > 0.75 * counts[images[plain]].min()
    prescan: Array = flagged & ~kept
    return prescan


def _sweeps(table: Array, rows: Array) -> list[Array]:
    """Split rows into unbroken runs that pass through k-space once."""
    restarts = (np.diff(table["line"][rows]) < 0) & (np.diff(table["partition"][rows]) <= 0)
    return np.split(rows, np.flatnonzero(restarts | (np.diff(rows) > 1)) + 1)


def _encoding(header: Element | None, space: int, centres: Array) -> Encoding:
    """Read an encoding space. `centres` is the imaging readouts' `user[5]` and `user[6]` (n, 2)."""
    encodings = [] if header is None else header.findall("{*}encoding")
    encoding = encodings[min(space, len(encodings) - 1)] if encodings else None
    matrix, field, image_matrix, image_field = (
        tuple(xml_number(encoding, f"{kind}Space/{size}/{axis}") for axis in "xyz")
        for kind in ("encoded", "recon")
        for size in ("matrixSize", "fieldOfView_mm")
    )
    parameters = () if header is None else header.iterfind("{*}userParameters/{*}userParameterLong")
    bands = [xml_number(encoding, "parallelImaging/multiband/multiband_factor")] + [
        xml_number(parameter, "value")
        for parameter in parameters
        if _xml_text(parameter, "name").lower().replace("_", "") == "multibandfactor"
    ]
    system = "acquisitionSystemInformation"
    is_siemens = "siemens" in _xml_text(header, f"{system}/systemVendor").lower()
    centre = [
        xml_number(encoding, f"encodingLimits/kspace_encoding_step_{n}/center") for n in (1, 2)
    ]
    if is_siemens and len(centres):
        # The converter's header has half the line count, even where early lines were skipped.
        centre = [most_common(centres[:, axis]) or centre[axis] for axis in (0, 1)]
    trajectory = _xml_text(encoding, "trajectory").lower() or "cartesian"
    modes = {"embedded": False, "interleaved": False, "separate": True, "external": True}
    return Encoding(
        matrix,
        field,
        image_matrix,
        image_field,
        tuple(centre),
        trajectory=trajectory if trajectory in _TRAJECTORIES else "non-Cartesian",
        bands=int(max(bands)),
        separate=modes.get(_xml_text(encoding, "parallelImaging/calibrationMode").lower()),
        sign=-1 if is_siemens else 1,
        noise_bandwidth=xml_number(header, f"{system}/relativeReceiverNoiseBandwidth") or 1.0,
    )


def parse_xml(stored: Any) -> Element | None:
    """Return the root of an HDF5 dataset's XML, or nothing if it is absent or is not XML."""
    if stored is None:
        return None
    try:
        raw = b"".join(np.ravel(stored[()]))
        return fromstring(raw.decode("utf-8-sig", "replace").strip("\0 \t\r\n"))
    except (ParseError, TypeError):
        return None


def _xml_text(element: Element | None, path: str) -> str:
    """Return the text at a path, or none."""
    found = None if element is None else element.findtext("{*}" + path.replace("/", "/{*}"))
    return (found or "").strip()


def xml_number(element: Element | None, path: str) -> float:
    """Return the positive number at a path, or 0 for anything else."""
    try:
        found = float(_xml_text(element, path))
    except ValueError:
        return 0.0
    return found if 0 < found < 1e6 else 0.0

"""Siemens raw data, `.dat`, of software VB and of VD and later.

twixtools knows the layouts. Its `read_twix` keeps an object for each channel of each readout and
never ends on a damaged length, so the readouts are walked here.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from lightning_vrld.errors import require
from lightning_vrld.readers.raw.base import RawReader
from lightning_vrld.readers.raw.readouts import TABLE, Encoding, Readouts, left_out
from lightning_vrld.readers.reader import Array

_NOT_IMAGING = (
    *("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR"),
    *("RETRO_DUMMYSCAN", "noname60"),  # The last marks FID navigators.
)
_COUNTERS = {"line": "Lin", "partition": "Par", "slice": "Sli", "average": "Ave"}
_COUNTERS |= {"contrast": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set"}
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "BLADE"}
_LONGEST_PROTOCOL = 2**24


@dataclass(frozen=True)
class _Measurement:
    """The protocol's text, and each readout's place and header."""

    protocol: str
    places: Array
    heads: Array
    ended: bool

    def flagged(self, *names: str) -> Array:
        from twixtools.mdh_def import mask_dict

        bits = np.uint64(sum(1 << mask_dict[name] for name in names))
        found: Array = self.heads["EvalInfoMask"] & bits != 0
        return found


class Siemens(RawReader):
    """The last measurement with images, or the one that `key` counts. Earlier ones give noise."""

    format = "Siemens"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for VB's first protocol, or for the later list of measurements."""
        if len(head) < 32:
            return False
        first, count, _, _, offset = struct.unpack_from("<4IQ", head)
        return head[8:15] == b"Config\0" or (
            first == 0 and 1 <= count <= 64 and 9736 <= offset < 2**16
        )

    def _index(self) -> Readouts:
        with self.path.open("rb") as file:
            spans = _spans(file)
            numbers = list(range(len(spans), 0, -1))
            if self.key:
                require(
                    self.key in map(str, numbers),
                    f"{self.path} holds measurements 1 to {len(spans)}. Set --data.key to one.",
                )
                numbers = [int(self.key)]
            for number in numbers:
                measurement = _walk(file, *spans[number - 1])
                table, encoding = _describe(measurement, _is_vb(file))
                if table["image"].any():
                    break
            heads, unused = (
                measurement.heads,
                ~(table["image"] | table["calibration"] | table["noise"]),
            )
            slices, firsts = np.unique(table["slice"][table["image"]], return_index=True)
            poses = dict(
                zip(slices.tolist(), map(_pose, heads[table["image"]][firsts]), strict=True)
            )
            uncorrected = measurement.flagged("RAWDATACORRECTION")[table["image"]]
            coils = table["coils"][table["image"]]
            for span in reversed(spans[: number - 1]):
                if not np.isin(table["coils"][table["noise"]], coils).any():
                    earlier = _describe(_walk(file, *span), _is_vb(file))[0]
                    table = np.concatenate([table, earlier[earlier["noise"]]])
        said = {
            f"measurement {number} of {len(spans)} was read": len(spans) > 1 and not self.key,
            "the measurement has no end mark, so the file may be cut short": not measurement.ended,
            "some lines ask for a gain correction that was not applied, so the contrast may be "
            "off": uncorrected.any() and not uncorrected.all(),
        }
        assumed = (*(words for words, holds in said.items() if holds), *left_out(int(unused.sum())))
        return Readouts(table, encoding, poses, assumed)

    def _fetch(self, places: Array) -> Iterator[tuple[Array, Array]]:
        from twixtools.mdb import Mdb

        with self.path.open("rb") as file:
            is_vb = _is_vb(file)
            for place in places:
                file.seek(int(place))
                values = Mdb(file, version_is_ve=not is_vb).data
                yield values, np.empty((values.shape[1], 0))


def _is_vb(file: BinaryIO) -> bool:
    file.seek(8)
    return file.read(7) == b"Config\0"


def _spans(file: BinaryIO) -> list[tuple[int, int]]:
    """Return where each measurement begins and ends."""
    from twixtools.hdr_def import MultiRaidFileHeader

    size = file.seek(0, 2)
    if _is_vb(file):
        return [(0, size)]
    file.seek(0)
    (listing,) = np.frombuffer(file.read(MultiRaidFileHeader.itemsize), MultiRaidFileHeader)
    entries = listing["entry"][: listing["hdr"]["count_"]][["off_", "len_"]].tolist()
    spans = [(start, start + length if length else size) for start, length in entries]
    if max(end for _, end in spans) > size + 512:  # The last one's padding may be missing.
        raise EOFError("it is shorter than its measurements")
    return [(start, min(end, size)) for start, end in spans]


def _walk(file: BinaryIO, start: int, end: int) -> _Measurement:
    """Read a measurement's headers, and skip its samples."""
    from twixtools import mdh_def

    is_vb = _is_vb(file)
    layout = np.dtype(mdh_def.VB17_header if is_vb else mdh_def.Scan_header)
    of_scan, of_channel = (0, layout.itemsize) if is_vb else (layout.itemsize, 32)
    file.seek(start)
    (length,) = struct.unpack("<I", file.read(4))
    if not 4 < length <= min(end - start, _LONGEST_PROTOCOL):
        raise EOFError("its protocol is not as long as it says")
    protocol = file.read(length - 4).decode("latin1")
    place, places, heads = start + length, [], bytearray()
    last, skipped = (1 << mdh_def.mask_dict[name] for name in ("ACQEND", "SYNCDATA"))
    flags, flags_at = 0, layout.fields["EvalInfoMask"][1]
    while place < end:
        file.seek(place)
        head = file.read(layout.itemsize)
        flags, samples, channels = struct.unpack_from("<QHH", head, flags_at)
        if flags & last or not any(head):
            break
        size = of_scan + channels * (of_channel + 8 * samples)
        if flags & skipped:
            size = struct.unpack_from("<I", head)[0] % 2**25
        else:
            places.append(place)
            heads += head
        if not len(head) <= size <= end - place or not (flags & skipped or samples * channels):
            raise EOFError("a readout is not as long as it says")
        place += size
    if end - place > 2**14:
        raise EOFError("its readouts end before it does")
    return _Measurement(
        protocol, np.array(places), np.frombuffer(heads, layout), bool(flags & last)
    )


def _describe(measurement: _Measurement, is_vb: bool) -> tuple[Array, Encoding]:
    """Return the table of a measurement's readouts, and what its protocol says."""
    heads, flagged = measurement.heads, measurement.flagged
    table, counters = np.zeros(len(heads), TABLE), heads["Counter"]
    table["place"], table["noise"] = measurement.places, flagged("NOISEADJSCAN")
    usable = ~table["noise"] & ~flagged(*_NOT_IMAGING)
    both, only = flagged("PATREFANDIMASCAN"), flagged("PATREFSCAN")
    table["image"], table["calibration"] = usable & (both | ~only), usable & (both | only)
    table["reversed"], table["centre"] = flagged("REFLECT"), heads["CenterCol"]
    table["coils"], table["samples"] = heads["UsedChannels"], heads["SamplesInScan"]
    for ours, theirs in _COUNTERS.items():
        table[ours] = counters[theirs]
    table["user"] = sum(counters[f"Id{c}"].astype(int) * 64**n for n, c in enumerate("abcde"))
    number = _Protocol(measurement.protocol).number
    table["dwell"] = number("sRXSPEC", "alDwellTime", 0) / 1000
    # A noise scan has a bandwidth of its own, as in the ISMRMRD project's converter.
    adjusts = "AdjCoilSens" in re.findall(r'tProtocolName\s*=\s*"+(\w*)', measurement.protocol)[:1]
    duration = 1e6 / 130 if is_vb else 7680
    table["dwell"][table["noise"]] = 5 if adjusts else duration / table["samples"][table["noise"]]
    centres = heads[table["image"]][["CenterLin", "CenterPar"]][:1].tolist() or [(0, 0)]
    is_multiband = flagged("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR").any()
    return table, _encoding(number, centres[0], bool(is_multiband))


def _encoding(number: Any, centre: tuple[int, ...], is_multiband: bool) -> Encoding:
    first = ("sSliceArray", "asSlice", 0)
    shown = tuple(number(*first, name) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    sides = [
        number("sKSpace", n) for n in ("lBaseResolution", "lPhaseEncodingLines", "lPartitions")
    ]
    oversampling = (
        number("flReadoutOSFactor") or 2,
        1 + (number("sKSpace", "dPhaseOversamplingForDialog") or number("phaseOversampling")),
        1 + number("sKSpace", "dSliceOversamplingForDialog"),
    )
    return Encoding(
        matrix=(sides[0] * oversampling[0], *sides[1:]),
        field=tuple(np.multiply(shown, oversampling).tolist()),
        image_matrix=(sides[0], 0, 0),
        image_field=shown,
        centre=centre,
        trajectory=_TRAJECTORIES.get(number("sKSpace", "ucTrajectory") or 1, "non-Cartesian"),
        bands=max(int(number("sSliceAcceleration", "lMultiBandFactor")), 2 * is_multiband),
        separate={2: False, 4: True}.get(number("sPat", "ucRefScanMode")),
        sign=-1,
        noise_bandwidth=0.793,
    )


class _Protocol:
    """The numbers of the `MeasYaps` section by their paths, and those of the others by name."""

    def __init__(self, text: str) -> None:
        from twixtools import twixprot

        yaps = text.partition("MeasYaps\0")[2].partition("### ASCCONV END")[0]
        # Only lines in use, as the library makes room for any index that it meets.
        wanted = r"(?m)^s(?:KSpace|Pat|SliceA\w+|RXSPEC)\.(?:\w+\[0\]\.?)?\w*[ \t]*=[ \t]*\S+"
        others = r'<Param\w+\."(?:flReadoutOSFactor|phaseOversampling)">\s*{[^}]{0,200}}'
        self.values = twixprot.parse_ascconv("\n".join([*re.findall(wanted, yaps), ""]))
        self.values |= twixprot.parse_xprot("".join(re.findall(others, text)[::-1]))

    def number(self, *path: str | int) -> float:
        """Return a positive number, or 0: the scanner leaves out a value that is zero."""
        found: Any = self.values
        try:
            for step in path:
                found = found[step]
            return float(found) if 0 < float(found) < 1e7 else 0.0
        except (LookupError, TypeError, ValueError):
            return 0.0


def _pose(head: np.void) -> Array:
    """Return the slice's centre and directions. The rotation's columns are line, readout, slice."""
    centre, quaternion = head["SliceData"]["SlicePos"].tolist(), head["SliceData"]["Quaternion"]
    directions = np.zeros((3, 3))
    if 0.5 < np.linalg.norm(quaternion.astype(float)) < 2:
        directions = Rotation.from_quat(quaternion, scalar_first=True).as_matrix().T[[1, 0, 2]]
    return np.nan_to_num(np.vstack([centre, directions]))

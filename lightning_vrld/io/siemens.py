"""Siemens raw data, `.dat`, of software VB and of VD and later.

twixtools knows the layouts. Its `read_twix` keeps an object for each channel of each readout and
trusts a damaged length, so the readouts are walked here.
"""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.raw import RawReader
from lightning_vrld.io.raw.readouts import (
    TABLE,
    Encoding,
    Readouts,
    left_out,
    set_discards,
    set_roles,
    uncorrected,
)

_NOT_IMAGING = (
    *("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR"),
    *("RETRO_DUMMYSCAN", "noname60"),  # The last marks FID navigators.
)
_COUNTERS = {"line": "Lin", "partition": "Par", "slice": "Sli", "average": "Ave"}
_COUNTERS |= {"contrast": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set"}
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "BLADE"}
_CORRECTED = "flagged readouts were multiplied by the protocol's raw data correction factors"
_LONGEST_PROTOCOL = 2**24
_PADDING = 1024
"""An end mark, and the zeros that fill its block."""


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
            spans = _spans_of(file)
            numbers = list(range(len(spans), 0, -1))
            if self.key:
                require(
                    self.key in map(str, numbers),
                    f"{self.path} holds measurements 1 to {len(spans)}. Set --data.key to one.",
                )
                numbers = [int(self.key)]
            for number in numbers:
                measurement = _walk(file, spans[number - 1])
                table = _table(measurement)
                if table["image"].any():
                    break
            heads = measurement.heads[table["image"]]
            counters, firsts = np.unique(heads["Counter"]["Sli"], return_index=True)
            poses = dict(zip(counters.tolist(), map(_pose, heads[firsts]), strict=True))
            coils = table["coils"][table["image"]]
            for span in reversed(spans[: number - 1]):
                if not np.isin(table["coils"][table["noise"]], coils).any():
                    earlier = _table(_walk(file, span))
                    table = np.concatenate([table, earlier[earlier["noise"]]])
        assumed, factors = [], None
        if len(spans) > 1 and not self.key:
            assumed.append(f"measurement {number} of {len(spans)} was read")
        if not measurement.ended:
            assumed.append("the measurement has no end mark, so the file may be cut short")
        if gain := uncorrected(table):  # A gain that all lines share does no harm.
            found = _correction_factors(measurement.protocol)
            if len(found) in coils and found.all():
                factors, gain = found, (_CORRECTED,)
        encoding = _encoding(measurement, heads)
        return Readouts(table, encoding, poses, (*assumed, *left_out(table), *gain), factors)

    def _fetch(self, places: Array) -> Iterator[tuple[Array, Array]]:
        from twixtools.mdb import Mdb

        with self.path.open("rb") as file:
            is_vb = _is_vb(file)
            for place in places:
                file.seek(int(place))
                values = Mdb(file, version_is_ve=not is_vb).data
                yield values, np.empty((values.shape[1], 0))


@dataclass(frozen=True)
class Span:
    """Where a measurement lies, in bytes.

    Args:
        start: Where it begins.
        limit: Where the next one begins, or the file ends.
        end: Where the file says that it ends. Anonymisers and editors often leave that stale.
    """

    start: int
    limit: int
    end: int | None


@dataclass(frozen=True)
class Measurement:
    """The protocol's text, and each readout's place and header."""

    protocol: str
    places: Array
    heads: Array
    ended: bool
    is_vb: bool

    def flagged(self, *names: str) -> Array:
        """Mark the readouts that have any of these flags."""
        from twixtools.mdh_def import mask_dict

        bits = np.uint64(sum(1 << mask_dict[name] for name in names))
        found: Array = self.heads["EvalInfoMask"] & bits != 0
        return found

    def number(self, *path: str | int) -> float:
        """Return a positive number, or 0: the scanner leaves out a value that is zero."""
        found: Any = self._parameters
        try:
            for step in path:
                found = found[step]
            return float(found) if 0 < float(found) < 1e7 else 0.0
        except (LookupError, TypeError, ValueError):
            return 0.0

    @cached_property
    def _parameters(self) -> Any:
        """The numbers of the `MeasYaps` section by their paths, and those of the others by name."""
        from twixtools import twixprot

        yaps = self.protocol.partition("MeasYaps\0")[2].partition("### ASCCONV END")[0]
        # Only lines in use, as the library makes room for any index that it meets.
        wanted = r"(?m)^s(?:KSpace|Pat|SliceA\w+|RXSPEC)\.(?:\w+\[0\]\.?)?\w*[ \t]*=[ \t]*\S+"
        others = r'<Param\w+\."(?:flReadoutOSFactor|phaseOversampling)">\s*{[^}]{0,200}}'
        values = twixprot.parse_ascconv("\n".join([*re.findall(wanted, yaps), ""]))
        return values | twixprot.parse_xprot("".join(re.findall(others, self.protocol)[::-1]))


def _is_vb(file: BinaryIO) -> bool:
    """Say whether a file begins with its one measurement, and not with a list of them."""
    file.seek(8)
    return file.read(7) == b"Config\0"


def _spans_of(file: BinaryIO) -> list[Span]:
    """Return where each measurement lies."""
    from twixtools.hdr_def import MultiRaidFileHeader

    size = file.seek(0, 2)
    if _is_vb(file):
        return [Span(0, size, None)]
    if size < MultiRaidFileHeader.itemsize:
        raise EOFError("it ends within its list of measurements")
    file.seek(0)
    (listing,) = np.frombuffer(file.read(MultiRaidFileHeader.itemsize), MultiRaidFileHeader)
    entries = listing["entry"][: listing["hdr"]["count_"]][["off_", "len_"]].tolist()
    limits = [size, *(start for start, _ in entries)]
    return [
        Span(
            start,
            min((limit for limit in limits if start < limit <= size), default=size),
            start + length if length else None,
        )
        for start, length in entries
        if start
    ]


def _walk(file: BinaryIO, span: Span) -> Measurement:
    """Read a measurement's headers up to its end mark, and skip its samples."""
    from twixtools import mdh_def

    is_vb = _is_vb(file)
    layout = np.dtype(mdh_def.VB17_header if is_vb else mdh_def.Scan_header)
    of_scan, of_channel = (0, layout.itemsize) if is_vb else (layout.itemsize, 32)
    protocol = _protocol(file, span)
    place, places, heads, sizes = file.tell(), [], bytearray(), set()
    last, skipped = (1 << mdh_def.mask_dict[name] for name in ("ACQEND", "SYNCDATA"))
    flags, flags_at = 0, layout.fields["EvalInfoMask"][1]
    while place < span.limit:
        file.seek(place)
        head = file.read(layout.itemsize).ljust(layout.itemsize, b"\0")
        flags, samples, channels = struct.unpack_from("<QHH", head, flags_at)
        if flags & last or not any(head):
            break
        size = of_scan + channels * (of_channel + 8 * samples)
        if flags & skipped:
            size = struct.unpack_from("<I", head)[0] % 2**25
        is_empty = size < len(head) or not (flags & skipped or samples * channels)
        if is_empty or place + size > span.limit:
            if span.end is not None and 0 <= span.end - place < 2 * len(head):
                break  # Only the end mark is at fault, or what follows it.
            is_last = span.limit == file.seek(0, 2) < place + max(size, len(head))
            if is_last and (size in sizes or (span.end or math.inf) > span.limit):
                raise EOFError("it ends within a readout")
            raise ValueError(f"the readout at byte {place} does not have a possible length")
        if not flags & skipped:
            places.append(place)
            heads += head
            sizes.add(size)
        place += size
    # With no end mark, only the stated length tells whether all is there.
    missing = span.limit - place - 2**14 if span.end is None else span.end - place - _PADDING
    if not flags & last and missing > 0:
        raise EOFError("its readouts stop before the end of their measurement")
    ended = bool(flags & last)
    return Measurement(protocol, np.array(places), np.frombuffer(heads, layout), ended, is_vb)


def _protocol(file: BinaryIO, span: Span) -> str:
    """Read the text that a measurement begins with."""
    if span.start + 4 > span.limit:
        raise EOFError("it ends before one of its measurements begins")
    file.seek(span.start)
    (length,) = struct.unpack("<I", file.read(4))
    if not 4 < length <= _LONGEST_PROTOCOL:
        raise ValueError("its protocol does not have a possible length")
    text = file.read(length - 4)
    if len(text) < length - 4:
        raise EOFError("it ends within its protocol")
    return text.decode("latin1")


def _table(measurement: Measurement) -> Array:
    """Return the table of a measurement's readouts."""
    heads, flagged = measurement.heads, measurement.flagged
    table, counters = np.zeros(len(heads), TABLE), heads["Counter"]
    set_roles(
        table,
        noise=flagged("NOISEADJSCAN"),
        other=flagged(*_NOT_IMAGING),
        calibration=flagged("PATREFSCAN"),
        both=flagged("PATREFANDIMASCAN"),
    )
    table["place"] = measurement.places
    table["reversed"], table["centre"] = flagged("REFLECT"), heads["CenterCol"]
    table["coils"], table["samples"] = heads["UsedChannels"], heads["SamplesInScan"]
    table["rescaled"] = flagged("RAWDATACORRECTION")
    set_discards(table, heads["CutOff"]["Pre"], heads["CutOff"]["Post"])
    for ours, theirs in _COUNTERS.items():
        table[ours] = counters[theirs]
    table["user"] = sum(counters[f"Id{c}"].astype(int) * 64**n for n, c in enumerate("abcde"))
    table["dwell"] = measurement.number("sRXSPEC", "alDwellTime", 0) / 1000
    table["dwell"][table["noise"]] = _noise_dwell(measurement, table["samples"][table["noise"]])
    return table


def _noise_dwell(measurement: Measurement, samples: Array) -> Array | float:
    """Return a noise scan's dwell time in microseconds, which the protocol does not state.

    The values are those of the ISMRMRD project's converter.
    """
    is_xa = re.search(r'BaselineString\s*=\s*"+\w*NXVA|"syngo MR XA', measurement.protocol)
    name = re.findall(r'tProtocolName\s*=\s*"+(\w*)', measurement.protocol)[:1]
    if is_xa or name == ["AdjCoilSens"]:
        return 5.0
    if name == ["AdjQuietCoilSens"]:
        return 4.0
    return 1e6 / 130 / samples if measurement.is_vb else 76800 // samples / 10


def _encoding(measurement: Measurement, heads: Array) -> Encoding:
    """Read the protocol, and the centre of k-space from the imaging readouts' headers."""
    number, first = measurement.number, ("sSliceArray", "asSlice", 0)
    is_multiband = bool(measurement.flagged("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR").any())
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
        centre=heads[["CenterLin", "CenterPar"]][0].tolist() if len(heads) else (0, 0),
        trajectory=_TRAJECTORIES.get(int(number("sKSpace", "ucTrajectory")) or 1, "non-Cartesian"),
        bands=max(int(number("sSliceAcceleration", "lMultiBandFactor")), 2 * is_multiband),
        separate={2: False, 4: True}.get(int(number("sPat", "ucRefScanMode"))),
        sign=-1,
        noise_bandwidth=0.793,
    )


def _pose(head: np.void) -> Array:
    """Return the slice's centre and directions. The rotation's columns are line, readout, slice."""
    centre, quaternion = head["SliceData"]["SlicePos"].tolist(), head["SliceData"]["Quaternion"]
    directions = np.zeros((3, 3))
    if 0.5 < np.linalg.norm(quaternion.astype(float)) < 2:
        rotation = scipy.spatial.transform.Rotation.from_quat(quaternion, scalar_first=True)
        directions = rotation.as_matrix().T[[1, 0, 2]]
    return np.nan_to_num(np.vstack([centre, directions]))


def _correction_factors(protocol: str) -> Array:
    """Return the raw data correction factors (coils,) of the first coil selection, if any."""
    value = r"\{\s*([-+]?\d+\.?\d*(?:e[-+]?\d+)?)?\s*\}\s*"  # Empty braces stand for 0.
    coil = rf'\{{\s*\{{\s*"[^"]+"\s*\}}\s*{value * 3}\}}\s*'  # Name, FFT scale, real, imaginary.
    listing = re.search(f"(?:{coil})+", protocol.partition('<ParamArray."CoilSelects">')[2])
    coils = re.findall(coil, listing[0]) if listing else []
    return np.array([complex(float(x or 0), float(y or 0)) for _, x, y in coils], np.complex64)

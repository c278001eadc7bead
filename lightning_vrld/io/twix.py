"""Find the measurements, protocols and readouts in a Siemens file.

twixtools knows the layouts. Its `read_twix` keeps an object for each channel of each readout and
trusts a damaged length, so the readouts are walked here.
"""

import math
import re
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from lightning_vrld.core.slices import Array

_LONGEST_PROTOCOL = 2**24
_PADDING = 1024
"""An end mark, and the zeros that fill its block."""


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

    def flagged(self, *names: str) -> Array:
        """Mark the readouts that have any of these flags."""
        from twixtools.mdh_def import mask_dict

        bits = np.uint64(sum(1 << mask_dict[name] for name in names))
        found: Array = self.heads["EvalInfoMask"] & bits != 0
        return found


def is_vb_file(file: BinaryIO) -> bool:
    """Say whether a file begins with its one measurement, and not with a list of them."""
    file.seek(8)
    return file.read(7) == b"Config\0"


def spans_of(file: BinaryIO) -> list[Span]:
    """Return where each measurement lies."""
    from twixtools.hdr_def import MultiRaidFileHeader

    size = file.seek(0, 2)
    if is_vb_file(file):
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


def walk(file: BinaryIO, span: Span) -> Measurement:
    """Read a measurement's headers up to its end mark, and skip its samples."""
    from twixtools import mdh_def

    is_vb = is_vb_file(file)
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
    return Measurement(protocol, np.array(places), np.frombuffer(heads, layout), bool(flags & last))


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


class Protocol:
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


def correction_factors(protocol: str) -> Array:
    """Return the raw data correction factors (coils,) of the first coil selection, if any."""
    value = r"\{\s*([-+]?\d+\.?\d*(?:e[-+]?\d+)?)?\s*\}\s*"  # Empty braces stand for 0.
    coil = rf'\{{\s*\{{\s*"[^"]+"\s*\}}\s*{value * 3}\}}\s*'  # Name, FFT scale, real, imaginary.
    listing = re.search(f"(?:{coil})+", protocol.partition('<ParamArray."CoilSelects">')[2])
    coils = re.findall(coil, listing[0]) if listing else []
    return np.array([complex(float(x or 0), float(y or 0)) for _, x, y in coils], np.complex64)

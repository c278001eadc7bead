"""Find the measurements, protocols and readouts in a Siemens file.

twixtools knows the layouts. Its `read_twix` keeps an object for each channel of each readout and
trusts a damaged length, so the readouts are walked here.
"""

import re
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from lightning_vrld.readers.reader import Array

_LONGEST_PROTOCOL = 2**24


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


def spans_of(file: BinaryIO) -> list[tuple[int, int]]:
    """Return where each measurement begins and ends."""
    from twixtools.hdr_def import MultiRaidFileHeader

    size = file.seek(0, 2)
    if is_vb_file(file):
        return [(0, size)]
    file.seek(0)
    (listing,) = np.frombuffer(file.read(MultiRaidFileHeader.itemsize), MultiRaidFileHeader)
    entries = listing["entry"][: listing["hdr"]["count_"]][["off_", "len_"]].tolist()
    spans = [(start, start + length if length else size) for start, length in entries]
    if max(end for _, end in spans) > size + 512:  # The last one's padding may be missing.
        raise EOFError("it is shorter than its measurements")
    return [(start, min(end, size)) for start, end in spans]


def walk(file: BinaryIO, start: int, end: int) -> Measurement:
    """Read a measurement's headers, and skip its samples."""
    from twixtools import mdh_def

    is_vb = is_vb_file(file)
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
    return Measurement(protocol, np.array(places), np.frombuffer(heads, layout), bool(flags & last))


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

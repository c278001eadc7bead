"""A DICOM file's tags and stored pixels, also where its writer has bent the standard."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pydicom
from pydicom import pixels, uid

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError
from lightning_vrld.io.reader import BoundedFile, StrayFile

_KEYWORDS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_PIXELS, _ITEM, _LAST_ITEM = b"\xe0\x7f\x10\x00", b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_UNDEFINED = 0xFFFFFFFF


def is_dicom(head: bytes) -> bool:
    """Look past the preamble or, where there is none, for a first tag and one of DICOM's UIDs."""
    is_bare = head.startswith((b"\x02\x00", b"\x08\x00", b"\x00\x08")) and b"1.2.840.10008" in head
    return is_bare or head[128:132] == b"DICM"


def numbers(tags: pydicom.Dataset, name: str) -> list[float]:
    """Return a tag's values, which may have decimal commas. If any is no number, return none."""
    try:
        value = tags.get(name)
        parts = value if isinstance(value, pydicom.multival.MultiValue | list) else [value]
        values = [float(str(part).replace(",", ".").strip("\0")) for part in parts]
    except (ValueError, OverflowError, pydicom.errors.BytesLengthException):
        return []
    return values if all(map(math.isfinite, values)) else []


class _Watched(BoundedFile):
    """Notes the reads that the file's end cuts off, which pydicom passes over in silence."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.short_reads: list[int] = []

    def read(self, size: int | None = -1, /) -> bytes:
        content = super().read(size)
        if size and len(content) < size:
            self.short_reads.append(len(content))
        return content


@contextmanager
def open_dicom(path: Path) -> Iterator["DicomFile"]:
    """Read the tags of an image, and leave its pixels on disk."""
    with _Watched(path) as file:
        if not is_dicom(head := file.peek(4096)[:4096]):
            if len(head) < 132 and not head[:128].strip(b"\0"):
                raise EOFError("it ends in its preamble")
            raise ValueError("it does not begin as DICOM does")
        try:
            tags = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        except Exception as error:
            if file.short_reads:
                raise _header_fault(path) from error
            raise
        stream = tags.buffer or file  # A deflated file has been unpacked.
        was_cut = any(file.short_reads) or len(file.short_reads) > 1  # A clean end gives one 0.
        if not (start := stream.read(8)):
            kind = tags.get("SOPClassUID") or tags.file_meta.get("MediaStorageSOPClassUID")
            is_other = kind and "Image" not in uid.UID(kind).name
            if was_cut and not (is_other and "Modality" in tags):
                raise _header_fault(path)
            if is_other:
                raise StrayFile(f"{path} is DICOM, but holds no image. Give the image files.")
            raise InputError(f"{path} ends with its tags. Export it again, with its pixel data.")
        yield DicomFile(tags, stream, start)


def _header_fault(path: Path) -> Exception:
    """Say why the tags ran into the file's end."""
    with path.open("rb") as file:
        if _PIXELS in file.read(2**26)[:-12]:
            return ValueError("one of its tags has a wrong length")
    return EOFError("it ends among its tags")


class DicomFile:
    """An open image, whose `tags` have been given what the decoders need.

    Args:
        tags: All that comes before the pixel data.
        stream: The file, just past `start`.
        start: The first eight bytes of the pixel data's element.
    """

    def __init__(self, tags: pydicom.Dataset, stream: Any, start: bytes) -> None:
        self.tags, self._stream = tags, stream
        is_little = start.startswith(_PIXELS[:2])
        self._options: dict[str, Any] = {"pixel_keyword": _KEYWORDS[start[2] | start[3]]}
        length = start[4:]
        if start[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN") and start[6:] == b"\0\0":
            self._options["pixel_vr"], length = start[4:6].decode(), stream.read(4)
        if len(length) < 4:
            raise EOFError("it ends before its pixel data")
        self._length = int.from_bytes(length, "little" if is_little else "big")
        self._offset = stream.tell()
        self._is_packed = self._length == _UNDEFINED
        if self._is_packed:
            self._syntax = uid.UID(tags.file_meta.get("TransferSyntaxUID") or "")
            if not (self._syntax.is_transfer_syntax and self._syntax.is_encapsulated):
                raise ValueError("its pixels are compressed in a way that it does not name")
        else:  # Whatever the file claims.
            self._syntax = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        self._fill_in()

    def _fill_in(self) -> None:
        tags = self.tags

        def whole_number(name: str, default: int) -> int:
            value = int(next(iter(numbers(tags, name)), 0)) or default
            tags.add_new(name, pydicom.datadict.dictionary_VR(name), value)
            return value

        values = whole_number("Rows", 0) * whole_number("Columns", 0)
        if not values:
            raise ValueError("it does not give its rows and columns")
        colours = str(tags.get("PhotometricInterpretation") or "").strip(" \0").upper()
        samples = whole_number("SamplesPerPixel", 3 if colours.startswith(("RGB", "YBR")) else 1)
        tags.PhotometricInterpretation = colours or ("RGB" if samples == 3 else "MONOCHROME2")
        values *= 2 if colours == "YBR_FULL_422" else samples
        stored = 0 if self._is_packed else 8 * self._length
        frames = int(max([1, *numbers(tags, "NumberOfFrames")]))
        bits = whole_number("BitsAllocated", stored // (values * frames))
        tags.BitsStored = min(bits, whole_number("BitsStored", bits))
        self.frames = whole_number("NumberOfFrames", max(1, stored // max(1, values * bits)))
        self._needed = self.frames * values * bits // 8
        self._is_sign_known = bits == 8 or bool(numbers(tags, "PixelRepresentation"))
        whole_number("PixelRepresentation", 0)
        whole_number("PlanarConfiguration", 0)

    def require_whole(self) -> None:
        """Raise unless all of the pixel data are there. A decoder may make do with a part."""
        stream = self._stream
        end = stream.seek(0, io.SEEK_END)
        if self._is_packed:
            stream.seek(self._offset)
            while len(item := stream.read(8)) == 8 and item[:4] == _ITEM:
                stream.seek(struct.unpack("<I", item[4:])[0], io.SEEK_CUR)
            if len(item) < 8 and item[:4] != _LAST_ITEM:
                raise EOFError("it ends within its pixel data")
        elif self._length < self._needed:
            raise ValueError(
                f"its tags describe {self._needed} bytes of pixels, not {self._length}"
            )
        elif end - self._offset < self._needed:
            raise EOFError("it ends within its pixel data")

    def frame(self, index: int) -> Array:
        """Decode the stored values (H, W) or (H, W, 3) of one frame."""
        self._stream.seek(self._offset)
        options = pixels.as_pixel_options(self.tags, **self._options)
        values, _ = pixels.get_decoder(self._syntax).as_array(self._stream, index=index, **options)
        is_plain = values.dtype.kind == "f" or values.max() < 2 ** (self.tags.BitsStored - 1)
        if not (self._is_sign_known or is_plain):
            raise ValueError("it does not say whether its pixels are signed")
        return values

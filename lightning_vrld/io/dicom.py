"""DICOM images, also where their writer has bent the standard, and their stacking into volumes."""

import io
import math
import struct
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels, uid

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError
from lightning_vrld.io.images import AIR, luminance
from lightning_vrld.io.reader import (
    BoundedFile,
    Header,
    Reader,
    Series,
    StrayFile,
    patient_affine,
    quietly,
)
from lightning_vrld.system.files import naming_faults

_KEYWORDS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_PIXELS, _ITEM, _LAST_ITEM = b"\xe0\x7f\x10\x00", b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_UNDEFINED = 0xFFFFFFFF
_TOLERANCE = 0.02
"""The share of a step by which a frame may lie off its place in a volume."""


class Dicom(Reader[Array]):
    """A DICOM image in its rescaled units, with high values bright."""

    format, suffixes = "DICOM", (".dcm", ".dicom")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look at its first bytes."""
        return _is_dicom(head)

    def _tags(self) -> pydicom.Dataset:
        with _open_dicom(self.path) as file:
            return file.tags

    def _probe(self) -> Header:
        with _open_dicom(self.path) as file:
            file.require_whole()
        tags = file.tags
        return Header(file.frames, (tags.Rows, tags.Columns), str(tags.get("PatientID") or ""))

    @quietly()  # pydicom's remarks on odd tags quote their values.
    def _read(self, index: int) -> Array:
        with _open_dicom(self.path) as file:
            tags, values = file.tags, file.frame(index)
        if tags.PhotometricInterpretation == "PALETTE COLOR":
            values = pixels.apply_color_lut(values, tags)
        if values.ndim == 3:
            values = luminance(values)
        if tags.PhotometricInterpretation == "MONOCHROME1":
            brightest = -1 if tags.PixelRepresentation else 2**tags.BitsStored - 1
            values = brightest - values.astype(np.float64)
        transformation = _group(tags, index, "PixelValueTransformationSequence")
        values = self.finite(_rescaled(values, transformation))
        return np.maximum(values, AIR) if tags.get("Modality") == "CT" else values

    @quietly()
    def place_in_series(self) -> tuple[Hashable, int] | None:
        """Return what a file of one placed frame shares with its series, and its number there."""
        tags = self._tags()
        is_placed = _numbers(_group(tags, 0, "PlanePositionSequence"), "ImagePositionPatient")
        if self.header.slices > 1 or not is_placed or not tags.get("SeriesInstanceUID"):
            return None
        series = tags.SeriesInstanceUID, self.path.parent, self.header.shape
        return series, int(_given(tags, "InstanceNumber", [0])[0])

    @quietly()
    def _frames(self) -> list["Frame"]:
        """Return where each frame lies. With no positions of their own, they follow the first."""
        tags, frames = self._tags(), []
        for index in range(self.header.slices):
            plane = _group(tags, index, "PlaneOrientationSequence")
            sizes = _group(tags, index, "PixelMeasuresSequence")
            place = _group(tags, index, "PlanePositionSequence")
            cosines = _given(plane, "ImageOrientationPatient", [1, 0, 0, 0, 1, 0])
            spacing = np.resize(_numbers(sizes, "PixelSpacing") or 1.0, 2)
            thickness = _given(sizes, "SliceThickness", [1])
            if self.header.slices > 1:
                thickness = _given(sizes, "SpacingBetweenSlices", list(thickness))
            frame = Frame(
                _given(place, "ImagePositionPatient", [0, 0, 0]),
                cosines.reshape(2, 3)[::-1] * np.where(spacing > 0, spacing, 1)[:, None],
                float(thickness[0]),
            )
            shift = (place is tags) * index * frame.thickness * frame.normal
            frames.append(replace(frame, position=frame.position + shift))
        return frames

    def series(self, shape: tuple[float, ...], others: Sequence["Dicom"] = ()) -> list[Series]:
        """Stack the frames of this file and, counted on from them, those of other files."""
        frames = []
        for reader in (self, *others):
            with naming_faults(reader.path):
                frames += reader._frames()
        return [
            replace(stack, affine=self.resized(stack.affine, shape)) for stack in _stacked(frames)
        ]


def _numbers(tags: pydicom.Dataset, name: str) -> list[float]:
    """Return a tag's values, which may have decimal commas. If any is no number, return none."""
    try:
        value = tags.get(name)
        parts = value if isinstance(value, pydicom.multival.MultiValue | list) else [value]
        values = [float(str(part).replace(",", ".").strip("\0")) for part in parts]
    except (ValueError, OverflowError, pydicom.errors.BytesLengthException):
        return []
    return values if all(map(math.isfinite, values)) else []


def _first(tags: pydicom.Dataset, name: str) -> float:
    return next(iter(_numbers(tags, name)), 0)


def _given(tags: pydicom.Dataset, name: str, default: list[float]) -> Array:
    """Return a tag's numbers, unless they are all zero or of another count than the default's."""
    values = _numbers(tags, name)
    return np.array(values if len(values) == len(default) and any(values) else default, float)


def _group(tags: pydicom.Dataset, index: int, name: str) -> pydicom.Dataset:
    """Find a frame's tags of one kind, which enhanced files keep in functional groups."""
    each = tags.get("PerFrameFunctionalGroupsSequence", [])
    per_frame = [each[index]] if index < len(each) else []
    for group in (*per_frame, *tags.get("SharedFunctionalGroupsSequence", [])):
        if group.get(name):
            found: pydicom.Dataset = group[name][0]
            return found
    return tags


def _rescaled(values: Array, tags: pydicom.Dataset) -> Array:
    """Apply the table, or whichever of the slope and the intercept are given."""
    if tags.get("ModalityLUTSequence"):
        return pixels.apply_modality_lut(values, tags)
    for name in ("RescaleSlope", "RescaleIntercept"):
        if not _numbers(tags, name) and str(tags.get(name) or "").strip():
            raise ValueError(f"its {name} is not a number")
    slope, intercept = _first(tags, "RescaleSlope") or 1, _first(tags, "RescaleIntercept")
    return values.astype(np.float64) * slope + intercept


def _is_dicom(head: bytes) -> bool:
    """Look past the preamble or, where there is none, for a first tag and one of DICOM's UIDs."""
    is_bare = head.startswith((b"\x02\x00", b"\x08\x00", b"\x00\x08")) and b"1.2.840.10008" in head
    return is_bare or head[128:132] == b"DICM"


@contextmanager
def _open_dicom(path: Path) -> Iterator["DicomFile"]:
    """Read the tags of an image, and leave its pixels on disk."""
    with _Watched(path) as file:
        if not _is_dicom(head := file.peek(4096)[:4096]):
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
            value = int(_first(tags, name)) or default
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
        frames = int(max([1, *_numbers(tags, "NumberOfFrames")]))
        bits = whole_number("BitsAllocated", stored // (values * frames))
        tags.BitsStored = min(bits, whole_number("BitsStored", bits))
        self.frames = whole_number("NumberOfFrames", max(1, stored // max(1, values * bits)))
        self._needed = self.frames * values * bits // 8
        self._is_sign_known = bits == 8 or bool(_numbers(tags, "PixelRepresentation"))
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


@dataclass(frozen=True)
class Frame:
    """One image's place, in DICOM's millimetres: left, back and up.

    Args:
        position: Of the middle of the first pixel (3,).
        steps: From row to row, and from column to column (2, 3).
        thickness: What stands for the step to the next slice, if there is none.
    """

    position: Array
    steps: Array
    thickness: float

    @property
    def normal(self) -> Array:
        """The unit vector (3,) along which slices are counted."""
        normal = np.cross(self.steps[1], self.steps[0])
        unit: Array = normal / (np.linalg.norm(normal) or 1)
        return unit


def _stacked(frames: Sequence[Frame]) -> list[Series]:
    """Group frames into evenly spaced runs. Frames that share a place become further volumes."""
    by_plane: dict[bytes, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, frame in enumerate(frames):
        places = by_plane[(frame.steps.round(3) + 0.0).tobytes()]
        first = frames[next(iter(places.values()))[0]] if places else frame
        places[round(float(frame.position @ first.normal), 3)].append(number)
    runs = [
        run
        for places in by_plane.values()
        for run in _even_runs([places[depth] for depth in sorted(places)], frames)
    ]
    return [
        Series((f"_part{number}" if len(runs) > 1 else ""), np.array(run).T, _affine(run, frames))
        for number, run in enumerate(runs, 1)
    ]


def _even_runs(places: list[list[int]], frames: Sequence[Frame]) -> Iterator[list[list[int]]]:
    run = places[:1]
    for place in places[1:]:
        first, last, new = (frames[group[0]].position for group in (run[0], run[-1], place))
        step = (new - first) / len(run)
        is_even = np.linalg.norm(new - last - step) <= _TOLERANCE * np.linalg.norm(step) + 0.01
        if is_even and len(place) == len(run[0]):
            run.append(place)
        else:
            yield run
            run = [place]
    yield run


def _affine(run: list[list[int]], frames: Sequence[Frame]) -> Array:
    """Map (slice, row, column) to NIfTI's millimetres. A tilted gantry shears the volume."""
    first, last = frames[run[0][0]], frames[run[-1][0]]
    across = first.normal * first.thickness
    if len(run) > 1:
        across = (last.position - first.position) / (len(run) - 1)
    return patient_affine(np.column_stack([across, *first.steps]), first.position)

"""DICOM images, single or multi-frame, compressed or not."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
from pydicom import pixels

from lightning_vrld.errors import require
from lightning_vrld.readers.frames import Frame, stacked
from lightning_vrld.readers.images import AIR, luminance
from lightning_vrld.readers.reader import (
    Array,
    BoundedFile,
    Header,
    Reader,
    Series,
    StrayFile,
    naming_faults,
)


class Dicom(Reader[Array]):
    """A DICOM image in its rescaled units, with high values bright."""

    format, suffixes = "DICOM", (".dcm", ".dicom")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look past the preamble."""
        return head[128:132] == b"DICM"

    def _tags(self) -> pydicom.Dataset:
        with BoundedFile(self.path) as file:
            return pydicom.dcmread(file, stop_before_pixels=True)

    def _probe(self) -> Header:
        tags = self._tags()
        if "Rows" not in tags:
            kind = tags.file_meta.get("MediaStorageSOPClassUID")
            require(kind and "Image" not in kind.name, f"{self.path} is truncated. Copy it again.")
            raise StrayFile(f"{self.path} is DICOM, but holds no image. Give the image files.")
        frames = int(tags.get("NumberOfFrames") or 1)
        return Header(frames, (tags.Rows, tags.Columns), str(tags.get("PatientID") or ""))

    def _read(self, index: int) -> Array:
        tags = self._tags()
        deflated = tags.file_meta.TransferSyntaxUID.is_deflated  # Cannot be read frame by frame.
        with BoundedFile(self.path) as file:
            values = pixels.pixel_array(pydicom.dcmread(file) if deflated else file, index=index)
        if tags.PhotometricInterpretation == "PALETTE COLOR":
            values = pixels.apply_color_lut(values, tags)
        if values.ndim == 3:
            values = luminance(values)
        if tags.PhotometricInterpretation == "MONOCHROME1":
            brightest = -1 if tags.PixelRepresentation else 2**tags.BitsStored - 1
            values = brightest - values.astype(np.float64)
        values = pixels.apply_modality_lut(
            values, _group(tags, index, "PixelValueTransformationSequence")
        )
        values = self.finite(values)
        return np.maximum(values, AIR) if tags.get("Modality") == "CT" else values

    def place_in_series(self) -> tuple[Hashable, int] | None:
        """Return what a file of one placed frame shares with its series, and its number there."""
        tags = self._tags()
        is_placed = _group(tags, 0, "PlanePositionSequence").get("ImagePositionPatient")
        if self.header.slices > 1 or not is_placed or not tags.get("SeriesInstanceUID"):
            return None
        series = tags.SeriesInstanceUID, self.path.parent, self.header.shape
        return series, int(tags.get("InstanceNumber") or 0)

    def frames(self) -> list[Frame]:
        """Return where each frame lies. With no positions of their own, they follow the first."""
        tags, frames = self._tags(), []
        for index in range(self.header.slices):
            plane = _group(tags, index, "PlaneOrientationSequence")
            sizes = _group(tags, index, "PixelMeasuresSequence")
            place = _group(tags, index, "PlanePositionSequence")
            cosines = np.array(plane.get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0], float)
            spacing = np.array(sizes.get("PixelSpacing") or [1, 1], float)
            apart = self.header.slices > 1 and sizes.get("SpacingBetweenSlices")
            frame = Frame(
                np.array(place.get("ImagePositionPatient") or [0, 0, 0], float),
                cosines.reshape(2, 3)[::-1] * spacing[:, None],
                float(apart or sizes.get("SliceThickness") or 1),
            )
            shift = (place is tags) * index * frame.thickness * frame.normal
            frames.append(replace(frame, position=frame.position + shift))
        return frames

    def series(self, shape: tuple[float, ...], others: Sequence["Dicom"] = ()) -> list[Series]:
        """Stack the frames of this file and, counted on from them, those of other files."""
        frames = []
        for reader in (self, *others):
            with naming_faults(reader.path):
                frames += reader.frames()
        return [replace(own, affine=self.resized(own.affine, shape)) for own in stacked(frames)]


def _group(tags: pydicom.Dataset, index: int, name: str) -> pydicom.Dataset:
    """Find a frame's tags of one kind, which enhanced files keep in functional groups."""
    each = tags.get("PerFrameFunctionalGroupsSequence", [])
    own = [each[index]] if index < len(each) else []
    for group in (*own, *tags.get("SharedFunctionalGroupsSequence", [])):
        if group.get(name):
            found: pydicom.Dataset = group[name][0]
            return found
    return tags

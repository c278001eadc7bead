"""DICOM images, single or multi-frame, compressed or not."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
from pydicom import pixels

from lightning_vrld.core.slices import Array
from lightning_vrld.io.dicom_file import is_dicom, numbers, open_dicom
from lightning_vrld.io.frames import Frame, stacked
from lightning_vrld.io.images import AIR, luminance
from lightning_vrld.io.reader import Header, Reader, Series, quietly
from lightning_vrld.system.files import naming_faults


class Dicom(Reader[Array]):
    """A DICOM image in its rescaled units, with high values bright."""

    format, suffixes = "DICOM", (".dcm", ".dicom")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look at its first bytes."""
        return is_dicom(head)

    def _tags(self) -> pydicom.Dataset:
        with open_dicom(self.path) as file:
            return file.tags

    def _probe(self) -> Header:
        with open_dicom(self.path) as file:
            file.require_whole()
        tags = file.tags
        return Header(file.frames, (tags.Rows, tags.Columns), str(tags.get("PatientID") or ""))

    @quietly()  # pydicom's remarks on odd tags quote their values.
    def _read(self, index: int) -> Array:
        with open_dicom(self.path) as file:
            tags, values = file.tags, file.frame(index)
        if tags.PhotometricInterpretation == "PALETTE COLOR":
            values = pixels.apply_color_lut(values, tags)
        if values.ndim == 3:
            values = luminance(values)
        if tags.PhotometricInterpretation == "MONOCHROME1":
            brightest = -1 if tags.PixelRepresentation else 2**tags.BitsStored - 1
            values = brightest - values.astype(np.float64)
        values = self.finite(
            _rescaled(values, _group(tags, index, "PixelValueTransformationSequence"))
        )
        return np.maximum(values, AIR) if tags.get("Modality") == "CT" else values

    @quietly()
    def place_in_series(self) -> tuple[Hashable, int] | None:
        """Return what a file of one placed frame shares with its series, and its number there."""
        tags = self._tags()
        is_placed = numbers(_group(tags, 0, "PlanePositionSequence"), "ImagePositionPatient")
        if self.header.slices > 1 or not is_placed or not tags.get("SeriesInstanceUID"):
            return None
        series = tags.SeriesInstanceUID, self.path.parent, self.header.shape
        return series, int(_given(tags, "InstanceNumber", [0])[0])

    @quietly()
    def frames(self) -> list[Frame]:
        """Return where each frame lies. With no positions of their own, they follow the first."""
        tags, frames = self._tags(), []
        for index in range(self.header.slices):
            plane = _group(tags, index, "PlaneOrientationSequence")
            sizes = _group(tags, index, "PixelMeasuresSequence")
            place = _group(tags, index, "PlanePositionSequence")
            cosines = _given(plane, "ImageOrientationPatient", [1, 0, 0, 0, 1, 0])
            spacing = np.resize(numbers(sizes, "PixelSpacing") or 1.0, 2)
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
                frames += reader.frames()
        return [
            replace(stack, affine=self.resized(stack.affine, shape)) for stack in stacked(frames)
        ]


def _given(tags: pydicom.Dataset, name: str, default: list[float]) -> Array:
    """Return a tag's numbers, unless they are all zero or of another count than the default's."""
    values = numbers(tags, name)
    return np.array(values if len(values) == len(default) and any(values) else default, float)


def _rescaled(values: Array, tags: pydicom.Dataset) -> Array:
    """Apply the table, or whichever of the slope and the intercept are given."""
    if tags.get("ModalityLUTSequence"):
        return pixels.apply_modality_lut(values, tags)
    for name in ("RescaleSlope", "RescaleIntercept"):
        if not numbers(tags, name) and str(tags.get(name) or "").strip():
            raise ValueError(f"its {name} is not a number")
    slope = next(iter(numbers(tags, "RescaleSlope")), 0) or 1
    return values.astype(np.float64) * slope + next(iter(numbers(tags, "RescaleIntercept")), 0)


def _group(tags: pydicom.Dataset, index: int, name: str) -> pydicom.Dataset:
    """Find a frame's tags of one kind, which enhanced files keep in functional groups."""
    each = tags.get("PerFrameFunctionalGroupsSequence", [])
    per_frame = [each[index]] if index < len(each) else []
    for group in (*per_frame, *tags.get("SharedFunctionalGroupsSequence", [])):
        if group.get(name):
            found: pydicom.Dataset = group[name][0]
            return found
    return tags

"""DICOM images, single or multi-frame, compressed or not."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom import pixels

from lightning_vrld.errors import require
from lightning_vrld.readers.images import AIR, luminance
from lightning_vrld.readers.reader import Array, BoundedFile, Header, Reader, StrayFile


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
        values = pixels.apply_modality_lut(values, _rescaling(tags, index))
        values = self.finite(values)
        return np.maximum(values, AIR) if tags.get("Modality") == "CT" else values

    def affine(self, shape: tuple[float, ...]) -> Array:
        """Return the position that the tags give, turned from DICOM's axes to NIfTI's."""
        tags = self._tags()
        cosines = tags.get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0]
        right, down = np.array(cosines, dtype=float).reshape(2, 3)
        steps = [tags.get("SliceThickness") or 1, *(tags.get("PixelSpacing") or [1, 1])]
        affine = np.eye(4)
        affine[:3, :3] = np.stack([np.cross(right, down), down, right], 1) * np.array(steps, float)
        affine[:3, 3] = tags.get("ImagePositionPatient") or [0, 0, 0]
        return self.resized(np.diag([-1, -1, 1, 1]) @ affine, shape)


def _rescaling(tags: pydicom.Dataset, index: int) -> pydicom.Dataset:
    """Find the rescale tags, which enhanced multi-frame files keep in functional groups."""
    own = tags.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    for group in (*own, *tags.get("SharedFunctionalGroupsSequence", [])):
        if "PixelValueTransformationSequence" in group:
            transformation: pydicom.Dataset = group.PixelValueTransformationSequence[0]
            return transformation
    return tags

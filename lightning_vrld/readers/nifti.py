"""NIfTI volumes, in any stored orientation."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from lightning_vrld.errors import require
from lightning_vrld.readers.reader import Array, Header, Reader

_GZIP = b"\x1f\x8b"


class Nifti(Reader[Array]):
    """A NIfTI volume, cut across its thickest axis, or axially if the voxels are cubes."""

    format, suffixes = "NIfTI", (".nii", ".nii.gz")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for the mark of NIfTI-1 or NIfTI-2, inside any compression."""
        with suppress(zlib.error):
            head = zlib.decompressobj(31).decompress(head, 348)
        return head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0"

    @contextmanager
    def open(self) -> Iterator[nibabel.Nifti1Image]:
        """Open the image without loading its data. `nibabel.load` would go by the suffix."""
        with self.path.open("rb") as raw:
            file: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            kind = nibabel.Nifti2Image if file.peek(8)[4:7] == b"n+2" else nibabel.Nifti1Image
            # Extensions are skipped: they are of no use here, and may claim any length.
            header: Any = kind.header_class(file.read(kind.header_class.sizeof_hdr))
            yield kind(ArrayProxy(file, header, mmap=False), header.get_best_affine(), header)

    def _probe(self) -> Header:
        with self.open() as image:
            shape = (*image.shape, 1)[:3]
        require(
            all(size == 1 for size in image.shape[3:]) and image.get_data_dtype().kind in "iuf",
            f"{self.path} is not one real volume ({image.shape}, {image.get_data_dtype()}). "
            "Save each time point's magnitude on its own.",
        )
        # For each stored axis: the body axis it follows (0 right, 1 front, 2 up), and its sign.
        body, sign = nibabel.io_orientation(image.affine).T
        spacing = nibabel.affines.voxel_sizes(image.affine).round(2)
        across = max(range(3), key=lambda i: (shape[i] == 1, spacing[i], body[i]))
        first, second = (axis for axis in range(3) if axis != across)
        # As radiologists look: rows run from the top or the front, columns to the left or back.
        rows, columns = sorted((first, second), key=lambda axis: -body[axis])
        flips = tuple(place for place, axis in ((-2, rows), (-1, columns)) if sign[axis] > 0)
        return Header(
            shape[across], (shape[first], shape[second]), "", rows != first, flips, across
        )

    def _read(self, index: int) -> Array:
        cut = [index if axis == self.header.slice_axis else slice(None) for axis in range(3)]
        with self.open() as image:
            values = image.dataobj[tuple(cut[: len(image.shape)])]
            return self.finite(np.reshape(values, self.header.shape))

    def affine(self, shape: tuple[float, ...]) -> Array:
        """Return the file's own affine, with the slice axis first."""
        across = self.header.slice_axis
        order = [across, *(axis for axis in range(4) if axis != across)]
        with self.open() as image:
            return self.resized(image.affine[:, order], shape)

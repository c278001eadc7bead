"""NIfTI volumes, in any stored orientation."""

import gzip
import io
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.reader import Header, Reader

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
            head = file.read(nibabel.Nifti2Header.sizeof_hdr)
            kind = nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image
            # Extensions are skipped: they are of no use here, and may claim any length.
            header, start = _corrected(kind.header_class, head)
            shape, dtype = header.get_data_shape(), header.get_data_dtype()
            slope, intercept = header.get_slope_inter()
            values = ArrayProxy(file, (shape, dtype, start, slope or 1, intercept or 0), mmap=False)
            try:
                yield kind(values, _affine(header), header)
            except (OSError, ValueError):
                if file.seek(0, io.SEEK_END) < start + math.prod(shape) * dtype.itemsize:
                    raise EOFError("it ends before its last voxel") from None
                raise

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


def _corrected(kind: Any, head: bytes) -> tuple[Any, int]:
    """Return a header without the slips that leave no doubt of the data, and where those begin."""
    size = kind.sizeof_hdr
    orders = {size.to_bytes(4, "little"): "<", size.to_bytes(4, "big"): ">"}
    if len(head) < size and any(mark.startswith(head[:4]) for mark in (*orders, _GZIP)):
        raise EOFError("it ends in its header")
    header = kind(head[:size], orders.get(head[:4]), check=False)
    header["sizeof_hdr"], header["magic"] = size, kind.single_magic
    header["bitpix"] = 8 * header.get_data_dtype().itemsize
    sides, steps = header["dim"], header["pixdim"]
    sides[0] = sides[0] if 1 <= sides[0] <= 7 else 7
    sides[3:][sides[3:] == 0] = 1
    steps[0] = -1 if steps[0] < 0 else 1
    steps[1:] = np.where(np.isfinite(steps[1:]) & (steps[1:] != 0), abs(steps[1:]), 1)
    for code in ("sform_code", "qform_code"):
        header[code] = header[code] if 0 <= header[code] <= 5 else 0
    if not np.isfinite(header["scl_inter"]):
        header["scl_inter"] = 0
    start, header["vox_offset"] = float(header["vox_offset"]), 0
    return header, int(start) if start >= size else kind.single_vox_offset


def _affine(header: Any) -> Array:
    """Take the first of the sform, the qform and the voxels' sizes that spans a volume."""
    for code, form in (("sform_code", header.get_sform), ("qform_code", header.get_qform)):
        with suppress(ValueError):  # Of a quaternion that is no rotation.
            affine: Array = form()
            if header[code] and np.isfinite(affine).all() and np.linalg.det(affine):
                return affine
        header[code] = 0
    return np.asarray(header.get_base_affine())

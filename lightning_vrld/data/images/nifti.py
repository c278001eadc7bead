"""NIfTI volumes, in any stored orientation."""

from typing import cast

import nibabel
import numpy as np

from lightning_vrld.data.volume import Array, Header, Orientation, Volume
from lightning_vrld.errors import require


class Nifti(Volume[Array]):
    """A NIfTI volume, cut across its thickest axis, or axially if the voxels are cubes."""

    def open(self) -> nibabel.Nifti1Image:
        """Return the image without loading its data."""
        return cast(nibabel.Nifti1Image, nibabel.load(self.path))

    def _probe(self) -> Header:
        image = self.open()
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
            shape[across],
            (shape[first], shape[second]),
            orientation=Orientation(rows != first, flips),
            slice_axis=across,
        )

    def _read(self, index: int) -> Array:
        data = self.open().dataobj
        cut = [index if axis == self.header.slice_axis else slice(None) for axis in range(3)]
        return self.finite(np.reshape(data[tuple(cut[: len(data.shape)])], self.header.shape))

    def affine(self, shape: tuple[int, ...]) -> Array:
        """Return the file's own affine, with the slice axis first."""
        across = self.header.slice_axis
        order = [across, *(axis for axis in range(4) if axis != across)]
        return self.resized(self.open().affine[:, order], shape)

"""Place a raw scan's slices in the patient."""

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.io.raw.assembly import Assembler
from lightning_vrld.io.reader import Series

_TO_NIFTI = np.diag([-1.0, -1, 1, 1])
"""DICOM counts to the left and back, NIfTI to the right and front."""


def series_of(scan: Assembler, shape: tuple[float, ...]) -> list[Series]:
    """Return one series if the slices are evenly spaced and parallel, and else one for each."""
    images, numbers, depth = scan.sorted.images, scan.sorted.slices, scan.layout.crop[0]
    slices = np.full((images[-1].frame + 1, len(numbers), depth), -1)
    for place, image in enumerate(images):
        slices[image.frame, numbers.index(image.slice)] = place * depth + np.arange(depth)
    affines = np.array([_affine(scan, scan.readouts.poses[number], shape) for number in numbers])
    steps = np.diff(affines[:, :, 3], axis=0)
    if len(numbers) == 1 or (depth == 1 and np.allclose(affines, affines[0], atol=0.01)):
        return [Series("", slices.reshape(len(slices), -1), affines[0])]
    parallel = np.allclose(affines[:, :, :3], affines[0, :, :3], atol=1e-3)
    if depth == 1 and parallel and np.allclose(steps, steps[0], atol=0.05):
        affines[0, :, 0] = steps.mean(0)
        return [Series("", slices[..., 0], affines[0])]
    return [Series(f"_{n}", slices[:, n], affine) for n, affine in enumerate(affines)]


def _affine(scan: Assembler, normalise: Array, shape: tuple[float, ...]) -> Array:
    """Map (slice, row, column) of one slice or slab to millimetres."""
    layout, encoding = scan.layout, scan.readouts.encoding
    pixels, axes = np.array([layout.crop[0], *shape]), list(layout.axes)
    fields = np.array([encoding.image_field[axis] or encoding.field[axis] for axis in axes])
    # The centre of the grid is the FFT's, and the crop is cut from around it.
    sides, crop = np.array(layout.sides), np.array(layout.crop)
    middle = np.where(pixels == crop, sides // 2 - (sides - crop) // 2, pixels // 2)
    directions = normalise[1:] if abs(np.linalg.det(normalise[1:])) > 0.5 else np.eye(3)
    steps = encoding.sign * directions[axes].T * np.where(fields > 0, fields / pixels, 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack([steps, normalise[0] - steps @ middle])
    placed: Array = _TO_NIFTI @ affine
    return placed

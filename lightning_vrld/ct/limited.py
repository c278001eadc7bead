"""Find how dense an object is when a wedge is missing, which makes its FBP image far too dim."""

from dataclasses import replace

import torch
from scipy import ndimage
from torch import Tensor

from lightning_vrld.core.slices import Array
from lightning_vrld.ct.compiled import CompiledProjector
from lightning_vrld.ct.geometry import Geometry

SIDE = 48
STEPS = 100


def coarse_fit(values: Array, geometry: Geometry) -> Tensor:
    """Return a small image, nowhere below zero, that fits line integrals (views, detectors)."""
    zoom, stride = min(1, SIDE / geometry.shape[0]), -(-len(values) // SIDE)
    small = replace(
        geometry,
        shape=(round(geometry.shape[0] * zoom),) * 2,
        angles=geometry.angles[::stride],
        spacing=geometry.spacing * zoom,
        source=geometry.source * zoom,
        axis=(0.0, 0.0),
    )
    smooth = ndimage.gaussian_filter1d(values[::stride], 0.5 / small.spacing, mode="nearest")
    y, projector = torch.from_numpy(smooth * zoom), CompiledProjector(small)
    step, inside = 1 / projector.norm(), small.field_of_view()
    image = ahead = torch.zeros(1, 1, *small.shape)
    for number in range(STEPS):  # FISTA
        gradient = projector.normal(ahead, projector.everything, y=y)
        last, image = image, (ahead - step * gradient).clamp(min=0) * inside
        ahead = image + number / (number + 3) * (image - last)
    return image[0, 0]

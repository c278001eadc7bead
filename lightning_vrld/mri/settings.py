"""The `data.kspace` options."""

from dataclasses import dataclass
from typing import Literal

from lightning_vrld.errors import require, require_positive


@dataclass(frozen=True)
class KspaceSettings:
    """What measured k-space files may not say.

    Args:
        noise_scan: A NumPy or BART file of noise samples for each coil, to whiten the data with.
        noise_std: The noise level of each real component. Unset: estimated, and then refitted.
        crop: The [H, W] of the output, cut from the middle. Unset: the header's, or the whole grid.
        noise_floor: Estimate a full scan's root sum of squares, as fastMRI's targets are: with its
            floor, and the noise of the measured points. False: the magnitude, free of both.
        map_sets: Sets of coil maps. Unset: two where the object folds over, and else one.
        whiten: Whiten the coils by the file's own noise scan, or else by the edge of k-space.
        as_stored: Leave the centre of k-space where it is, and do not refuse data that look like
            an image, a 3-D scan or radial readouts.
        trajectory: A BART or NumPy file of where each sample lies, in cycles a field of view.
            Other units need `data.image_size`. Unset: the file's own, or the one named after it.
        maps: A file of coil maps (coils, H, W), or with slices, on the grid of the k-space. Where
            they are zero, so is the image. Unset: ESPIRiT finds them in the ACS region.
    """

    noise_scan: str | None = None
    noise_std: float | None = None
    crop: list[int] | None = None
    noise_floor: bool = True
    map_sets: Literal[1, 2] | None = None
    whiten: bool = True
    as_stored: bool = False
    trajectory: str | None = None
    maps: str | None = None

    def __post_init__(self) -> None:
        require_positive("data.kspace.", noise_std=self.noise_std)
        require(self.crop is None or len(self.crop) == 2, "data.kspace.crop is [height, width].")

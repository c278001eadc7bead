"""The `data.kspace` options."""

from dataclasses import dataclass

from lightning_vrld.errors import require, require_positive


@dataclass(frozen=True)
class KspaceSettings:
    """What measured k-space files may not say.

    Args:
        noise_scan: A NumPy or BART file of noise samples for each coil, to whiten the data with.
        noise_std: The noise level of each real component. Unset: from the noise scan or the data.
        crop: The [H, W] of the output, cut from the middle. Unset: the header's, or the whole grid.
        noise_floor: Give the image the floor that noise gives a full scan's root sum of squares,
            as fastMRI's targets have. False: the magnitude alone, which is darker where it is dark.
    """

    noise_scan: str | None = None
    noise_std: float | None = None
    crop: list[int] | None = None
    noise_floor: bool = True

    def __post_init__(self) -> None:
        require_positive("data.kspace.", noise_std=self.noise_std)
        require(self.crop is None or len(self.crop) == 2, "data.kspace.crop is [height, width].")

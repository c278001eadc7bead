"""A slice of k-space as a file gives it."""

from dataclasses import dataclass

from lightning_vrld.data.volume import Array


@dataclass(frozen=True)
class KspaceSlice:
    """Centred k-space, and what the file says about it.

    Args:
        values: complex64 (coils, H, W), zero where unmeasured.
        columns: Booleans (W,), false for columns that are padding or masked out.
        masked: Whether the file says that it is undersampled.
        crop: The (H, W) of the finished image.
        target: The finished image, if the file has one.
    """

    values: Array
    columns: Array | None = None
    masked: bool = False
    crop: tuple[int, ...] | None = None
    target: Array | None = None

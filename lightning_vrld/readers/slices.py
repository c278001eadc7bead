"""Slices of k-space, as files give them."""

from dataclasses import dataclass

from lightning_vrld.readers.reader import Array


@dataclass(frozen=True)
class KspaceSlice:
    """Centred k-space, and what the file says about it.

    Args:
        values: complex64 (coils, H, W), zero where unmeasured.
        columns: Booleans (W,), false for columns that are padding or masked out.
        masked: Whether the file says that it is undersampled.
        crop: The (H, W) of the finished image.
        target: The finished image, if the file has one.
        assumed: What was decided on the way, in words.
        noise: The file's own noise scan (coils, samples), scaled to the noise of the values.
        reference: Other k-space (coils, H, W) of the same place, to find coil maps from.
        possible_echoes: How many times the header's lines there are, if that is unexplained.
    """

    values: Array
    columns: Array | None = None
    masked: bool = False
    crop: tuple[int, ...] | None = None
    target: Array | None = None
    assumed: tuple[str, ...] = ()
    noise: Array | None = None
    reference: Array | None = None
    possible_echoes: int = 0

    def measured(self) -> Array:
        """Return the values, with zeros in the columns that do not count."""
        return self.values if self.columns is None else self.values * self.columns


@dataclass(frozen=True)
class NonCartesianSlice:
    """K-space along a trajectory, one readout after another.

    Args:
        values: complex64 (coils, points).
        positions: (points, 2), along the image's rows and columns, in the file's own units.
        readouts: The number (points,) of each sample's readout.
        matrix: The image's (H, W), if a header gives it.
        own_trajectory: Whether the positions are from the file itself.
        assumed: What was decided on the way, in words.
        noise: The file's own noise scan (coils, samples), scaled to the noise of the values.
        field: The field of view in mm that the matrix spans, if the header gives it.
    """

    values: Array
    positions: Array
    readouts: Array
    matrix: tuple[int, ...] | None = None
    own_trajectory: bool = False
    assumed: tuple[str, ...] = ()
    noise: Array | None = None
    field: tuple[float, ...] = ()

    def measured(self) -> Array:
        """Return the values, all of which count."""
        return self.values

"""What turning readouts into slices takes, on a grid or off it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lightning_vrld.core.slices import Array, KspaceSlice, NonCartesianSlice
from lightning_vrld.io.raw.readouts import Readouts
from lightning_vrld.io.raw.sorting import Sorted
from lightning_vrld.io.reader import Header

Fetch = Callable[[Array], Iterator[tuple[Array, Array]]]
"""Yields the samples (coils, samples) and the trajectory (samples, 0 or more) at each place."""


@dataclass(frozen=True)
class Layout:
    """The file's slices, and how they lie in the scan.

    Args:
        header: Their number and shape.
        axes: Which of readout, line and partition run across slices, along rows and along columns.
        sides: The (positions, H, W) of the whole grid.
        crop: The same, without oversampling.
    """

    header: Header
    axes: tuple[int, ...]
    sides: tuple[int, ...]
    crop: tuple[int, ...]

    def position(self, index: int) -> int:
        """Return where on the whole grid a volume's slice lies."""
        return index + (self.sides[0] - self.crop[0]) // 2


@dataclass(eq=False)
class Assembler(ABC):
    """Reads the slices of a measurement."""

    path: Path
    readouts: Readouts
    sorted: Sorted
    fetch: Fetch

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """What the slices are."""

    @abstractmethod
    def slice(self, image: int, index: int) -> tuple[KspaceSlice | NonCartesianSlice, float]:
        """Return one of an image's slices, and its noise variance over a readout's."""

    def kept(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the samples and trajectories of some rows, without what is to be discarded."""
        table, gains = self.readouts.table[rows], self.readouts.gains
        for row, (values, positions) in zip(table, self.fetch(table["place"]), strict=True):
            if row["rescaled"] and gains is not None and len(gains) == len(values):
                values = values * gains[:, None]
            cut = slice(row["before"], row["samples"] - row["after"])
            yield values[:, cut], positions[cut]

    def _header(self, shape: tuple[int, ...], crop: int, side: int, non_cartesian: bool) -> Header:
        table, images = self.readouts.table, self.sorted.images
        shape = (int(table["coils"][images[0].rows[0]]), *shape)
        return Header(
            len(images) * crop, shape, depth=crop * (side > 1), non_cartesian=non_cartesian
        )

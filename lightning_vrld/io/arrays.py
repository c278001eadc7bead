"""What formats of bare arrays share: they do not say what their axes are."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lightning_vrld.config.scans import MAX_SIDE
from lightning_vrld.core.slices import (
    MAX_VALUES,
    Array,
    KspaceSlice,
    NonCartesianSlice,
    SinogramSlice,
)
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.axes import ORDERS, Labelled, checked, is_complex, is_pairs, usual_axes
from lightning_vrld.io.reader import Content, Header, Reader
from lightning_vrld.io.trajectories import Pairing, pair
from lightning_vrld.io.volumes import BLOCK, Block, hybrid_slice

if TYPE_CHECKING:
    from lightning_vrld.io.discovery import TrajectoryFile

PAIRS = "the last axis was taken for real and imaginary parts"
COILS_LAST = "the last axis was taken for the coils"
VOLUME = "the 3-D scan was cut into slices along its fully sampled axis"


class _Layout(NamedTuple):
    """An array's letters, how it follows any trajectory, and what was assumed to find those."""

    axes: str
    pairing: Pairing | None
    assumed: tuple[str, ...]


class BareArray(Reader[Any]):
    """Images (slices, H, W), k-space (slices, coils, H, W) or sinograms (slices, views, detectors).

    Leading axes may be absent. K-space may be real, with its two parts in a last axis. It may also
    be 3-D, or follow a trajectory.
    """

    @abstractmethod
    def _load(self) -> tuple[Any, dict[str, Any]]:
        """Return the array, and any further fields of a slice's record that the file gives."""

    def _axes(self) -> str | None:
        """Return the order of axes that the format itself lays down."""
        return None

    def _positions(self) -> Array | None:
        """Return the positions (..., 3) of the samples, if they follow a trajectory."""
        return self.trajectory.positions() if self.trajectory else None

    @cached_property
    def _layout(self) -> _Layout:
        array = self._load()[0]
        pairs = self._has_pairs(array)
        shape, assumed = array.shape[: -1 if pairs else None], [PAIRS] if pairs else []
        positions = self._positions() if self.content == "k-space" else None
        given, pairing = self.axes or self._axes(), None
        if positions is None:
            axes = given or usual_axes(shape, self.content, self.path)
            if not given and axes == "hwc":
                assumed.append(COILS_LAST)
            axes = checked(axes, shape, self.content, self.path, ORDERS[self.content][-2:])
        else:
            given = given and checked(given, shape, self.content, self.path, "")
            axes, pairing = pair(shape, given, positions, self.path)
        if "k" in axes or (pairing and pairing.stack):
            assumed.append(VOLUME)
        return _Layout(axes + ("p" if pairs else ""), pairing, tuple(assumed))

    @property
    def letters(self) -> str:
        """Leave out the axes of length 1, and that of the real and imaginary parts."""
        return self._layout.axes.replace(".", "").removesuffix("p")

    def _labelled(self) -> Labelled:
        """Open the array afresh, so that a mapped file lets go of the pages that have been read."""
        return Labelled(self._load()[0], self._layout.axes)

    def _has_pairs(self, array: Any) -> bool:
        """Say whether complex numbers are stored in two parts. Refuse the wrong kind of number."""
        if self.content == "k-space" and is_pairs(array):
            return True
        if is_complex(array) != (self.content == "k-space"):
            raise InputError(
                f"{self.path} is complex. Use kspace.yaml for k-space, or save a magnitude."
                if is_complex(array)
                else f"{self.path} is real, but k-space is complex, or has its two parts in a last "
                "axis of 2. For images, use mri.yaml."
            )
        return False

    def _probe(self) -> Header:
        stack, pairing = self._labelled(), self._layout.pairing
        depth = stack.size("k") if "k" in stack.axes else 0
        shape = tuple(map(stack.size, ORDERS[self.content][1:]))
        if pairing:
            depth = pairing.stack.depth if pairing.stack else 0
            shape = (shape[0], pairing.positions[0, ..., 0].size)
        require(
            depth <= MAX_SIDE, f"{self.path} has an axis past the limit of {MAX_SIDE}. Crop it."
        )
        return Header(
            stack.size("s") * (depth or 1), shape, depth=depth, non_cartesian=bool(pairing)
        )

    def _read(self, index: int) -> Any:
        (array, known), (axes, pairing, assumed) = self._load(), self._layout
        stack = Labelled(array, axes)
        if self.content == "images":
            return self.finite(stack.take("hw", s=index))
        if self.content == "sinograms":
            known = {"is_row": axes.replace(".", "") == "vsd"} | known
            return SinogramSlice(self.native(stack.take("vd", s=index)), **known)
        number, position = divmod(index, self.header.depth or 1)
        if self.header.depth:
            blocks = self._stars if pairing else self._blocks
            values = hybrid_slice(blocks, (number,), self.header.shape, position)
        else:
            values = stack.take("cwh" if pairing else "chw", s=number)
        values = self.finite(values, np.complex64)
        assumed += self.trajectory.assumed if self.trajectory else ()
        known = known | {"assumed": (*known.get("assumed", ()), *assumed)}
        if not pairing:
            return KspaceSlice(values, **known)
        known["own_trajectory"] = not self.trajectory
        return NonCartesianSlice(
            values.reshape(len(values), -1), *pairing.of_slice(number), **known
        )

    def _blocks(self, number: int) -> Iterator[Block]:
        """Read a Cartesian volume in blocks whose values lie close together on disk."""
        stack, cuts, counts = self._labelled(), {}, np.zeros(2)
        room = BLOCK // stack.size("k")
        for letter in stack.fastest_first("chw"):
            size, step = stack.size(letter), max(1, room)
            cuts[letter] = [slice(start, start + step) for start in range(0, size, step)]
            room //= size
        for where in itertools.product(*(cuts[letter] for letter in "chw")):
            values = self._labelled().take("kchw", s=number, **dict(zip("chw", where, strict=True)))
            measured = values != 0
            between = np.maximum.accumulate(measured) & np.maximum.accumulate(measured[::-1])[::-1]
            counts += measured.sum(), between.sum()
            yield self.finite(values, np.complex64), where
        require(
            counts[0] >= 0.8 * counts[1],
            f"{self.path} has gaps along the axis that was to become slices. In --data.axes, put k "
            "at the readout, which is fully sampled.",
        )

    def _stars(self, number: int) -> Iterator[Block]:
        """Read a stack of stars or spirals, a few readouts of each partition at a time."""
        pairing = self._layout.pairing
        assert pairing
        assert pairing.stack
        stars, (count, samples) = pairing.stack, pairing.positions.shape[1:3]
        step = max(1, BLOCK // (stars.depth * self.header.shape[0] * samples))
        for start in range(0, count, step):
            stack = self._labelled()
            places = np.stack(
                np.divmod(stars.members[:, start : start + step], stack.size("w")), -1
            )
            planes = [
                np.hstack([stack.take("ch", s=number, k=k, w=w) for k, w in readouts])
                for readouts in places
            ]
            where = slice(None), slice(start * samples, (start + step) * samples)
            yield stars.padded(self.finite(np.stack(planes), np.complex64)), where


class InMemory(BareArray):
    """An array that a program holds, read just as a NumPy file of it would be.

    Args:
        array: The data.
        name: What messages and results call it.
    """

    is_on_disk = False

    def __init__(
        self,
        array: Array,
        name: str,
        content: Content,
        axes: str | None = None,
        trajectory: "TrajectoryFile | None" = None,
    ) -> None:
        self.array = array
        super().__init__(Path(name), content, axes, name=name, trajectory=trajectory)

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return self.array, {}


def require_small(values: int, path: Path) -> None:
    """Refuse an array that is too large to be read whole."""
    require(
        values <= MAX_VALUES,
        f"{path} holds {values} values, past the limit of {MAX_VALUES} for a format that is read "
        "whole. Save it as .npy, which is read a slice at a time.",
    )

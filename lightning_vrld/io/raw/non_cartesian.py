"""Slices of a scan along a 2-D trajectory, or of a stack of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lightning_vrld.config.scans import MAX_SIDE
from lightning_vrld.core.slices import Array, NonCartesianSlice
from lightning_vrld.errors import require
from lightning_vrld.io.discovery import TrajectoryFile
from lightning_vrld.io.raw.cartesian import axis_of
from lightning_vrld.io.raw.readouts import Assembler, Layout, kept_samples
from lightning_vrld.io.trajectories import KzStack, require_aligned, require_planar
from lightning_vrld.io.volumes import BLOCK, Block, hybrid_slice


@dataclass(eq=False)
class NonCartesian(Assembler):
    """A volume is cut along kz. The positions are the file's own, or those of `trajectory`."""

    trajectory: TrajectoryFile | None

    @cached_property
    def layout(self) -> Layout:
        """What the slices are. Frames may have fewer points than the header's."""
        depth, lengths = self._partitions[0], kept_samples(self.table)
        require(
            depth <= MAX_SIDE,
            f"{self.path} has {depth} partitions, past the limit of {MAX_SIDE}. Repair its header.",
        )
        firsts = (self._stack(image)[1][0] for image in range(len(self.images)))
        points = max(int(lengths[rows].sum()) for rows in firsts)
        crop = (max(1, round(depth * self.encoding.shown(2))), *(self._matrix or (0, 0)))
        return Layout((2, 0, 1), (depth, *crop[1:]), crop, (points,))

    def slice(self, image: int, index: int) -> tuple[NonCartesianSlice, float]:
        """Join the readouts. Averages stay as further samples."""
        stack, rows = self._stack(image)
        values, paths = zip(*self._readouts(rows[0], image), strict=True)
        positions, joined = np.concatenate(paths), np.concatenate(values, 1)
        if positions.shape[1] > 2 and (positions[:, 2].min() < 0 or self.trajectory):
            require_planar(positions[:, 2], self.path)  # Otherwise they are density weights.
        require(np.isfinite(positions).all(), f"{self.path} has NaN in its trajectory. Repair it.")
        if self.header.depth:
            joined = hybrid_slice(self._blocks, (image,), joined.shape, self.layout.position(index))
        return NonCartesianSlice(
            joined,
            positions[:, :2],
            np.arange(len(paths)).repeat([len(path) for path in paths]),
            self._matrix,
            own_trajectory=not self.trajectory,
            assumed=self.trajectory.assumed if self.trajectory else (),
            field=self._field,
        ), len(rows) / stack.depth

    def _blocks(self, image: int) -> Iterator[Block]:
        (stack, rows), start = self._stack(image), 0
        first = self.table[rows[0, 0]]
        step = max(1, BLOCK // (stack.depth * int(first["coils"]) * int(first["samples"])))
        for some in np.split(rows, range(step, rows.shape[1], step), axis=1):
            planes = [[*zip(*self._readouts(partition, image), strict=True)] for partition in some]
            require_aligned(np.stack([np.concatenate(p)[:, :2] for _, p in planes]), self.path)
            block = np.stack([np.concatenate(values, 1) for values, _ in planes])
            yield stack.padded(block), (slice(None), slice(start, start + block.shape[2]))
            start += block.shape[2]

    def _stack(self, image: int) -> tuple[KzStack, Array]:
        """Return an image's stack, and its rows (partitions, readouts)."""
        rows, (depth, centre) = self.images[image].rows, self._partitions
        rows = rows[np.argsort(self.table["line"][rows], kind="stable")]
        stack = KzStack.of(self.table["partition"][rows] - centre, self.path, depth)
        return stack, rows[stack.members]

    @cached_property
    def _partitions(self) -> tuple[int, int]:
        """Their number in a full scan, and the counter at the centre."""
        encoding, table = self.encoding, self.table
        counters = table["partition"][table["image"]]
        return axis_of((counters.min(), counters.max()), encoding.centre[1], encoding.matrix[2])

    @cached_property
    def _matrix(self) -> tuple[int, ...] | None:
        """The image's pixels at the scan's own resolution. The header's lines may count spokes."""
        encoding = self.encoding
        (height, width, _), field = encoding.image_matrix, encoding.image_field
        rows = encoding.matrix[0] * encoding.shown(0) or height
        rows = min(rows, height or rows)
        aspect = field[1] / field[0] if min(field[:2]) > 0 else width / (height or 1)
        return (round(rows), round(rows * (aspect or 1))) if rows > 1 else None

    @cached_property
    def _field(self) -> tuple[float, ...]:
        """What that matrix spans, in mm."""
        encoding = self.encoding
        height = encoding.image_field[0] or encoding.field[0] * encoding.shown(0)
        if not (height and self._matrix):
            return ()
        return height, height * self._matrix[1] / self._matrix[0]

    def _readouts(self, rows: Array, image: int) -> Iterator[tuple[Array, Array]]:
        """Yield the kept samples and positions of some of an image's rows."""
        numbers = self._numbers(rows, image) if self.trajectory else rows
        for row, number, (values, positions) in zip(rows, numbers, self.kept(rows), strict=True):
            if self.trajectory:
                positions = self._given[number]
                before = self.table["before"][row] * (len(positions) > values.shape[1])
                positions = positions[before : before + values.shape[1]]
            require(
                len(positions) == values.shape[1] and positions.shape[1] >= 2,
                f"{self.path} has readouts with no trajectory. Give --data.kspace.trajectory.",
            )
            yield values, positions

    @cached_property
    def _given(self) -> Array:
        """The trajectory file's positions (readouts, samples, 3)."""
        assert self.trajectory
        positions = self.trajectory.positions()
        first = self.table[self.imaging[0]]
        lengths = (first["samples"], kept_samples(first))
        if positions.shape[-2] not in lengths and positions.shape[0] in lengths:
            positions = positions.T.transpose(*range(1, positions.ndim), 0)  # Columns first.
        elif positions.ndim == 2 and not len(positions) % lengths[0]:
            positions = positions.reshape(-1, lengths[0], 3)
        require(
            positions.shape[-2] in lengths,
            f"{self.path} has readouts of {lengths[0]} samples, but {self.trajectory.path} has "
            f"{positions.shape[:-1]} points. Give the trajectory that belongs to it.",
        )
        return positions.reshape(-1, *positions.shape[-2:])

    def _numbers(self, rows: Array, image: int) -> Array:
        """Find rows of one partition in the trajectory file: by their lines, or by their order."""
        table, count = self.table, len(self._given)
        if count == len(self.imaging):
            is_counted = count == self._lines[-1] + 1 == len(self._lines)
            return table["line"][rows] if is_counted else np.searchsorted(self._in_order, rows)
        if count == self._lines[-1] + 1 > 1:
            return table["line"][rows]
        among = self.images[image].rows
        if count != len(among):
            among = among[table["partition"][among] == table["partition"][rows[0]]]
        require(
            not len(among) % count,
            f"{self.path} has {len(among)} readouts an image, but its trajectory has {count}. Give "
            "the one that belongs to it.",
        )
        return np.searchsorted(among, rows) % count

    @cached_property
    def _in_order(self) -> Array:
        return np.sort(self.imaging)

    @cached_property
    def _lines(self) -> Array:
        return np.unique(self.table["line"][self.imaging])

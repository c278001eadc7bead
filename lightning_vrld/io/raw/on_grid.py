"""Slices of a Cartesian scan, 2-D or 3-D."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lightning_vrld.core import MIN_SIDE
from lightning_vrld.core.slices import MAX_SIDE, Array, KspaceSlice
from lightning_vrld.errors import require
from lightning_vrld.io.hybrid import (
    BLOCK,
    NEARLY_WHOLE,
    Block,
    axis_to_cut,
    hybrid_slice,
    shortfall,
)
from lightning_vrld.io.raw.assembly import Assembler, Layout
from lightning_vrld.io.raw.lines import Lines
from lightning_vrld.io.raw.readouts import FRAMES

NEIGHBOURS = 8
"""Where no frame has a whole centre, so many before and after it add up to one."""
ZERO_FILLED = (
    "no axis that can become slices is measured in full, so what is missing across them was "
    "filled with zeros, which blurs them together a little"
)


class OnGrid(Assembler):
    """A volume is cut along its readout, or along an axis that is measured more fully."""

    @cached_property
    def lines(self) -> Lines:
        """The grid of all images."""
        rows = np.concatenate([image.rows for image in self.sorted.images])
        return Lines.of(self.readouts.table[rows], self.readouts.encoding)

    @cached_property
    def layout(self) -> Layout:
        """What the slices are. A slab that is too thin for that is cut along its partitions."""
        shape, crop = self.lines.shape, self.lines.crop
        require(
            max(shape) <= MAX_SIDE,
            f"{self.path} has a matrix of {shape}, past the limit of {MAX_SIDE} an axis. "
            "Repair its header.",
        )
        across = 2
        if crop[2] >= MIN_SIDE:
            tables = (self.readouts.table[image.rows] for image in self.sorted.images)
            patterns = (self.lines.sampled(table)[1] for table in tables)
            across = axis_to_cut(self._sampled(0)[0], patterns)
        axes = (across, *(axis for axis in range(3) if axis != across))
        shape, crop = (tuple(sides[axis] for axis in axes) for sides in (shape, crop))
        return Layout(self._header(shape[1:], crop[0], shape[0], False), axes, shape, crop)

    def slice(self, image: int, index: int) -> tuple[KspaceSlice, float]:
        """Average the lines that were measured more than once."""
        table = self.readouts.table[self.sorted.images[image].rows]
        repeats = int(np.median(np.unique(table[["line", "partition"]], return_counts=True)[1]))
        # Where the transformed axis is padded, its noise spreads over more slices than samples.
        samples, cells = self._sampled(image)
        measured = np.asarray((samples, cells.any(1), cells.any(0))[self.layout.axes[0]])
        assumed = self.lines.assumed
        if repeats > 1:
            assumed += (f"{repeats} averages were combined",)
        if shortfall(measured[:, None]) > NEARLY_WHOLE:
            assumed += (ZERO_FILLED,)
        has_reference = len(self._reference(image)[0]) > 0
        return KspaceSlice(
            self._values(image, index, False),
            crop=self.layout.crop[1:],
            assumed=assumed,
            reference=self._values(image, index, True) if has_reference else None,
            possible_echoes=self.readouts.possible_echoes,
        ), float(measured.mean()) / repeats

    def _sampled(self, image: int) -> tuple[Array, Array]:
        return self.lines.sampled(self.readouts.table[self.sorted.images[image].rows])

    def _values(self, image: int, index: int, reference: bool) -> Array:
        shape, position = self.layout.header.shape, self.layout.position(index)
        if self.layout.header.depth:
            return hybrid_slice(self._blocks, (image, reference), shape, position)
        values = np.zeros(shape, np.complex64)
        for block, where in self._blocks(image, reference):
            values[where] = block[0]
        return values

    def _blocks(self, image: int, reference: bool) -> Iterator[Block]:
        """Yield the k-space of a few lines at a time, with the axis to transform first."""
        rows, grid = self.sorted.images[image].rows, self.lines
        if reference:
            rows, separate = self._reference(image)
            if separate:
                grid = grid.of_reference(self.readouts.table[rows], self.energies(rows))
        samples, width, depth = grid.shape
        lines, partitions = grid.cells(self.readouts.table[rows])
        if self.layout.axes[0] == 1:  # A block needs all of the axis that is transformed.
            lines, partitions, width, depth = partitions, lines, depth, width
        inside = (lines >= 0) & (lines < width) & (partitions >= 0) & (partitions < depth)
        rows, lines, partitions = rows[inside], lines[inside], partitions[inside]
        coils = self.layout.header.shape[0]
        step = max(1, BLOCK // (coils * samples * depth))
        for start in np.unique(lines // step * step):
            some = (lines >= start) & (lines < start + step)
            block = np.zeros((min(step, width - start), depth, coils, samples), np.complex64)
            counts = np.zeros((*block.shape[:2], 1, 1), np.float32)
            cells = zip(lines[some] - start, partitions[some], strict=True)
            table = self.readouts.table[rows[some]]
            for row, cell, (values, _) in zip(table, cells, self.kept(rows[some]), strict=True):
                block[cell] += self.lines.readout(row, values)
                counts[cell] += 1
            block /= counts.clip(1)
            cut, everything = slice(start, start + step), slice(None)
            if self.lines.crop[2] < MIN_SIDE:
                self._require_whole(counts[..., 0, 0] > 0, partitions)
            if self.layout.axes[0] == 0:
                yield block.transpose(3, 2, 0, 1), (everything, cut)
            else:
                yield block.transpose(1, 2, 3, 0), (everything, everything, cut)

    def energies(self, rows: Array) -> Array:
        """Return the energy (rows,) of each of these readouts."""
        energies = [np.square(abs(values), dtype=float).sum() for values, _ in self.kept(rows)]
        return np.nan_to_num(energies)

    def _require_whole(self, measured: Array, partitions: Array) -> None:
        """Refuse lines whose measured partitions (lines, depth) have gaps."""
        require(
            np.isin(measured.sum(1), (0, np.ptp(partitions) + 1)).all(),
            f"{self.path} is a slab of under {MIN_SIDE} partitions that is undersampled along kz, "
            "so it can be cut into slices along no axis. Give a thicker or fully sampled one.",
        )

    def _reference(self, image: int) -> tuple[Array, bool]:
        """Return any other rows to find coil maps from, and whether they are a separate scan."""
        table, images, separate = self.readouts.table, self.sorted.images, self.sorted.separate
        first_readout = table[images[image].rows[0]]
        if len(rows := separate[table["slice"][separate] == first_readout["slice"]]):
            # Of several reference scans, the one whose counters are most like the image's.
            frames = table[rows][list(FRAMES)]
            likeness = sum((frames[name] == first_readout[name]).astype(int) for name in FRAMES)
            return rows[frames == frames[np.argmax(likeness)]], True
        if self._has_centre[image]:
            return rows, False
        others = sorted(self._by_slice[images[image].slice], key=lambda other: abs(other - image))
        alike = [
            i for i in others if table["contrast"][images[i].rows[0]] == first_readout["contrast"]
        ]
        chosen = [i for i in (*alike, *others) if self._has_centre[i]][:1]
        chosen = chosen or (alike if len(alike) > 1 else others)[: 2 * NEIGHBOURS + 1]
        rows = np.concatenate([images[i].rows for i in chosen])
        return rows[abs(table["line"][rows] - self.lines.centre[1]) <= 24], False

    @cached_property
    def _has_centre(self) -> list[bool]:
        return [self.lines.has_centre(self.readouts.table[i.rows]) for i in self.sorted.images]

    @cached_property
    def _by_slice(self) -> dict[int, list[int]]:
        found = defaultdict(list)
        for number, image in enumerate(self.sorted.images):
            found[image.slice].append(number)
        return found

"""Slices of a Cartesian scan, 2-D or 3-D."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lightning_vrld.errors import require
from lightning_vrld.inverse import MIN_SIDE
from lightning_vrld.readers.hybrid import BLOCK, Block, hybrid_slice
from lightning_vrld.readers.raw.assembly import Assembler, Layout
from lightning_vrld.readers.raw.lines import Lines
from lightning_vrld.readers.raw.readouts import FRAMES
from lightning_vrld.readers.reader import MAX_SIDE, Array
from lightning_vrld.readers.slices import KspaceSlice

NEIGHBOURS = 8
"""Where no frame has a whole centre, so many before and after it add up to one."""


class OnGrid(Assembler):
    """A volume is cut along its readout, which is always fully sampled."""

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
        axes = (2, 0, 1) if crop[2] < MIN_SIDE else (0, 1, 2)
        shape, crop = (tuple(sides[axis] for axis in axes) for sides in (shape, crop))
        return Layout(self._header(shape[1:], crop[0], shape[0], False), axes, shape, crop)

    def slice(self, image: int, index: int) -> tuple[KspaceSlice, float]:
        """Average the lines that were measured more than once."""
        table = self.readouts.table[self.sorted.images[image].rows]
        repeats = int(np.median(np.unique(table[["line", "partition"]], return_counts=True)[1]))
        # Where the transformed axis is padded, its noise spreads over more slices than samples.
        measured = len(np.unique(table["partition"]))
        if self.layout.axes[0] == 0:
            measured = (table["samples"] - table["before"] - table["after"]).max()
        has_reference = len(self._reference(image)[0]) > 0
        return KspaceSlice(
            self._values(image, index, False),
            crop=self.layout.crop[1:],
            assumed=self.lines.assumed + (f"{repeats} averages were combined",) * (repeats > 1),
            reference=self._values(image, index, True) if has_reference else None,
        ), min(1, measured / self.layout.sides[0]) / repeats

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
        rows, separate = self.sorted.images[image].rows, False
        if reference:
            rows, separate = self._reference(image)
        samples, width, depth = self.lines.shape
        lines, partitions = self.lines.cells(self.readouts.table[rows], separate)
        inside = (lines >= 0) & (lines < width) & (partitions >= 0) & (partitions < depth)
        rows, lines, partitions = rows[inside], lines[inside], partitions[inside]
        coils = self.layout.header.shape[0]
        step = max(1, BLOCK // (coils * samples * depth))
        for start in np.unique(lines // step * step):
            own = (lines >= start) & (lines < start + step)
            block = np.zeros((min(step, width - start), depth, coils, samples), np.complex64)
            counts = np.zeros((*block.shape[:2], 1, 1), np.float32)
            cells = zip(lines[own] - start, partitions[own], strict=True)
            table = self.readouts.table[rows[own]]
            for row, cell, (values, _) in zip(table, cells, self.kept(rows[own]), strict=True):
                block[cell] += self.lines.readout(row, values)
                counts[cell] += 1
            block /= counts.clip(1)
            cut, everything = slice(start, start + step), slice(None)
            if self.layout.axes[0] == 0:
                yield block.transpose(3, 2, 0, 1), (everything, cut)
            else:
                self._require_whole(counts[..., 0, 0] > 0, partitions)
                yield block.transpose(1, 2, 3, 0), (everything, everything, cut)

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
        own = table[images[image].rows[0]]
        if len(rows := separate[table["slice"][separate] == own["slice"]]):
            # Of several reference scans, the one whose counters are most like the image's.
            frames = table[rows][list(FRAMES)]
            likeness = sum((frames[name] == own[name]).astype(int) for name in FRAMES)
            return rows[frames == frames[np.argmax(likeness)]], True
        if self._has_centre[image]:
            return rows, False
        others = sorted(self._by_slice[images[image].slice], key=lambda other: abs(other - image))
        alike = [i for i in others if table["contrast"][images[i].rows[0]] == own["contrast"]]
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

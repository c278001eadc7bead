"""Slices of a Cartesian scan, 2-D or 3-D."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lightning_vrld.config.scans import MAX_SIDE
from lightning_vrld.core import MIN_SIDE
from lightning_vrld.core.slices import MAX_VALUES, Array, KspaceSlice
from lightning_vrld.errors import require
from lightning_vrld.io.raw.readouts import (
    FRAMES,
    Assembler,
    Encoding,
    Layout,
    Readouts,
    kept_samples,
    most_common,
)
from lightning_vrld.io.volumes import (
    BLOCK,
    NEARLY_WHOLE,
    Block,
    axis_to_cut,
    hybrid_slice,
    shortfall,
)
from lightning_vrld.mri.echoes import LIKELY, find_echoes

NEIGHBOURS = 8
"""Where no frame has a whole ACS region, so many before and after it add up to one."""
ZERO_FILLED = (
    "no axis that can become slices is measured in full, so what is missing across them was "
    "filled with zeros, which blurs them together a little"
)
_PHASE_AXES = ((1, "line"), (2, "partition"))
TOO_MANY = 1.4
"""No scan has so many times the samples or lines that its header calls for."""


@dataclass(frozen=True)
class Lines:
    """A grid that holds every line of a scan, with the centre of k-space in its middle.

    Args:
        shape: Its samples, lines and partitions.
        crop: The same, without oversampling.
        centre: The sample, line and partition that the scan has at the centre.
        assumed: What was decided on the way, in words.
    """

    shape: tuple[int, ...]
    crop: tuple[int, ...]
    centre: tuple[int, ...]
    assumed: tuple[str, ...]

    @classmethod
    def of(cls, table: Array, encoding: Encoding) -> "Lines":
        """Lay out the grid of these imaging readouts."""
        forward = table[~table["reversed"]] if not table["reversed"].all() else table
        usual = forward[forward["samples"] == most_common(forward["samples"])][0]
        samples = int(kept_samples(usual))
        ranges = [(0, samples - 1), *((table[n].min(), table[n].max()) for _, n in _PHASE_AXES)]
        stated = [_echo(usual), *encoding.centre]
        sides, centres = zip(*map(axis_of, ranges, stated, encoding.matrix), strict=True)
        shown = [encoding.shown(axis) for axis in range(3)]
        assumed = []
        if samples >= TOO_MANY * encoding.matrix[0] > 0:
            if shown[0] < 1 or sides[1] >= TOO_MANY * encoding.matrix[1] > 0:
                # As with Pulseq, where the header is that of the protocol that ran the sequence.
                shown[0] = 1
                assumed.append("the header's matrix is not the scan's, so no readout was cropped")
            else:  # The header leaves out the oversampling.
                shown[0] = encoding.matrix[0] / sides[0]
        crop = tuple(max(1, round(side * share)) for side, share in zip(sides, shown, strict=True))
        names = ("an asymmetric echo", "partial Fourier", "partial Fourier along kz")
        lopsided = (
            name
            for name, (low, high), centre, side in zip(names, ranges, centres, sides, strict=True)
            if abs(low + high - 2 * centre) > max(4, side / 10)
        )
        assumed += [f"the scan has {name}" for name in lopsided]
        return cls(sides, crop, centres, tuple(assumed))

    def cells(self, table: Array) -> tuple[Array, Array]:
        """Return readouts' lines and partitions on the grid."""
        lines, partitions = (
            table[name] - self.centre[axis] + self.shape[axis] // 2 for axis, name in _PHASE_AXES
        )
        return lines, partitions

    def of_reference(self, table: Array, energies: Array) -> "Lines":
        """Return the same grid, by the counters of a separate reference scan.

        Those are the image's, or else start anew. The readouts' energies tell which.
        """
        centre = list(self.centre)
        for axis, name in _PHASE_AXES:
            low, high = int(table[name].min()), int(table[name].max())
            middle, peak = (low + high + 1) // 2, int(np.bincount(table[name], energies).argmax())
            agree = low > 0 and abs(middle - centre[axis]) <= 1
            if not agree and abs(middle - peak) < abs(centre[axis] - peak):
                centre[axis] = middle
        return replace(self, centre=tuple(centre))

    def sampled(self, table: Array) -> tuple[Array, Array]:
        """Mark the samples (samples,) and the (lines, partitions) that these readouts measure."""
        cells = np.zeros(self.shape[1:], bool)
        cells[self.cells(table)] = True
        return self.readout(table[0], np.ones((1, kept_samples(table[0]))))[0] != 0, cells

    def has_acs(self, table: Array) -> bool:
        """Say whether these readouts leave no gap among the central eight lines and partitions."""
        near = [
            abs(cell - side // 2 + 0.5) < 4
            for cell, side in zip(self.cells(table), self.shape[1:], strict=True)
        ]
        cells = np.unique(table[near[0] & near[1]][["line", "partition"]])
        return len(cells) >= 8 * min(8, self.shape[2])

    def readout(self, row: np.void, values: Array) -> Array:
        """Return a readout's kept samples (coils, samples) at their place in a whole line."""
        count, echo = values.shape[1], _echo(row)
        if row["reversed"]:
            values = values[:, ::-1]
            # Files count a reversed echo from either end. It lies where the other lines' does.
            echo = min(echo, count - echo, key=lambda candidate: abs(candidate - self.centre[0]))
        start = 0 if count == self.shape[0] else self.shape[0] // 2 - echo
        line = np.zeros((len(values), self.shape[0]), np.complex64)
        values = values[:, max(0, -start) : max(0, self.shape[0] - start)]
        line[:, max(0, start) :][:, : values.shape[1]] = values
        return line


def _echo(row: np.void) -> int:
    """Return the kept sample at the centre of k-space. Many files leave it at 0."""
    count, stated = int(kept_samples(row)), int(row["centre"])
    if stated == count // 2 or not 0 < stated - row["before"] < count:
        return count // 2
    return stated - int(row["before"])


def axis_of(measured: tuple[int, int], stated: float, matrix: float) -> tuple[int, int]:
    """Return the length of an axis, and the counter at its middle."""
    low, high = map(int, measured)
    if low == high:
        return 1, low
    if high - low >= TOO_MANY * matrix and stated == matrix // 2:  # The header is of another scan.
        stated = 0
    side = int(matrix) if matrix > high - low else high - low + 1
    if high - low + 1 == side and (stated <= 0 or abs(stated - low - side // 2) <= 1):
        return side, low + side // 2
    centre = int(stated) if low < stated < high else max(side, high + 1) // 2
    needed = max(2 * (centre - low), 2 * (high - centre) + 1)
    return side if needed <= side else needed + needed % 2, centre


class Cartesian(Assembler):
    """A volume is cut along its readout, or along an axis that is measured more fully."""

    @cached_property
    def lines(self) -> Lines:
        """The grid of all images."""
        return Lines.of(self.table[self.imaging], self.encoding)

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
            patterns = (self._sampled(image)[1] for image in range(len(self.images)))
            across = axis_to_cut(self._sampled(0)[0], patterns)
        axes = (across, *(axis for axis in range(3) if axis != across))
        shape, crop = (tuple(sides[axis] for axis in axes) for sides in (shape, crop))
        return Layout(axes, shape, crop, shape[1:])

    def slice(self, image: int, index: int) -> tuple[KspaceSlice, float]:
        """Average the lines that were measured more than once."""
        table = self.table_of(image)
        repeats = int(np.median(np.unique(table[["line", "partition"]], return_counts=True)[1]))
        # Where the transformed axis is padded, its noise spreads over more slices than samples.
        samples, cells = self._sampled(image)
        measured = np.asarray((samples, cells.any(1), cells.any(0))[self.layout.axes[0]])
        assumed = self.lines.assumed
        if repeats > 1:
            assumed += (f"{repeats} averages were combined",)
        if shortfall(measured[:, None]) > NEARLY_WHOLE:
            assumed += (ZERO_FILLED,)
        times = np.zeros(self.lines.shape[1])
        times[self.lines.cells(table)[0]] = np.arange(len(table))
        has_reference = len(self._reference(image)[0]) > 0
        return KspaceSlice(
            self._values(image, index, False),
            crop=self.layout.crop[1:],
            assumed=assumed,
            reference=self._values(image, index, True) if has_reference else None,
            possible_echoes=self.readouts.possible_echoes,
            times=None if self.header.depth else times,
        ), float(measured.mean()) / repeats

    def _sampled(self, image: int) -> tuple[Array, Array]:
        return self.lines.sampled(self.table_of(image))

    def _values(self, image: int, index: int, reference: bool) -> Array:
        shape, position = self.header.shape, self.layout.position(index)
        if self.header.depth:
            return hybrid_slice(self._blocks, (image, reference), shape, position)
        values = np.zeros(shape, np.complex64)
        for block, where in self._blocks(image, reference):
            values[where] = block[0]
        return values

    def _blocks(self, image: int, reference: bool) -> Iterator[Block]:
        """Yield the k-space of a few lines at a time, with the axis to transform first."""
        rows, grid = self.images[image].rows, self.lines
        if reference:
            rows, separate = self._reference(image)
            if separate:
                energies = [np.square(abs(v), dtype=float).sum() for v, _ in self.kept(rows)]
                grid = grid.of_reference(self.table[rows], np.nan_to_num(energies))
        samples, width, depth = grid.shape
        lines, partitions = grid.cells(self.table[rows])
        if self.layout.axes[0] == 1:  # A block needs all of the axis that is transformed.
            lines, partitions, width, depth = partitions, lines, depth, width
        inside = (lines >= 0) & (lines < width) & (partitions >= 0) & (partitions < depth)
        rows, lines, partitions = rows[inside], lines[inside], partitions[inside]
        coils = self.header.shape[0]
        step = max(1, BLOCK // (coils * samples * depth))
        for start in np.unique(lines // step * step):
            some = (lines >= start) & (lines < start + step)
            block = np.zeros((min(step, width - start), depth, coils, samples), np.complex64)
            counts = np.zeros((*block.shape[:2], 1, 1), np.float32)
            cells = zip(lines[some] - start, partitions[some], strict=True)
            table = self.table[rows[some]]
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

    def _require_whole(self, measured: Array, partitions: Array) -> None:
        """Refuse lines whose measured partitions (lines, depth) have gaps."""
        require(
            np.isin(measured.sum(1), (0, np.ptp(partitions) + 1)).all(),
            f"{self.path} is a slab of under {MIN_SIDE} partitions that is undersampled along kz, "
            "so it can be cut into slices along no axis. Give a thicker or fully sampled one.",
        )

    def _reference(self, image: int) -> tuple[Array, bool]:
        """Return any other rows to find coil maps from, and whether they are a separate scan."""
        table, images, separate = self.table, self.images, self.order.separate
        first = table[images[image].rows[0]]
        if len(rows := separate[table["slice"][separate] == first["slice"]]):
            # Of several reference scans, the one whose counters are most like the image's.
            frames = table[rows][list(FRAMES)]
            likeness = sum((frames[name] == first[name]).astype(int) for name in FRAMES)
            return rows[frames == frames[np.argmax(likeness)]], True
        if self._has_acs[image]:
            return rows, False
        others = [i for i, other in enumerate(images) if other.slice == first["slice"]]
        others.sort(key=lambda other: abs(other - image))
        alike = [i for i in others if table["contrast"][images[i].rows[0]] == first["contrast"]]
        chosen = [i for i in (*alike, *others) if self._has_acs[i]][:1]
        chosen = chosen or (alike if len(alike) > 1 else others)[: 2 * NEIGHBOURS + 1]
        rows = np.concatenate([images[i].rows for i in chosen])
        return rows[abs(table["line"][rows] - self.lines.centre[1]) <= 24], False

    @cached_property
    def _has_acs(self) -> list[bool]:
        return [self.lines.has_acs(self.table[i.rows]) for i in self.images]


def recounted(scan: Cartesian) -> Readouts | None:
    """Separate echoes where the header has no use for so many lines, and the data show them."""
    table, encoding, images = scan.table, scan.encoding, scan.images
    rows = images[len(images) // 2].rows
    rows = rows[table["partition"][rows] == scan.lines.centre[2]]
    if not len(rows):
        return None
    first, total = int(table["line"][rows].min()), int(np.ptp(table["line"][rows])) + 1
    shape = (int(table["coils"][rows[0]]), scan.lines.shape[0], total)
    if not _has_too_many(encoding, *shape[1:]) or np.prod(shape, dtype=float) > MAX_VALUES:
        return None
    kspace = np.zeros(shape, np.complex64)
    for row, (values, _) in zip(table[rows], scan.kept(rows), strict=True):
        kspace[..., row["line"] - first] = scan.lines.readout(row, values)
    # A header that has no room for the readouts either is of another scan.
    stated_lines = encoding.matrix[1] if shape[1] < TOO_MANY * encoding.matrix[0] else 0
    if not (echoes := find_echoes(kspace, LIKELY, stated_lines)):
        return None
    if not echoes.is_sure:
        return replace(scan.readouts, possible_echoes=echoes.count)
    table, counted = table.copy(), scan.imaging
    table["line"][counted], echo = echoes.split(table["line"][counted] - first)
    table["contrast"][counted] = table["contrast"][counted] * echoes.count + echo
    words = f"the line counter runs through {echoes.count} echoes, which were made contrasts"
    if echoes.bipolar:
        table["reversed"][counted] ^= echo % 2 == 1
        words += ", and every other one was turned round"
    # The header may count the lines of one echo, or those of all.
    peak = echoes.split(abs(kspace).max((0, 1)).argmax())[0]
    stated = encoding.centre[0]
    centre = min(stated, (stated - first) // echoes.count, key=lambda line: abs(line - peak))
    matrix, image_matrix = (
        (x, y / echoes.count if y >= total else y, z)
        for x, y, z in (encoding.matrix, encoding.image_matrix)
    )
    encoding = replace(
        encoding, matrix=matrix, image_matrix=image_matrix, centre=(centre, encoding.centre[1])
    )
    assumed = (*scan.readouts.assumed, words)
    return replace(scan.readouts, table=table, encoding=encoding, assumed=assumed)


def _has_too_many(encoding: Encoding, samples: int, lines: int) -> bool:
    """Say whether there are far more lines than the matrix has, or than square pixels need."""
    if lines >= TOO_MANY * encoding.matrix[1] > 0:
        return True
    height, width, _ = encoding.field
    return lines >= TOO_MANY * samples * (width / height if height and width else 1)

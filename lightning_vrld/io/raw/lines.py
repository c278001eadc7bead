"""Put the readouts of a Cartesian scan on their grid."""

from dataclasses import dataclass, replace

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.io.raw.readouts import Encoding, most_common

_PHASE_AXES = ((1, "line"), (2, "partition"))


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
        samples = int(usual["samples"] - usual["before"] - usual["after"])
        ranges = [
            (0, samples - 1),
            *((table[n].min(), table[n].max()) for n in ("line", "partition")),
        ]
        stated = [_echo(usual), *encoding.centre]
        sides, centres = zip(*map(axis_of, ranges, stated, encoding.matrix), strict=True)
        shown = [encoding.shown(axis) for axis in range(3)]
        assumed = []
        if samples >= 1.4 * encoding.matrix[0] > 0:
            if shown[0] < 1 or sides[1] >= 1.4 * encoding.matrix[1] > 0:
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
        count = int(table["samples"][0] - table["before"][0] - table["after"][0])
        cells = np.zeros(self.shape[1:], bool)
        cells[self.cells(table)] = True
        return self.readout(table[0], np.ones((1, count)))[0] != 0, cells

    def has_centre(self, table: Array) -> bool:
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
    count, stated = int(row["samples"] - row["before"] - row["after"]), int(row["centre"])
    if stated == count // 2 or not 0 < stated - row["before"] < count:
        return count // 2
    return stated - int(row["before"])


def axis_of(measured: tuple[int, int], stated: float, matrix: float) -> tuple[int, int]:
    """Return the length of an axis, and the counter at its middle."""
    low, high = map(int, measured)
    if low == high:
        return 1, low
    if high - low >= 1.4 * matrix and stated == matrix // 2:  # The header is of another scan.
        stated = 0
    side = int(matrix) if matrix > high - low else high - low + 1
    if high - low + 1 == side and (stated <= 0 or abs(stated - low - side // 2) <= 1):
        return side, low + side // 2
    centre = int(stated) if low < stated < high else max(side, high + 1) // 2
    needed = max(2 * (centre - low), 2 * (high - centre) + 1)
    return side if needed <= side else needed + needed % 2, centre

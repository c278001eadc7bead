"""What the names of a scan's pictures say: their order, and perhaps their angles."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_vrld.core.angles import without_spares
from lightning_vrld.core.slices import Array
from lightning_vrld.io.angle_lists import AngleList

_NUMBER = re.compile(r"(-{0,2}\+?\d+(?:\.\d+)?)")


def _parts(path: Path) -> list[str]:
    """Split a name into words and numbers by turns. In `m2p5deg`, letters stand for signs."""
    stem = re.sub(r"(?<=\d)[p,](?=\d)", ".", path.stem.lower())
    signed = re.sub(r"(?<=_)[mp](?=[\d.]+_?deg)", lambda sign: "+-"[sign[0] == "m"], stem)
    return _NUMBER.split(signed)


def runs_of(paths: Iterable[Path]) -> list[list[Path]]:
    """Group the files whose names differ only in numbers, but not in the number of their scan."""
    alike = defaultdict(list)
    for path in paths:
        alike[path.parent, tuple(_parts(path)[::2]), path.suffix.lower()[:4]].append(path)
    return [scan for run in alike.values() for scan in _scans_in(run)]


def _scans_in(run: list[Path]) -> list[list[Path]]:
    """Split a run such as `sample1_000`, `sample2_000`, whose last number starts again."""
    parts = {path: _parts(path) for path in run}
    lasts = [part[-2].lstrip("-") for part in parts.values() if len(part) > 3]
    if len(set(lasts)) == len(lasts) or not all(map(str.isdigit, lasts)):
        return [run]
    scans = defaultdict(list)
    for path in run:
        scans[tuple(parts[path][:-2])].append(path)
    # The seconds of a time also start again, but the first minute's not from the beginning.
    starts = {min(abs(int(parts[path][-2])) for path in scan) for scan in scans.values()}
    return list(scans.values()) if max(starts) <= 1 and min(map(len, scans.values())) > 3 else [run]


@dataclass(frozen=True)
class ViewNames:
    """Pictures whose names differ only in numbers, in the order of the one that counts them.

    Args:
        paths: The pictures.
        counter: That number (views,), if one does.
        others: Each number (views,) that changes from name to name, and does more than count.
        angles: The one of those that can only be the angle.
    """

    paths: list[Path]
    counter: Array | None
    others: list[Array]
    angles: Array | None

    @classmethod
    def of(cls, paths: Sequence[Path]) -> "ViewNames":
        """Put a run in order."""
        parts = [_parts(path) for path in paths]
        words, texts = parts[0][::2], np.array([part[1::2] for part in parts]).T
        dashes = np.char.count(texts, "-")
        is_negative = dashes > dashes.min(1, keepdims=True)  # One in every name is a hyphen.
        numbers = np.char.lstrip(texts, "-+").astype(float) * np.where(is_negative, -1, 1)
        changing = [n for n in range(len(numbers)) if np.ptp(numbers[n])]
        is_index = (np.diff(np.sort(numbers)) == 1).all(1)  # As in `angle_0001`.
        labelled = [
            n
            for n in changing
            if re.match("_?(deg|°)", words[n + 1])
            or (re.search(r"(angle|theta)\W?_?$", words[n]) and not is_index[n])
        ]
        counting = [n for n in changing if len(set(numbers[n].round())) == len(paths)]
        counter = min(
            counting[::-1],
            key=lambda n: (n in labelled, (numbers[n] % 1).any(), np.ptp(numbers[n])),
            default=None,
        )
        order = np.lexsort(numbers[::-1]) if counter is None else np.argsort(numbers[counter])
        numbers, rest = numbers[:, order], [n for n in changing if n != counter]
        # A time only rises. A number that jumps about within a turn is an angle.
        jumping = [n for n in rest if _jumps(numbers[n]) and 90 < np.ptp(numbers[n]) <= 360]
        angles = [numbers[n] for n in labelled or jumping]
        return cls(
            [paths[n] for n in order],
            None if counter is None else numbers[counter],
            [numbers[n] for n in changing if n in rest or n in labelled or (numbers[n] % 1).any()],
            angles[0] if len(angles) == 1 else None,
        )

    @property
    def steps(self) -> Array:
        """How many steps (views,) each picture lies after the first, with any missing ones."""
        if self.counter is None:
            return np.arange(len(self.paths))
        steps: Array = (self.counter - self.counter[0]) / np.diff(self.counter).min()
        return steps

    @property
    def gap_after(self) -> Path | None:
        """A picture whose successor is missing."""
        gaps = np.diff(self.steps)
        return self.paths[int(gaps.argmax())] if gaps.max() > 1.5 else None

    def matched(self, table: AngleList) -> Array:
        """Give each picture its angle: by its name, by the angle in its name, or by its place."""
        for names in table.names:
            known = dict(zip(names, table.angles, strict=True))
            found = [known.get(path.name, known.get(path.stem)) for path in self.paths]
            if None not in found:
                return np.array(found)
        angles = without_spares(table.angles, len(self.paths))
        for rounded in self.others if len(angles) == len(self.paths) else ():
            ranked = np.sort(angles)[rounded.argsort(kind="stable").argsort()]
            slack = 0.06 if (rounded % 1).any() else 1
            if abs(angles - rounded).max() >= slack > abs(ranked - rounded).max():
                return ranked
        return angles


def _jumps(values: Array) -> bool:
    steps = np.diff(values)
    return bool(steps.min() < 0 < steps.max() and len(set(values)) > 0.9 * len(values))

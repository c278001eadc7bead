"""Which view has which angle: from a table beside a scan, or from its projections' names."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from lightning_vrld.core.angles import without_spares
from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.system.files import read_text

ANGLE_FILE = re.compile(
    r".*(angle|theta|_ctdata).*\.(txt|csv|tsv|dat)|.*\.(ang|(raw)?tlt)|(\D*_)?(angle|theta)s?\.npy",
    re.I,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)
_NAMES = r"angle|theta|omega|θ|(?<![a-z])(rot(ation)?|tilt|phi)(?![a-z])"
_ANGLE = re.compile(rf"{_NAMES}|^\W*(deg(rees?)?|rad(ians?)?)\W*$", re.I)
_INDEX = re.compile(r"(?<![a-z])(no|nr|num(ber)?|i(n)?de?x|id|step)(?![a-z])", re.I)
_UNIT = re.compile(r"(?<![a-z])(m|milli)?(deg|rad|rev|turn)(ree|ian|olution)?s?(?![a-z])", re.I)
_DEGREES = {"deg": 1.0, "rad": 180 / np.pi, "rev": 360.0, "turn": 360.0}
_FIX = "Write one angle a line, with a decimal point, or head their column `angle`."

Rows = dict[int, list[str]]
"""A table's cells, by the number of their line."""

_NUMBER_IN_NAME = re.compile(r"(-{0,2}\+?\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class AngleList:
    """The angles of a table, in the order of its counter if it has one.

    Args:
        angles: (lines,).
        unit: `deg` if their heading names a unit, from which they have been converted.
        names: Each column of text, without any folders: it may name the projections.
    """

    angles: Array
    unit: str = ""
    names: tuple[list[str], ...] = ()


def read_angles(path: Path) -> AngleList:
    """Read the column that is headed like an angle, or the only one that can be angles."""
    require(path.stat().st_size < 2**24, f"{path} is too large for a list of angles. Move it.")
    if path.suffix.lower() == ".npy":
        return AngleList(np.load(path).astype(float).ravel())
    heading, rows = _table(read_text(path))
    require(rows, f"{path} holds no angles. {_FIX}")
    if len(rows) == 1:
        ((line, cells),) = rows.items()
        require(all(_is_number(cell) for cell in cells if cell), _not_an_angle(path, line))
        rows = dict(enumerate([cell] for cell in cells if cell))
        heading = heading[:1]
    width = max(len(heading), *map(len, rows.values()))
    columns = [[[*cells, *[""] * width][n] for cells in rows.values()] for n in range(width)]
    numbers = {n: np.array(c, float) for n, c in enumerate(columns) if all(map(_is_number, c))}
    counters = [n for n in numbers if width > 1 and _counts(numbers[n])]
    if len(numbers) == 1:  # Beside text alone, "0.0" and "1.0" are angles.
        counters = [n for n in counters if all(map(str.isdigit, columns[n]))]
    titles = heading if len(heading) >= width or not any(columns[-1]) else []
    units = {
        n: _degrees(title)
        for n, title in enumerate(titles)
        if _ANGLE.search(title) and not _INDEX.search(title)
    }
    chosen = _angle_columns(columns, numbers, counters, units)
    require(len(chosen) == 1, f"{path} does not show which of its columns holds the angles. {_FIX}")
    (column,) = chosen
    for line, cell in zip(rows, columns[column], strict=True):
        require(_is_number(cell), _not_an_angle(path, line))
    angles = numbers[column] * (units.get(column) or 1)
    require(width == 1 or np.ptp(angles), f"{path} has the same angle in every line. {_FIX}")
    is_counted = counters and counters[0] != column
    order = numbers[counters[0]].argsort() if is_counted else np.arange(len(angles))
    texts = [cells for n, cells in enumerate(columns) if n not in numbers]
    names = tuple([PureWindowsPath(cells[n]).name for n in order] for cells in texts)
    return AngleList(angles[order], "deg" if units.get(column) else "", names)


def _table(text: str) -> tuple[list[str], Rows]:
    """Return the heading, and the lines below it that hold a number."""
    text = re.sub(r"[\[\]°]|(?<=\d):(?=\s)", "", text.replace("\N{MINUS SIGN}", "-"))
    lines = {n: line.partition("#")[0].strip(" ") for n, line in enumerate(text.splitlines(), 1)}
    lines = {n: line for n, line in lines.items() if re.search(r"\w", line)}
    last = next((line for line in reversed(lines.values()) if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t," if mark in last), " ")
    split = csv.reader(lines.values(), delimiter=delimiter, skipinitialspace=True)
    rows = {n: [cell.strip() for cell in cells] for n, cells in zip(lines, split, strict=False)}
    if delimiter in ";\t":  # Then a comma can only be a decimal one.
        rows = {n: [re.sub(r"^([-+]?\d+),(\d+)$", r"\1.\2", c) for c in rows[n]] for n in rows}
    worded = [
        n for n in rows if not any(re.match(r"[-+(.]*\d|nan$|inf$", c, re.I) for c in rows[n])
    ]
    ends = max(set(rows) - set(worded), default=0)
    headed = [n for n in worded if n < ends and _ANGLE.search(" ".join(rows[n]))]
    first = min((n for n in rows if n not in worded and n > max(headed, default=0)), default=0)
    heading = next((rows[n] for n in reversed(worded) if n < first), [])
    rows = {n: cells for n, cells in rows.items() if first and first <= n <= ends}
    if delimiter == "," and len(heading) == 1 and _ANGLE.search(heading[0]):
        rows = {n: [".".join(cells).rstrip(".")] for n, cells in rows.items()}  # Decimal commas.
    if not heading and rows.get(first) == ["", "0"]:  # The heading that pandas gives.
        del rows[first]
    if delimiter == " " and len(heading) > max(map(len, rows.values()), default=0):
        # Spaces part the words of one heading too, as in "angle (deg)".
        heading = re.split(r" (?!\()", " ".join(heading))
        heading = heading if len(heading) == len(rows.get(first, ())) else [" ".join(heading)]
    return heading, rows


def _angle_columns(
    columns: list[list[str]],
    numbers: dict[int, Array],
    counters: list[int],
    units: dict[int, float | None],
) -> list[int]:
    """List the columns that may hold the angles.

    Args:
        columns: The cells of each.
        numbers: The values of those that hold only numbers.
        counters: Those that number the lines.
        units: Those that are headed like an angle, with the degrees in any unit that they name.
    """
    if units:
        named = [n for n in units if n not in counters] or [max(units)]
        changing = [n for n in named if len(set(columns[n])) > 1] or named
        # Set and read angles are one, and so are those in two units.
        alike = [numbers[n] * (units[n] or 1) for n in changing if n in numbers]
        is_one = len(alike) == len(changing) and np.ptp(alike, 0).max() < 0.01 * np.ptp(alike)
        return changing[-1:] if is_one else changing
    others = [n for n, cells in enumerate(columns) if any(map(_is_number, cells))]
    if not counters:
        return others
    others.remove(counters[0])
    others = [n for n in others if len(set(columns[n])) > 1] or others
    # The counter may itself be 180 or 360 whole degrees, beside some other reading.
    if len(others) == 1 and others[0] in numbers and len(columns[0]) in (180, 181, 360, 361):
        is_a_turn = np.isclose(np.ptp(numbers[others[0]]), [np.pi, 2 * np.pi, 180, 360], 0.02)
        return others if is_a_turn.any() else []
    return others


def _degrees(heading: str) -> float | None:
    """Return the degrees in the unit that a heading names."""
    unit = _UNIT.search(heading)
    return unit and _DEGREES[unit[2].lower()] / (1000 if unit[1] else 1)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _counts(values: Array) -> bool:
    """Say whether a column numbers the lines, in any order."""
    return bool((np.diff(np.sort(values)) == 1).all() and not values[0] % 1)


def _not_an_angle(path: Path, line: int) -> str:
    return f"{path}, line {line}, has no angle. {_FIX}"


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
    """Files whose names differ only in numbers, in the order of the one that counts them.

    Args:
        paths: The projections.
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
        """How many steps (views,) each projection lies after the first, with any missing ones."""
        if self.counter is None:
            return np.arange(len(self.paths))
        steps: Array = (self.counter - self.counter[0]) / np.diff(self.counter).min()
        return steps

    @property
    def gap_after(self) -> Path | None:
        """A projection whose successor is missing."""
        gaps = np.diff(self.steps)
        return self.paths[int(gaps.argmax())] if gaps.max() > 1.5 else None

    def matched(self, table: AngleList) -> Array:
        """Give each view its angle: by its name, by the angle in its name, or by its place."""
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


def _parts(path: Path) -> list[str]:
    """Split a name into words and numbers by turns. In `m2p5deg`, letters stand for signs."""
    stem = re.sub(r"(?<=\d)[p,](?=\d)", ".", path.stem.lower())
    signed = re.sub(r"(?<=_)[mp](?=[\d.]+_?deg)", lambda sign: "+-"[sign[0] == "m"], stem)
    return _NUMBER_IN_NAME.split(signed)


def _jumps(values: Array) -> bool:
    steps = np.diff(values)
    return bool(steps.min() < 0 < steps.max() and len(set(values)) > 0.9 * len(values))

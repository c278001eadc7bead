"""Lists of angles in text files, as they lie beside projections."""

import re
from pathlib import Path

import numpy as np

from lightning_vrld.errors import InputError, require
from lightning_vrld.files import read_text
from lightning_vrld.readers.reader import Array

NAME = re.compile(r".*(angle|theta).*\.(txt|csv|dat)|.*\.(raw)?tlt", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_CURE = "Write one angle a line, with a decimal point."


def read_angles(path: Path) -> Array:
    """Read a column or a row of numbers. Headings, comments and a column that counts are left."""
    require(path.stat().st_size < 2**24, f"{path} is too large for a list of angles. Move it.")
    table: list[list[float]] = []
    for number, line in enumerate(read_text(path)[0].splitlines()):
        cells = re.findall(r"[^\s,;\[\]\"]+", line.partition("#")[0].replace("\N{MINUS SIGN}", "-"))
        if cells and all(map(_NUMBER.fullmatch, cells)):
            table.append([float(cell) for cell in cells])
        elif cells and (table or re.match(r"[-+(.]*\d|nan$|inf$", cells[0], re.IGNORECASE)):
            raise InputError(f"{path}, line {number + 1}, is not an angle. {_CURE}")
    require(table, f"{path} holds no angles. {_CURE}")
    if len(table) == 1 or {len(row) for row in table} == {1}:
        return np.concatenate(table)
    is_counted = all(row[:-1] == [table[0][0] + n] for n, row in enumerate(table))
    # "0,5", "1,5" and so on could also be halves, with a decimal comma.
    angles = np.array([row[-1] for row in table])
    require(is_counted and np.ptp(angles), f"{path} has several numbers a line. {_CURE}")
    return angles


def without_spares(angles: Array, views: int) -> Array:
    """Drop the lines of flats and darks, taken while the sample stood at the first or last angle.

    A list that is too long in any other way comes back as it is.
    """
    steps = abs(np.diff(angles))
    moves = np.flatnonzero(steps > 0.05 * np.ptp(angles) / views)
    if len(angles) > views and len(moves) and moves[-1] - moves[0] + 2 == views:
        return angles[moves[0] : moves[-1] + 2]
    return angles

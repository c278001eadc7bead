"""The folder layout and the published split of 2DeteCT (Kiss et al. 2023)."""

import re
from pathlib import Path

SPLITS = {"train": range(1, 3931), "val": range(3931, 4481), "test": range(4531, 5001)}
"""LION's split, by scan batch. The other slices, out-of-distribution ones included, are in none."""


def locate(path: Path) -> tuple[int, int] | None:
    """Return the slice number and mode of a file in a `sliceNNNNN/modeM` folder."""
    folder = path.absolute().parent
    found = re.fullmatch(r"slice(\d{5})/mode([123])", f"{folder.parent.name}/{folder.name}".lower())
    return (int(found[1]), int(found[2])) if found else None


def split_of(number: int) -> str:
    """Name the split that a slice belongs to."""
    return next((name for name, numbers in SPLITS.items() if number in numbers), "none")

"""A trajectory in a file of its own."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.bart import named_file, open_cfl
from lightning_vrld.io.npy import open_npy
from lightning_vrld.io.trajectories import coordinates
from lightning_vrld.system.files import naming_faults

ENDINGS = ("_trajectory", "_traj")
"""A file that is named like a scan, with one of these added, holds its trajectory."""


@dataclass(frozen=True)
class TrajectoryFile:
    """A BART or NumPy file of positions, and what was `assumed` in finding it.

    A program may give the `array` itself. The path is then only what messages call it.
    """

    path: Path
    assumed: tuple[str, ...] = ()
    array: Array | None = field(default=None, compare=False, repr=False)

    @classmethod
    def named(cls, name: str) -> "TrajectoryFile":
        """Take the file of `data.kspace.trajectory`. BART's may be named without a suffix."""
        path = named_file(name)
        require(
            path.is_file(), f"data.kspace.trajectory: {name} does not exist. Check the spelling."
        )
        return cls(path)

    @classmethod
    def beside(cls, scan: Path) -> "TrajectoryFile | None":
        """Find the trajectory that is named after a scan."""
        suffixes = (".cfl", ".npy") if scan.suffix.lower() == ".cfl" else (".npy", ".cfl")
        names = (f"{scan.stem}{end}{suffix}" for suffix in suffixes for end in ENDINGS)
        # Unlike `Path.is_file`, this takes a name that has grown too long for a missing file.
        path = next((path for path in map(scan.with_name, names) if os.path.isfile(path)), None)  # noqa: PTH113
        return cls(path, (f"the trajectory is that of {path.name}",)) if path else None

    @property
    def is_bart(self) -> bool:
        """Whether its dimensions have BART's meanings."""
        return self.path.suffix.lower() == ".cfl"

    def positions(self) -> Array:
        """Read the positions (..., 3)."""
        if self.array is not None:
            return coordinates(self.array, self.path)
        with naming_faults(self.path):
            return coordinates((open_cfl if self.is_bart else open_npy)(self.path), self.path)

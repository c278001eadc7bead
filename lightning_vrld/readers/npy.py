"""NumPy's `.npy` files."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.errors import require
from lightning_vrld.readers.arrays import BareArray
from lightning_vrld.readers.reader import Array


class Npy(BareArray):
    """An array of any content."""

    format, signatures, suffixes = "NumPy", (b"\x93NUMPY",), (".npy",)
    holds = ("images", "k-space", "sinograms")

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return open_npy(self.path), {}


def open_npy(path: Path) -> Array:
    """Map a NumPy file without loading it. Pickled content is refused."""
    with path.open("rb") as file:
        require(file.read(6) in Npy.signatures, f"{path} is not a NumPy array. Use numpy.save.")
    try:
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        require("object" not in str(error), f"{path} holds pickled objects. Save plain numbers.")
        raise
    require(array.dtype.kind in "biufc", f"{path} holds {array.dtype}. Save plain numbers.")
    return array

"""NumPy's `.npy` files, and its `.npz` archives, compressed or not."""

import math
import re
import struct
import zipfile
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from lightning_vrld.core.slices import MAX_VALUES, Array
from lightning_vrld.errors import require
from lightning_vrld.io.arrays import BareArray
from lightning_vrld.io.named import NamedArrays
from lightning_vrld.io.reader import BoundedFile, stamp

Layout = tuple[tuple[int, ...], bool, np.dtype[Any]]
"""An array's shape, whether it is stored columns first, and its type."""
_ENTRY = struct.Struct("<26xHH")
"""The start of a zip file's entry, with the lengths of the two fields before its content."""


class Npy(BareArray):
    """An array of any content."""

    format, signatures, suffixes = "NumPy", (b"\x93NUMPY",), (".npy",)
    holds = ("images", "k-space", "sinograms")

    def _load(self) -> tuple[Array, dict[str, Any]]:
        return open_npy(self.path), {}


class Npz(NamedArrays):
    """Arrays that are not compressed are read a slice at a time. Nothing is unpickled."""

    format, signatures, suffixes = "NumPy archive", (b"PK\x03\x04",), (".npz",)
    holds = ("images", "k-space", "sinograms")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look at the first entry's name, as many other formats are zip files too."""
        if not super().recognises(path, head) or len(head) < _ENTRY.size:
            return False
        return head[_ENTRY.size :][: _ENTRY.unpack_from(head)[0]].endswith(b".npy")

    def _arrays(self) -> dict[str, Any]:
        arrays, others = _contents(*stamp(self.path))
        require(
            not (self.key in others or (others and not arrays)),
            f"{self.path} holds pickled objects or text, which are not read. Save plain numbers.",
        )
        return arrays

    def _parameters(self) -> dict[str, Any]:
        """Add the words of what is not read, as a pickled dictionary may hold a geometry."""
        arrays, others = _contents(*stamp(self.path))
        # In older pickles, a `q` follows each word.
        words = re.findall(r"([A-Za-z_]{3,}?)q?(?![A-Za-z_])", " ".join(others.values()))
        return dict.fromkeys([*others, *words]) | arrays


def open_npy(path: Path) -> Array:
    """Map a NumPy file without loading it. Pickled content is refused."""
    with BoundedFile(path) as file:
        require(file.read(6) in Npy.signatures, f"{path} is not a NumPy array. Use numpy.save.")
        file.seek(0)
        layout = _read_layout(file)
        start, dtype = file.tell(), layout[2]
    require(not dtype.hasobject, f"{path} holds pickled objects. Save plain numbers.")
    require(dtype.kind in "biufc", f"{path} holds {dtype}. Save plain numbers.")
    return _mapped(path, start, layout)


def npz_arrays(path: Path) -> dict[str, Any]:
    """Return an archive's numeric arrays by their names, without reading them."""
    return _contents(*stamp(path))[0]


def _read_layout(file: IO[bytes]) -> Layout:
    """Read an array's header."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _mapped(path: Path, start: int, layout: Layout) -> Array:
    """Map an array whose values begin at this byte of a file."""
    shape, is_fortran, dtype = layout
    if (missing := start + math.prod(shape) * dtype.itemsize - path.stat().st_size) > 0:
        raise EOFError(f"{missing} bytes of its values are missing")
    if 0 in shape:
        return np.empty(shape, dtype)
    return np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")


@lru_cache(maxsize=2)
def _contents(path: Path, *_version: int) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the numeric arrays, and the first bytes of every other one as text."""
    arrays: dict[str, Any] = {}
    others = {}
    with BoundedFile(path) as raw:
        if raw.read(4) in Npz.signatures and not zipfile.is_zipfile(raw):
            raise EOFError("the list of contents at its end is missing")
        with zipfile.ZipFile(raw) as archive:
            for entry in archive.infolist():
                name = entry.filename.removesuffix(".npy")
                if name == entry.filename or name.startswith("__MACOSX/"):
                    continue
                with archive.open(entry) as file:
                    shape, _, dtype = layout = _read_layout(file)
                    start = file.tell()
                    if dtype.kind not in "biufc":
                        text = file.read(2**16).replace(b"\0", b"").decode("latin-1")
                        others[name] = f"{dtype.names} {text}"
                        continue
                if start + math.prod(shape) * dtype.itemsize > entry.file_size:
                    raise ValueError(f"the array {name} has fewer values than its shape needs")
                if entry.compress_type == zipfile.ZIP_STORED:
                    raw.seek(entry.header_offset)
                    start += sum(_ENTRY.unpack(raw.read(_ENTRY.size))) + raw.tell()
                    arrays[name] = _mapped(path, start, layout)
                else:
                    arrays[name] = _Compressed(path, entry.filename, shape, dtype)
    return arrays, others


@dataclass(frozen=True)
class _Compressed:
    """An array that is unpacked whole, when any of it is first needed."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, cut: Any) -> Any:
        return self._values[cut]

    @cached_property
    def _values(self) -> Array:
        require(
            math.prod(self.shape) <= MAX_VALUES,
            f"{self.name} in {self.path} is compressed, and past the limit of {MAX_VALUES} values "
            "for what is read whole. Save it with numpy.savez, which is read a slice at a time.",
        )
        with BoundedFile(self.path) as raw, zipfile.ZipFile(raw).open(self.name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

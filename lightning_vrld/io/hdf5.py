"""What formats inside HDF5 share."""

from pathlib import Path
from typing import Any, ClassVar

import h5py

from lightning_vrld.errors import require
from lightning_vrld.io.reader import Reader, T
from lightning_vrld.system.files import can_lock


def open_hdf5(path: Path, **options: Any) -> h5py.File:
    """Open a file to read, even where the file system has no locks."""
    try:
        return h5py.File(path, "r", **options)
    except OSError as error:
        if path.stat().st_size < 96 and path.read_bytes().startswith(Hdf5.signatures):
            raise EOFError("it ends in its first block") from error
        if "lock" not in str(error) or can_lock(path):
            raise
        return h5py.File(path, "r", locking=False, **options)


class Hdf5(Reader[T]):
    """A format that is known by what its files hold: as a rule, by a `dataset`."""

    signatures = (b"\x89HDF",)
    suffixes: ClassVar[tuple[str, ...]] = (".h5", ".hdf5")
    dataset: ClassVar[str]

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look inside."""
        if not super().recognises(path, head):
            return False
        with open_hdf5(path) as file:
            return cls._has_layout(file)

    @classmethod
    def _has_layout(cls, file: h5py.File) -> bool:
        return cls.dataset in file

    def _data(self, file: h5py.File) -> h5py.Dataset:
        fix = f"Save the {self.content} as {self.format} does, or with numpy.save."
        require(self.dataset in file, f"{self.path} holds no {self.dataset}. {fix}")
        return file[self.dataset]


def is_real(item: Any) -> bool:
    """Say whether an item of a file, which may be missing, is a dataset of real numbers."""
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu"

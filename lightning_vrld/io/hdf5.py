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
    """A format that is known by the `dataset` that its files hold."""

    signatures, suffixes = (b"\x89HDF",), (".h5", ".hdf5")
    dataset: ClassVar[str]

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for the dataset."""
        if not super().recognises(path, head):
            return False
        with open_hdf5(path) as file:
            return cls.dataset in file

    def _data(self, file: h5py.File) -> h5py.Dataset:
        fix = f"Save the {self.content} as {self.format} does, or with numpy.save."
        require(self.dataset in file, f"{self.path} holds no {self.dataset}. {fix}")
        return file[self.dataset]

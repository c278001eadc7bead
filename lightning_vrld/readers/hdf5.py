"""What formats inside HDF5 share."""

from pathlib import Path
from typing import ClassVar

import h5py

from lightning_vrld.errors import require
from lightning_vrld.readers.reader import Reader, T


class Hdf5(Reader[T]):
    """A format that is known by the `dataset` that its files hold."""

    signatures, suffixes = (b"\x89HDF",), (".h5", ".hdf5")
    dataset: ClassVar[str]

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Look for the dataset."""
        if not super().recognises(path, head):
            return False
        with h5py.File(path, "r") as file:
            return cls.dataset in file

    def _data(self, file: h5py.File) -> h5py.Dataset:
        cure = f"Save the {self.content} as {self.format} does, or with numpy.save."
        require(self.dataset in file, f"{self.path} holds no {self.dataset}. {cure}")
        return file[self.dataset]

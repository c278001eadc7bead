"""Open the files of one kind of input, each with the reader for its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from lightning_vrld.data.cache import HeaderCache
from lightning_vrld.data.discovery import Found, find
from lightning_vrld.data.volume import StrayFile, Volume, naming_faults
from lightning_vrld.errors import InputError, require

T = TypeVar("T")


@dataclass(frozen=True)
class Entry(Generic[T]):
    """An opened input file, with the name of its outputs and its split."""

    volume: Volume[T]
    name: str
    split: str | None


@dataclass(frozen=True)
class Kind(Generic[T]):
    """Images, k-space or sinograms.

    Args:
        formats: The formats that it covers, in words.
        reader_for: The reader for a path, or `None` for a file of another kind.
        detect_file: The file to take from each 2DeteCT folder.
    """

    formats: str
    reader_for: Callable[[Path], type[Volume[T]] | None]
    detect_file: str = ""

    def open(
        self,
        roots: Sequence[Path],
        axes: str | None = None,
        mode: int = 2,
        keep: Callable[[Found], bool] = lambda _: True,
    ) -> list[Entry[T]]:
        """Probe every file of this kind under the roots. Strays in folders are passed over."""
        entries, cache = [], HeaderCache(roots)
        for file in filter(keep, find(roots, self._wanted, self.detect_file, mode)):
            try:
                entries.append(Entry(self._open(file.path, axes, cache), file.name, file.split))
            except StrayFile:
                if file.named:
                    raise
        cache.save()
        where = ", ".join(map(str, roots))
        require(entries, f"data.path: {where} holds no {self.formats}. {_PRESETS}")
        return entries

    def _wanted(self, path: Path) -> bool:
        with naming_faults(path):
            return self.reader_for(path) is not None

    def _open(self, path: Path, axes: str | None, cache: HeaderCache) -> Volume[T]:
        with naming_faults(path):
            reader = self.reader_for(path)
        if reader is None:
            raise InputError(f"{path} is not among {self.formats}. {_PRESETS}")
        return cache.open(reader, path, axes)


_PRESETS = "mri.yaml and ct.yaml take images, kspace.yaml k-space, and sinogram.yaml sinograms."

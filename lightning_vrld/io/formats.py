"""The table of formats, how a file finds its reader, and the cache of a large folder's headers."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py

from lightning_vrld.errors import InputError, require
from lightning_vrld.io import detect
from lightning_vrld.io.bart import Bart
from lightning_vrld.io.dicom import Dicom
from lightning_vrld.io.discovery import TrajectoryFile, extension, find
from lightning_vrld.io.exchange import DataExchange
from lightning_vrld.io.fastmri import FastMriImages, FastMriKspace
from lightning_vrld.io.folders import gather
from lightning_vrld.io.matlab import Matlab
from lightning_vrld.io.mrd import Ismrmrd
from lightning_vrld.io.named import Hdf5Arrays
from lightning_vrld.io.nexus import Nexus
from lightning_vrld.io.nifti import Nifti
from lightning_vrld.io.npy import Npy, Npz
from lightning_vrld.io.picture import Picture, PngSinogram
from lightning_vrld.io.projections import ProjectionFiles, Projections
from lightning_vrld.io.reader import Content, Header, Reader, StrayFile, quietly
from lightning_vrld.io.siemens import Siemens
from lightning_vrld.io.tiff import Tiff, TiffSinogram
from lightning_vrld.system import ranks
from lightning_vrld.system.files import atomic, naming_faults

log = logging.getLogger(__name__)

FORMATS: list[type[Reader[Any]]] = [
    detect.DetectRaw,
    Dicom,
    Picture,
    Tiff,
    TiffSinogram,
    PngSinogram,
    Npy,
    Npz,
    Nifti,
    FastMriImages,
    FastMriKspace,
    Ismrmrd,
    Siemens,
    Bart,
    DataExchange,
    Nexus,
    Projections,
    Matlab,
    Hdf5Arrays,
]
"""The first that recognises a file reads it. 2DeteCT's files are TIFFs too, as DICOM's may be."""

_PRESETS = "mri.yaml and ct.yaml take images, kspace.yaml k-space, and sinogram.yaml sinograms."

CACHE_VERSION = 3
WORTH_SAVING = 100
"""Fewer files than this are probed so quickly that they leave no cache behind."""


def open_files(
    roots: Sequence[Path],
    content: Content,
    axes: str | None = None,
    mode: int = 2,
    keep: Callable[[str | None], bool] = lambda _: True,
    key: str | None = None,
    trajectory: str | None = None,
) -> list[Reader[Any]]:
    """Open each file of this content whose split is to be kept. Strays in folders are left."""
    cache = HeaderCache(roots)
    kinds = {kind.__name__: kind for kind in FORMATS}
    given = TrajectoryFile.named(trajectory) if trajectory else None
    files = find(roots, lambda p: _wanted(p, content), detect.FILES.get(content), mode)
    paired = {p: given or TrajectoryFile.beside(p) for p, _, _ in files if content == "k-space"}
    # A trajectory, a flat field or one view of many is no scan itself.
    taken = {file.path.resolve() for file in paired.values() if file}
    scans: dict[Path, tuple[ProjectionFiles, str]] = {}
    if content == "sinograms":
        scans, taken = gather([path for path, _, _ in files], roots, axes)
    files = [file for file in files if keep(file[2])]
    whole = [file for file in files if not (taken and file[0].resolve() in taken)]
    opened: dict[Path, Reader[Any]] = {}

    def entry(path: Path) -> str:
        return cache.key(path, content, (axes, key, paired.get(path)))

    def describe(file: tuple[Path, str, str | None]) -> tuple[str, Header] | None:
        path, name, split = file
        beside = paired.get(path)
        try:
            with naming_faults(path), quietly():
                known, header = cache.get(entry(path), kinds)
                wants_array = bool(key or beside or "k" in (axes or ""))
                kind = known or _reader_for(path, content, wants_array)
                if kind is PngSinogram and path not in roots:
                    return None  # Far more often a preview than a sinogram.
                opened[path] = kind(path, content, axes, header, name, split, key, beside)
                if known:
                    cache.identify(opened[path])
        except StrayFile:
            if path in roots:
                raise
            return None
        return kind.__name__, opened[path].header

    # Opening a file reads some of its data, so ranks tell each other what they found.
    described = dict(zip(whole, ranks.divided(describe, whole), strict=True))
    readers: list[Reader[Any]] = []
    for path, name, split in files:
        if path in scans:
            readers.append(Projections(*scans[path], split))
        elif found := described.get((path, name, split)):
            how = (content, axes, found[1], name, split, key, paired.get(path))
            readers.append(opened.get(path) or kinds[found[0]](path, *how))
            cache.put(entry(path), readers[-1])
    if ranks.place()[0] == 0:
        cache.save()
    where = ", ".join(map(str, roots))
    require(readers, f"data.path: {where} holds no {_in_words(content)}. {_PRESETS}")
    return readers


def _wanted(path: Path, content: Content) -> bool:
    ours = _holding(content)
    if any(extension(path) in kind.suffixes for kind in ours):
        return True
    try:
        return path.is_file() and _recognising(path, ours) is not None
    except (OSError, EOFError) as error:
        log.warning("Warning: %s is passed over, as it cannot be read (%s).", path, error)
        return False


def _reader_for(path: Path, content: Content, wants_array: bool) -> type[Reader[Any]]:
    """Choose by content. Options that only a bare array has override an HDF5 file's layout."""
    ours = _holding(content)
    if not path.stat().st_size:
        raise EOFError("it is empty")
    named = (kind for kind in ours if extension(path) in kind.suffixes)
    kind = _recognising(path, [*ours, *FORMATS]) or next(named, None)
    if wants_array and not (kind and kind in ours and kind.takes_key) and h5py.is_hdf5(path):
        return Hdf5Arrays
    if kind is not None and kind in ours:
        return kind
    other = f": this {kind.format} file is read only as {kind.holds[0]}" if kind else ""
    raise InputError(f"{path} is not among {_in_words(content)}{other}. {_PRESETS}")


def _recognising(path: Path, kinds: Sequence[type[Reader[Any]]]) -> type[Reader[Any]] | None:
    with path.open("rb") as file:
        head = file.read(4096)
    marks = (mark for kind in kinds if extension(path) in kind.suffixes for mark in kind.signatures)
    if any(mark.startswith(head) for mark in marks):
        raise EOFError(f"it has only {len(head)} bytes")
    return next((kind for kind in kinds if kind.recognises(path, head)), None)


def _holding(content: Content) -> list[type[Reader[Any]]]:
    return [kind for kind in FORMATS if content in kind.holds]


def _in_words(content: Content) -> str:
    *names, last = (kind.format for kind in _holding(content))
    return f"{', '.join(names)} or {last} {content}"


class HeaderCache:
    """The headers of the files under some roots. Losing or spoiling it only costs time.

    It holds no patient id, and no path, which often is one. Subjects have running numbers instead.
    """

    def __init__(self, roots: Sequence[Path]) -> None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lightning_vrld")
        inodes = [root.stat().st_ino for root in roots if root.exists()]
        self.path = folder / f"headers-{CACHE_VERSION}-{_hashed(inodes)}.json"
        self.known: dict[str, Any] = {}
        self.seen: dict[str, tuple[str, Header]] = {}
        self._subjects: dict[str, str] = {"": ""}
        with suppress(OSError, ValueError, TypeError):
            self.known = dict(json.loads(self.path.read_bytes()))
        for earlier in folder.glob("*headers-[12]-*"):  # They hold ids and paths in plain text.
            with suppress(OSError):
                earlier.unlink()

    def key(self, path: Path, content: str, how: object) -> str:
        """Name a reading of a file, in a way that changes when the file does.

        A guess at the path cannot be tested without the file's inode and times, stored nowhere.
        """
        status = path.stat()
        marks = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return _hashed((content, how, marks, path.absolute()))

    def get(
        self, key: str, kinds: Mapping[str, type[Reader[Any]]]
    ) -> tuple[type[Reader[Any]], Header] | tuple[None, None]:
        """Return which of these readers a file had, and its header, if they are known."""
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            name, stored = self.known[key]
            fields: dict[str, Any] = {
                field: tuple(value) if isinstance(value, list) else value
                for field, value in stored.items()
            }
            return kinds[name], Header(**fields)
        return None, None

    def identify(self, reader: Reader[Any]) -> None:
        """Put the subject in place of a cached header's number. One file of each is asked."""
        number = reader.header.subject
        if number not in self._subjects:
            self._subjects[number] = reader.read_subject()
        reader.header = replace(reader.header, subject=self._subjects[number])

    def put(self, key: str, reader: Reader[Any]) -> None:
        """Note an opened file."""
        if not (reader.has_companions or reader.trajectory):
            self.seen[key] = type(reader).__name__, reader.header

    def save(self) -> None:
        """Store the headers that were seen, if that is worthwhile and possible."""
        if len(self.seen) < WORTH_SAVING or self.seen.keys() == self.known.keys():
            return
        numbers, entries = {"": ""}, {}
        for key, (name, header) in self.seen.items():
            number = numbers.setdefault(header.subject, str(len(numbers)))
            entries[key] = name, asdict(replace(header, subject=number))
        with suppress(OSError), atomic(self.path) as partial:
            partial.touch(0o600)
            partial.write_text(json.dumps(entries), encoding="ascii")


def _hashed(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:24]

"""Remember files' headers, so that a large folder is quick to scan the second time."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lightning_vrld.io.reader import Header, Reader
from lightning_vrld.system.files import atomic

FORMAT_VERSION = 3
WORTH_SAVING = 100
"""Fewer files than this are probed so quickly that they leave no cache behind."""


class HeaderCache:
    """The headers of the files under some roots. Losing or spoiling it only costs time.

    It holds no patient id, and no path, which often is one. People have running numbers instead.
    """

    def __init__(self, roots: Sequence[Path]) -> None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lightning_vrld")
        inodes = [root.stat().st_ino for root in roots if root.exists()]
        self.path = folder / f"headers-{FORMAT_VERSION}-{_hashed(inodes)}.json"
        self.known: dict[str, Any] = {}
        self.seen: dict[str, tuple[str, Header]] = {}
        self._people: dict[str, str] = {"": ""}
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
        if number not in self._people:
            self._people[number] = reader.read_subject()
        reader.header = replace(reader.header, subject=self._people[number])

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

"""Remember files' headers, so that a large folder is quick to scan the second time."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

from lightning_vrld.files import write_text
from lightning_vrld.readers.reader import Header, Reader

FORMAT_VERSION = 2
WORTH_SAVING = 100
"""Fewer files than this are probed so quickly that they leave no cache behind."""


class HeaderCache:
    """The headers of the files under some roots. Losing or spoiling it only costs time."""

    def __init__(self, roots: Sequence[Path]) -> None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        key = hashlib.sha256(ascii([root.resolve() for root in roots]).encode()).hexdigest()[:16]
        self.path = home / "lightning_vrld" / f"headers-{FORMAT_VERSION}-{key}.json"
        self.known: dict[str, Any] = {}
        self.seen: dict[str, Any] = {}
        with suppress(OSError, ValueError, TypeError):
            self.known = dict(json.loads(self.path.read_bytes()))

    def key(self, path: Path, content: str, how: object) -> str:
        """Name a reading of a file, in a way that changes when the file does."""
        status = path.stat()
        return f"{content} {how} {status.st_size} {status.st_ctime_ns} {path.absolute()}"

    def get(
        self, key: str, kinds: Mapping[str, type[Reader[Any]]]
    ) -> tuple[type[Reader[Any]], Header] | tuple[None, None]:
        """Return which of these readers a file had, and its header, if they are known."""
        with suppress(KeyError, TypeError, ValueError):
            name, stored = self.known[key]
            fields: list[Any] = [tuple(v) if isinstance(v, list) else v for v in stored]
            return kinds[name], Header(*fields)
        return None, None

    def put(self, key: str, reader: Reader[Any]) -> None:
        """Note an opened file."""
        if not (reader.has_companions or reader.trajectory):
            self.seen[key] = type(reader).__name__, astuple(reader.header)

    def save(self) -> None:
        """Store the headers that were seen, if that is worthwhile and possible."""
        if len(self.seen) >= WORTH_SAVING and self.seen.keys() != self.known.keys():
            with suppress(OSError):
                write_text(self.path, json.dumps(self.seen))

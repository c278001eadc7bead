"""Remember files' headers, so that a large folder is quick to scan the second time."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from lightning_vrld.data.volume import Header, Orientation, Volume, naming_faults
from lightning_vrld.files import write_text

T = TypeVar("T")

FORMAT_VERSION = 1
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

    def open(self, reader: type[Volume[T]], path: Path, axes: str | None) -> Volume[T]:
        """Open a file, probing it only if it is new or has changed."""
        if reader.has_companions:
            return reader(path, axes)
        with naming_faults(path):
            status = path.stat()
        key = f"{reader.__name__} {axes} {status.st_size} {status.st_ctime_ns} {path.absolute()}"
        header = None
        with suppress(KeyError, TypeError):
            stored = self.known[key]
            turn = Orientation(
                stored["orientation"]["transpose"], tuple(stored["orientation"]["flips"])
            )
            header = Header(**{**stored, "shape": tuple(stored["shape"]), "orientation": turn})
        volume = reader(path, axes, header)
        self.seen[key] = self.known[key] if header else asdict(volume.header)
        return volume

    def save(self) -> None:
        """Store the headers that were seen, if that is worthwhile and possible."""
        if len(self.seen) >= WORTH_SAVING and self.seen.keys() != self.known.keys():
            with suppress(OSError):
                write_text(self.path, json.dumps(self.seen))

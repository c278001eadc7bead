"""Where bundled files lie, how to read text, and how to write a file whole or not at all."""

import codecs
import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RUN_MARKER = ".lightning_vrld.lock"
"""Present in every output folder, so that earlier results are never taken for inputs."""


def bundled(folder: str) -> Path:
    """Return `configs` or `checkpoints`: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, and rename it to `path` once it is safely on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def can_lock(path: Path) -> bool:
    """Say whether a file's system has locks, as some Lustre and NFS mounts have not."""
    if sys.platform == "win32":
        return True
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)  # Another process holds it.
    return True


def read_text(path: Path) -> tuple[str, bool]:
    """Return a file's text, and whether its encoding is certain.

    Text that is not Unicode is guessed to be in this machine's code page, or else the Western one.
    """
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig"), True
    except UnicodeDecodeError:
        page = "mbcs" if sys.platform == "win32" else "cp1252"
        rest = raw.removeprefix(codecs.BOM_UTF8)
        return rest.decode("utf-16" if wide else page, "replace"), False


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

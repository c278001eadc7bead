"""Where bundled files lie, how to read text, and how to write a file whole or not at all."""

import codecs
import errno
import hashlib
import os
import re
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_vrld.errors import InputError

RUN_MARKER = ".lightning_vrld.lock"
"""Present in every output folder, so that earlier results are never taken for inputs."""
EVENTS_SUFFIX = ".lightning_vrld"
"""Tells a run's TensorBoard files from any others beside them."""
LONGEST_NAME = 255
"""The bytes that file systems allow a name."""

_FIXES = {
    errno.ENOSPC: "Make room on the disk",
    errno.EDQUOT: "Make room within your disk quota",
    errno.EFBIG: "Raise the limit on a file's size, or use another disk",
    errno.EACCES: "Check the permissions",
    errno.EPERM: "Check the permissions",
    errno.EROFS: "Choose an --output on a disk that can be written to",
    errno.ENAMETOOLONG: "Shorten the name or the path",
    errno.ENOENT: "Check that the path, and whatever it links to, exists",
    errno.ENOTDIR: "Move the file that lies where a folder is needed",
    errno.EEXIST: "Move what lies where a folder is needed",
    errno.EISDIR: "Move the folder that lies where a file is needed",
    errno.ELOOP: "Correct the link that leads back to itself",
    errno.EMFILE: "Raise the limit on open files",
    errno.ENOMEM: "Free some memory",
    errno.EAGAIN: "Close the other program that is using it",
    errno.EIO: "Check the disk, or the connection to it",
    errno.ESTALE: "Check the disk, or the connection to it",
}
_CUT_SHORT = re.compile(
    r"truncated (file|stream)|file is truncated|EOF: reading|failed to read \d+ bytes"
    r"|not enough bytes to read|appears to be truncated",
    re.IGNORECASE,
)
"""How HDF5, zlib, Pillow, NumPy, tifffile and SciPy say that a file ends too soon."""


def bundled(folder: str) -> Path:
    """Return `configs` or `checkpoints`: inside an installed wheel, or beside a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder


def fix_for(error: OSError) -> str:
    """Say what to do about a fault that the system reports."""
    fix = _FIXES.get(error.errno or 0, "Remove the cause")
    return f"{fix}, then run the command again."


@contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises into one line that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        words = str(error).replace(str(path), "")
        reason = _one_line(str(error)) or type(error).__name__
        if isinstance(error, EOFError) or _CUT_SHORT.search(words):
            fault = f"cannot be read, as it is cut short ({reason}). Copy it again."
        elif isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            fault = f"cannot be read ({reason}). {fix_for(error)}"
        else:
            fault = (
                f"cannot be read ({reason}). If the program that wrote it can open it, save it "
                "from there with plainer settings or in another format. Otherwise remove it."
            )
        raise InputError(f"{path} {fault}") from error


def _one_line(words: str) -> str:
    """Shorten a library's message, which may quote a damaged file's bytes."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(words.split())[:160])


def log_traceback(error: BaseException, folder: Path) -> str:
    """Append a fault's traceback to a folder's `errors.log`, and return a sentence that says so."""
    path, entry = folder / "errors.log", "".join(traceback.format_exception(error))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:  # In one piece, as other ranks may write too.
            file.write(f"{time.ctime()}\n{entry}\n".encode(errors="backslashreplace"))
    except OSError:
        return f"Its traceback could not be written to {path}."
    return f"The traceback is in {path}."


def unexpected(error: BaseException, folder: Path) -> str:
    """Log a fault that nothing foresaw, and put it in one line."""
    words = " ".join(str(error).split())
    return f"Unexpected {type(error).__name__}: {words:.300}. {log_traceback(error, folder)}"


def fitted(stem: str, ending: str) -> str:
    """Join a file's name. A stem that would make it too long is cut, and ends in its checksum."""
    if len(os.fsencode(stem + ending)) <= LONGEST_NAME:
        return stem + ending
    ending = f"~{hashlib.sha256(os.fsencode(stem)).hexdigest()[:12]}{ending}"
    while len(os.fsencode(stem + ending)) > LONGEST_NAME:
        stem = stem[:-1]
    return stem + ending


def partial_path(path: Path) -> Path:
    """Return the hidden name that a file has until it is whole."""
    return path.with_name(fitted(f".{path.name}", ".partial"))


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, and rename it to `path` once it is safely on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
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


def read_text(path: Path) -> str:
    """Read Unicode, or else this machine's code page on Windows and the Western one elsewhere.

    `charset_normalizer` will not do: it takes short UTF-8, such as "µCT 5°", for a code page.
    """
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        page = "mbcs" if sys.platform == "win32" else "cp1252"
        rest = raw.removeprefix(codecs.BOM_UTF8)
        return rest.decode("utf-16" if wide else page, "replace")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

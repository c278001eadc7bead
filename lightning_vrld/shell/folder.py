"""Claim an output folder, so that a run continues its own work and never spoils another's."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lightning_vrld.errors import InputError, require
from lightning_vrld.files import RUN_MARKER, can_lock, write_text
from lightning_vrld.nesting import changes, flatten
from lightning_vrld.shell.configs import dump_config, read_config

log = logging.getLogger(__name__)

CURE = "Choose another --output, or add --overwrite true to start again."


@contextmanager
def claim(
    folder: Path,
    settings: dict[str, Any],
    *,
    command: str,
    products: Sequence[str],
    free: Sequence[str],
    overwrite: bool,
    check: Callable[[], None] = lambda: None,
) -> Iterator[None]:
    """Lock the folder and save the settings in it as `config.yaml`.

    Args:
        folder: The output folder.
        settings: This run's resolved settings.
        command: The command's name.
        products: The files and folders that the command writes.
        free: Patterns of the options that may change between a run and its continuation.
        overwrite: Delete the products of an earlier run, instead of continuing it.
        check: A further test of the earlier run, made under the lock before anything is written.
    """
    require(not folder.is_file(), f"--output {folder} is a file. Name a folder.")
    marker, saved = folder / RUN_MARKER, folder / "config.yaml"
    if not marker.exists():
        foreign = [name for name in ("config.yaml", *products) if (folder / name).exists()]
        require(
            not foreign,
            f"--output {folder} already holds {', '.join(foreign)}, not written by a run here. "
            "Choose another --output.",
        )
    folder.mkdir(parents=True, exist_ok=True)
    marker.touch()
    with _locked(marker):
        if overwrite:
            for name in products:
                _remove(folder / name)
        elif saved.exists() and holds_work(folder):
            changed = changes(flatten(read_config(saved, command)), flatten(settings), free)
            require(not changed, f"{folder} holds a run with other settings ({changed}). {CURE}")
        check()
        write_text(saved, dump_config(settings))
        yield


@contextmanager
def _locked(marker: Path) -> Iterator[None]:
    folder = marker.parent
    if not can_lock(marker):
        # A lock that is only a file would outlast a killed job, and refuse its continuation.
        log.warning("Warning: %s has no file locks. Start only one run at a time there.", folder)
        yield
        return
    lock = FileLock(marker, timeout=0)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(f"Another run is writing to {folder}. Choose another --output.") from error
    try:
        yield
    finally:
        lock.release()
        marker.touch()  # Some versions of filelock delete the file.


def holds_work(folder: Path) -> bool:
    """Say whether any command has left more than its settings and logs."""
    work = (
        "checkpoints/*.ckpt",
        "reconstructions/*.h5",
        ".state/**/*.safetensors",
        "study.db",
        "results.json",
        "methods/*/reconstructions/*.h5",
    )
    return any(any(folder.glob(pattern)) for pattern in work)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)

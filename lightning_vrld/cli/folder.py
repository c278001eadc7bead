"""Claim an output folder, so that a run continues its own work and never spoils another's."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lightning_vrld.cli.manifest import CHECKSUMS, Manifest
from lightning_vrld.config.files import dump_config, has_earlier_sampler, read_config
from lightning_vrld.config.keywords import changes, flatten
from lightning_vrld.errors import InputError, require, require_known
from lightning_vrld.report.tables import write_json
from lightning_vrld.system.files import RUN_MARKER, can_lock, write_text

log = logging.getLogger(__name__)

FIX = "Choose another --output, or add --overwrite true to start again."
FOR_OTHER_RUNS = ("checkpoints/last.ckpt", "prior.safetensors", "calibration.json", "tuned.yaml")
"""What only the command that wrote it overwrites."""


@contextmanager
def claim(
    folder: Path,
    settings: dict[str, Any],
    *,
    products: Sequence[str],
    files: Sequence[Path],
    free: Sequence[str],
    overwrite: bool,
    inputs: Iterable[Path] = (),
    check: Callable[[], None] = lambda: None,
) -> Iterator[Manifest]:
    """Lock the folder, save the settings in it as `config.yaml`, and yield its list of files.

    Args:
        folder: The output folder.
        settings: This run's resolved settings.
        products: The names that the command takes at the top of the folder.
        files: The files that this run may write.
        free: Patterns of the options that may change between a run and its continuation.
        overwrite: Delete what earlier runs wrote, instead of continuing.
        inputs: The files that this run reads, which must not be deleted.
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
        manifest = Manifest(folder)
        manifest.require_free(files)
        continues = not overwrite and saved.exists() and holds_work(folder)
        if overwrite:
            kept = {folder / name for name in FOR_OTHER_RUNS}.difference(files)
            _require_spared(inputs, manifest.paths - kept)
            manifest.clear(kept)
        elif continues:
            changed = changes(flatten(read_config(saved)), flatten(settings), free)
            require(not changed, f"{folder} holds a run with other settings ({changed}). {FIX}")
        check()
        manifest.add(files)
        # An earlier sampler's config stays, as the record of what made the first slices.
        if not (continues and has_earlier_sampler(saved)):
            write_text(saved, dump_config(settings))
        yield manifest


def _require_spared(inputs: Iterable[Path], doomed: Iterable[Path]) -> None:
    real = {path.resolve() for path in doomed if path.exists()}
    for path in inputs:
        require(
            path.resolve() not in real,
            f"--overwrite would delete {path}, which this run reads. Choose another --output.",
        )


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
        *FOR_OTHER_RUNS,
        "reconstructions/*.h5",
        ".state/**/*.safetensors",
        "study.db",
        "results.json",
        "methods/*/reconstructions/*.h5",
    )
    return any(any(folder.glob(pattern)) for pattern in work)


FORMAT_VERSION = 1
Checksums = dict[str, dict[str, str]]
"""For each input, a checksum of each of its fields."""


def changed_inputs(folder: Path, now: Checksums) -> list[str] | None:
    """Name the inputs that have changed, each with its fields. `None` if there is no record."""
    if not (record := folder / CHECKSUMS).exists():
        return None
    stored = json.loads(record.read_bytes())
    require_known(record, stored["format_version"], FORMAT_VERSION)
    changed = []
    for label, sums in now.items():
        before = stored["inputs"].get(label, {})
        if names := [name for name in before | sums if before.get(name) != sums.get(name)]:
            changed.append(f"{label}: {', '.join(names)}")
    return changed


def require_unchanged(folder: Path, changed: list[str]) -> None:
    """Refuse to continue a run if any of its inputs have changed."""
    names = "; ".join(changed[:4])
    require(not changed, f"{folder} holds a run on other inputs ({names}). {FIX}")


def record_inputs(folder: Path, now: Checksums) -> None:
    """Store the record."""
    write_json(folder / CHECKSUMS, {"format_version": FORMAT_VERSION, "inputs": now})

"""Divide files between training and validation without dividing a subject."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from lightning_vrld.core.slices import Array
from lightning_vrld.errors import require
from lightning_vrld.io.discovery import as_paths
from lightning_vrld.io.embedded import embedded
from lightning_vrld.io.formats import open_files
from lightning_vrld.io.reader import Content, Reader

log = logging.getLogger(__name__)
Readers = list[Reader[Any]]


def subject(reader: Reader[Any]) -> str:
    """Name who was scanned: the file's patient id, or its name without a last `_number`."""
    return reader.header.subject or re.sub(r"[_-]\d+$", "", reader.name)


def open_splits(
    path: str | list[str] | None,
    content: Content = "images",
    axes: str | None = None,
    mode: int = 2,
) -> tuple[Readers, Readers]:
    """Return the training and the validation files. With no path, both are an embedded slice.

    Folders named `val`, and 2DeteCT's published ranges, decide. Failing those, the last tenth of
    the subjects are held out; with one subject, the last tenth of the files.
    """
    readers: Readers = (
        [embedded("mri")]
        if path is None
        else open_files(
            as_paths(path), content, axes, mode, lambda split: split not in ("test", "none")
        )
    )
    held = [reader.split == "val" for reader in readers]
    if all(held) or not any(held):
        groups = [subject(reader) for reader in readers]
        if len(set(groups)) == 1:
            groups = [reader.name for reader in readers]
        ordered = list(dict.fromkeys(groups))
        last = set(ordered[-max(1, len(ordered) // 10) :])
        held = [group in last for group in groups]
    validation = [reader for reader, out in zip(readers, held, strict=True) if out]
    training = [reader for reader, out in zip(readers, held, strict=True) if not out]
    if not training:
        log.info("With one file, validation uses the training slices.")
    return training or validation, validation


def odds_by_source(files: list[Path], path: str | list[str] | None, shares: list[float]) -> Array:
    """Return each slice's odds, given its file, so that each of `path` gets its share of draws."""
    sources = as_paths(path) if path else []
    require(
        len(shares) == len(sources) and all(0 < share < np.inf for share in shares),
        f"data.shares needs a positive number for each of the {len(sources)} in data.path, "
        f"but is {shares}.",
    )
    odds = np.zeros(len(files))
    for source, share in zip(sources, shares, strict=True):
        is_inside = np.array([file.absolute().is_relative_to(source.absolute()) for file in files])
        require(
            is_inside.any(), f"{source} has no training slices. Drop it and its data.shares entry."
        )
        odds += is_inside * share / is_inside.sum()
    return odds / sum(shares)

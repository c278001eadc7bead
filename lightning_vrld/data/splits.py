"""Divide files between training and validation without dividing a person."""

import logging
import re
from typing import TypeVar

from lightning_vrld.data.catalogue import Entry

log = logging.getLogger(__name__)
T = TypeVar("T")


def person(entry: Entry[T]) -> str:
    """Name who was scanned: the file's patient id, or its name without a last `_number`."""
    return entry.volume.header.person or re.sub(r"[_-]\d+$", "", entry.name)


def split(entries: list[Entry[T]]) -> tuple[list[Entry[T]], list[Entry[T]]]:
    """Return the training and the validation files.

    Folders named `val`, and 2DeteCT's published ranges, decide. Failing those, the last tenth of
    the people are held out; with one person, the last tenth of the files.
    """
    held = [entry.split == "val" for entry in entries]
    if all(held) or not any(held):
        groups = [person(entry) for entry in entries]
        if len(set(groups)) == 1:
            groups = [entry.name for entry in entries]
        ordered = list(dict.fromkeys(groups))
        last = set(ordered[-max(1, len(ordered) // 10) :])
        held = [group in last for group in groups]
    validation = [entry for entry, out in zip(entries, held, strict=True) if out]
    training = [entry for entry, out in zip(entries, held, strict=True) if not out]
    if not training:
        log.info("With one file, validation uses the training slices.")
    return training or validation, validation

"""Pool work, and faults, across the ranks of a distributed run. With one rank, all is plain."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import torch.distributed as dist

from lightning_vrld.errors import AGREED

T = TypeVar("T")
R = TypeVar("R")

_IN_STEP = ContextVar("in_step", default=False)
"""Whether the ranks are in step. That ends once all know of a fault, however it is then wrapped."""


def gather(value: T) -> list[T]:
    """Return every rank's value, in rank order, on every rank."""
    if not (dist.is_available() and dist.is_initialized()):
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


@contextmanager
def in_step() -> Iterator[None]:
    """Mark code that every rank runs. They may divide its work, and a fault on one stops all."""
    is_shared = dist.is_available() and dist.is_initialized()
    outer = _IN_STEP.set(is_shared)
    try:
        yield
        _exchange(None)
    except Exception as fault:
        if _IN_STEP.get():
            # A traceback does not travel, but a note does.
            fault.add_note(f"On rank {dist.get_rank()}:\n{traceback.format_exc()}")
            with suppress(RuntimeError):  # The others are gone.
                gather((None, fault))
                _IN_STEP.set(False)
        if is_shared and not _IN_STEP.get():
            setattr(fault, AGREED, True)
        raise
    finally:
        _IN_STEP.reset(outer)


def place() -> tuple[int, int]:
    """Return this rank's number among those that are in step, and how many they are."""
    return (dist.get_rank(), dist.get_world_size()) if _IN_STEP.get() else (0, 1)


def pooled(items: list[T]) -> list[T]:
    """Join the lists of the ranks that are in step."""
    return [item for part in _exchange(items) for item in part]


def divided(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return the work on each item, of which each rank that is in step does its share."""
    rank, ranks = place()
    parts = _exchange([work(item) for item in items[rank::ranks]])
    return [parts[number % ranks][number // ranks] for number in range(len(items))]


def _exchange(value: T) -> list[T]:
    """Gather. A rank that has failed on its way here sends its fault instead."""
    if not _IN_STEP.get():
        return [value]
    reports: list[tuple[T, Exception | None]] = gather((value, None))
    for _, fault in reports:
        if fault is not None:
            _IN_STEP.set(False)
            raise fault
    return [value for value, _ in reports]

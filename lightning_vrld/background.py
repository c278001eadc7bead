"""Do the host's work in a thread, so that the sampler need not wait for it."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Generic, TypeVar

T = TypeVar("T")
K = TypeVar("K")


class Background(Generic[T]):
    """One job at a time, so jobs keep their order and at most one result takes up memory."""

    def __init__(self) -> None:
        self._job: Future[T] | None = None

    def start(self, job: Callable[[], T]) -> None:
        """Finish the last job, and start this one."""
        self.finish()
        pool = ThreadPoolExecutor(1)
        self._job = pool.submit(job)
        pool.shutdown(wait=False)

    def finish(self) -> T | None:
        """Wait for the job, if there is one. Return its result, or raise what it raised."""
        job, self._job = self._job, None
        return job.result() if job else None

    def drop(self) -> None:
        """Wait for the job, and forget how it ended."""
        job, self._job = self._job, None
        if job:
            job.exception()


class Ahead(Generic[K, T]):
    """Works on items that are asked for in turn, each while the one before is in use."""

    def __init__(self) -> None:
        self._job: Background[T] = Background()
        self._item: K | None = None

    def take(self, work: Callable[[K], T], item: K, following: K | None) -> T:
        """Return the work on an item, done by now or else here. Then start on the one following."""
        try:
            if item != self._item:
                self.drop()
            return self._job.finish() or work(item)
        finally:
            self._item = following
            if following is not None:
                self._job.start(partial(work, following))

    def drop(self) -> None:
        """Let go of any work that was done in vain."""
        self._job.drop()
        self._item = None

"""Do the host's work in a thread, so that the sampler need not wait for it."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

T = TypeVar("T")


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

"""One rank's means: its communicator, threads, memory and scratch folder."""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

from snpsel.parallel.comm import Communicator

T = TypeVar("T")
R = TypeVar("R")

_this_thread = threading.local()


def spans(count: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `count` items."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Make the next item, which must not be None, while the caller deals with this one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


class Workers:
    """Work is cut into pieces by its size alone, so results do not depend on the thread count."""

    def __init__(
        self,
        comm: Communicator | None = None,
        threads: int = 1,
        memory: int = 2**32,
        scratch: Path | None = None,
    ) -> None:
        self.comm = comm or Communicator()
        self.threads = threads
        self.memory = memory  # Bytes free for genotypes and working arrays.
        self.scratch = scratch
        self._pool = ThreadPoolExecutor(
            threads, initializer=lambda: setattr(_this_thread, "in_pool", True)
        )

    @contextmanager
    def running(self) -> Iterator["Workers"]:
        """Hold BLAS to one thread, as it is called from ours."""
        try:
            with threadpool_limits(1, user_api="blas"):
                yield self
        finally:
            self._pool.shutdown(cancel_futures=True)

    def alone(self) -> "Workers":
        """The same threads, for work that this rank does without the others."""
        workers = copy.copy(self)
        workers.comm = Communicator()
        return workers

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return list(self.stream(function, items))

    def stream(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Results in order. Within a pool thread, and for one item, it is a plain loop."""
        items = list(items)
        if self.threads == 1 or len(items) < 2 or hasattr(_this_thread, "in_pool"):
            return map(function, items)
        return self._pool.map(function, items)

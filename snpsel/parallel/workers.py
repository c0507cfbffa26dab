"""One rank's means: its communicator, threads, memory and scratch folder."""

import copy
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from snpsel.errors import InputError
from snpsel.parallel.allowance import MIB
from snpsel.parallel.comm import Communicator

T = TypeVar("T")
R = TypeVar("R")

RESERVE = 340 * MIB  # Python, its libraries and the compiler.
BYTES_A_THREAD = 40 * MIB  # Decoded chunks and their products.
LEAST_MEMORY = 450 * MIB  # The smallest --memory that is accepted.
LEAST_FREE = 32 * MIB  # That must remain for blocks of genotypes.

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


@lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """Finding them takes as long as a small scan, so it is repeated only after an import."""
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager:
    """For the libraries that are loaded by now."""
    return _blas_libraries(len(sys.modules)).limit(limits=1)


def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, initializer=lambda: setattr(_this_thread, "in_pool", True))


class Workers:
    """Work is cut into pieces by its size alone, so results do not depend on the thread count."""

    def __init__(
        self,
        comm: Communicator | None = None,
        threads: int = 1,
        limit: int = 2**32,
        scratch: Path | None = None,
    ) -> None:
        self.comm = comm or Communicator()
        self.limit = limit
        affordable = (limit - RESERVE) // 2 // BYTES_A_THREAD  # Half is kept for the data.
        self.threads = max(1, min(threads, affordable))
        # Ranks cut up their work by the free memory, so each sets aside as much as any.
        self._most_threads = max(self.comm.gather(self.threads))
        self._reserved = RESERVE + self._most_threads * BYTES_A_THREAD
        self.scratch = scratch
        self.at_end = ExitStack()  # What must be closed when the job ends.
        self._pools = [_pool(self.threads)]  # The last is in use.

    @property
    def memory(self) -> int:
        """Bytes that are free for blocks and stores of genotypes."""
        return self.limit - self._reserved

    def reserve(self, size: int, what: str, a_thread: int = 0) -> None:
        """Set memory aside for what cannot be spilled: `size`, and `a_thread` for each thread.

        Threads give way if they must.
        """
        self._reserved += size + a_thread * self._most_threads
        while self.memory < LEAST_FREE and self._most_threads > 1:
            self._most_threads -= 1
            self._reserved -= BYTES_A_THREAD + a_thread
        if self.threads > self._most_threads:
            self.threads = self._most_threads
            self._pools.append(_pool(self.threads))
        if self.memory < LEAST_FREE:
            advised = (self._reserved // MIB + 150) // 50 * 50  # A round figure, over 100M more.
            raise InputError(
                f"{self.limit // MIB}M of memory for each process is too little for {what}. "
                f"Give --memory {advised}M or more."
            )

    @contextmanager
    def borrowing(self, size: int, what: str) -> Iterator[None]:
        """As `reserve`, for a while."""
        self.reserve(size, what)
        try:
            yield
        finally:
            self._reserved -= size

    @contextmanager
    def lending(self) -> Iterator[None]:
        """Whatever is reserved within is free again afterwards."""
        before, threads = self._reserved, self._most_threads
        try:
            yield
        finally:
            self._reserved = before - (threads - self._most_threads) * BYTES_A_THREAD

    @contextmanager
    def running(self) -> Iterator["Workers"]:
        """Hold BLAS to one thread, as it is called from ours."""
        try:
            with one_blas_thread():
                yield self
        finally:
            for pool in self._pools:
                pool.shutdown(cancel_futures=True)
            with suppress(OSError):  # A full disk has been reported already.
                self.at_end.close()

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
        return self._pools[-1].map(function, items)

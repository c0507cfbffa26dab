"""The communicator over MPI. This is the only module that imports mpi4py."""

import hashlib
import os
import pickle
import time
import traceback
from functools import cache
from typing import Any, NoReturn, TypeVar

import numpy as np

from snpsel.errors import InputError
from snpsel.parallel import launcher
from snpsel.parallel.comm import Communicator

T = TypeVar("T")

CHECK = "SNPSEL_CHECK_RANKS"  # If it is set, the ranks compare what they hand to each collective.
LARGEST_MESSAGE = 2**30  # Bytes, under MPI's limit of 2**31 - 1 elements.
SPIN = 0.02  # Seconds of waiting before a rank starts to sleep between polls.
SLEEP_RATIO = 100  # Time waited so far, over the length of the next sleep.
LONGEST_SLEEP = 0.002  # Seconds.
NOTICE_POLLS = 10  # For another rank's notice of failure. The first only make progress.
GRACE = 2.0  # Seconds that a failed rank waits for the others to fail as well.


@cache
def connect() -> Communicator:
    """All ranks that the launcher started, or this process alone."""
    launch = launcher.detect()
    if launch is None:
        return Communicator()
    advice = f"If each process is meant to run alone, set {launcher.SWITCH}=off."
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        raise InputError(
            f"Started by {launch.name}, but no MPI library was found. Load the cluster's MPI "
            f"module, or install one with: pip install mpich. {advice}"
        ) from None
    library = MPI.get_vendor()[0]
    mismatch = InputError(
        f"The launcher ({launch.name}) does not match the MPI library ({library}), so the ranks "
        "cannot find each other. Use the mpiexec that came with that library, or under Slurm "
        f"srun --mpi=pmi2 or --mpi=pmix. {advice}"
    )
    is_open_mpi = library == "Open MPI"
    is_foreign = launch.name.startswith(launcher.OPEN_MPI.name) and not is_open_mpi
    if is_foreign or _lacks_pmix(MPI.Get_library_version()):  # MPI_Init would crash.
        raise mismatch
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    world = MPI.COMM_WORLD
    if launch.size not in (None, world.size) or launch.rank >= world.size:
        raise mismatch
    # Without a size, a rank that finds itself alone may be the first of several. MPICH has an
    # APPNUM only if it reached the launcher; Open MPI gives no such sign.
    has_joined = world.size > 1 or (not is_open_mpi and world.Get_attr(MPI.APPNUM) is not None)
    if not (has_joined or launch.size or launch.is_forced):
        raise mismatch
    return (CheckedCommunicator if os.environ.get(CHECK) else MpiCommunicator)(MPI)


def _lacks_pmix(version: str) -> bool:
    """Whether the launcher speaks PMIx alone, and this is an MPICH that was built without it."""
    is_needed = "PMIX_RANK" in os.environ and not os.environ.keys() & {"PMI_FD", "PMI_PORT"}
    return is_needed and "MPICH configure" in version and "pmix" not in version.lower()


class MpiCommunicator(Communicator):
    """It polls where it could block, so that signals get through and a waiting rank gives way."""

    def __init__(self, mpi: Any) -> None:
        self._mpi = mpi
        self._world = mpi.COMM_WORLD.Dup()
        self._failures = mpi.COMM_WORLD.Dup()
        self.rank = self._world.rank
        self.size = self._world.size

    def _wait(self, request: Any, limit: float = np.inf) -> bool:
        start = time.perf_counter()
        while not (done := request.Test()) and (waited := time.perf_counter() - start) < limit:
            if waited > SPIN:
                time.sleep(min(waited / SLEEP_RATIO, LONGEST_SLEEP))
            else:
                os.sched_yield()
        self.seconds_waiting += time.perf_counter() - start
        return bool(done)

    def gather(self, item: T) -> list[T]:
        data = np.frombuffer(pickle.dumps(item, pickle.HIGHEST_PROTOCOL), np.uint8)
        own = np.array([len(data)])
        sizes = np.empty(self.size, int)
        self._wait(self._world.Iallgather(own, sizes))
        self.bytes_sent += len(data)
        step = LARGEST_MESSAGE // self.size
        rounds = []
        for start in range(0, sizes.max(), step):
            counts = np.clip(sizes - start, 0, step)
            received = np.empty(counts.sum(), np.uint8)
            piece = data[start : start + step]
            self._wait(self._world.Iallgatherv(piece, [received, counts.tolist()]))
            rounds.append(np.split(received, counts.cumsum()[:-1]))
        return [
            item if rank == self.rank else pickle.loads(b"".join(pieces))
            for rank, pieces in enumerate(zip(*rounds, strict=True))
        ]

    def sum(self, terms: tuple[Any, ...]) -> tuple[Any, ...]:
        flat = np.concatenate([np.ravel(term) for term in terms], dtype=float)
        total = np.empty_like(flat)
        step = LARGEST_MESSAGE // flat.itemsize
        for start in range(0, len(flat), step):
            piece = slice(start, start + step)
            self._wait(self._world.Ireduce(flat[piece], total[piece]))
            self._wait(self._world.Ibcast(total[piece]))  # One rank's rounding holds for all.
        self.bytes_sent += flat.nbytes
        parts = np.split(total, np.cumsum([np.size(term) for term in terms])[:-1])
        return tuple(
            part.reshape(np.shape(term))[()] for part, term in zip(parts, terms, strict=True)
        )

    def all_failed(self) -> bool:
        """If not, lower ranks get to abort first, so that only one message is printed."""
        if self._wait(self._failures.Ibarrier(), GRACE):
            return True
        time.sleep(np.log2(self.rank + 1))
        return False

    def is_being_aborted(self) -> bool:
        return any(self._failures.Iprobe() for _ in range(NOTICE_POLLS))

    def abort(self, status: int) -> NoReturn:
        notices = [
            self._failures.Isend(b"", rank) for rank in range(self.size) if rank != self.rank
        ]
        time.sleep(0.1)  # For the launcher to pass our message on.
        self._mpi.Request.Testall(notices)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # The library's own would only repeat it.
        self._mpi.COMM_WORLD.Abort(status)
        os._exit(status)


class CheckedCommunicator(MpiCommunicator):
    """Before each operation, all ranks must be at the same line, with the same shapes and variants.

    Otherwise a sum would crash, or add one variant's terms to another's without a word.
    """

    def __init__(self, mpi: Any) -> None:
        super().__init__(mpi)
        self._agreed: list[bytes] = []

    def agree(self, *things: Any) -> None:
        content = b"".join(np.asarray(thing, float).tobytes() for thing in things)
        self._agreed.append(hashlib.sha256(content).digest())

    def gather(self, item: T) -> list[T]:
        self._compare([])
        return super().gather(item)

    def sum(self, terms: tuple[Any, ...]) -> tuple[Any, ...]:
        self._compare([np.shape(term) for term in terms])
        return super().sum(terms)

    def _compare(self, shapes: list[tuple[int, ...]]) -> None:
        lines = [(f.f_code.co_name, line) for f, line in traceback.walk_stack(None)]
        own = {"lines": lines, "shapes": shapes, "variants": sorted(self._agreed)}
        self._agreed = []
        sent = self.bytes_sent
        everyone = super().gather(own)
        self.bytes_sent = sent
        for what in own:
            if any(other[what] != own[what] for other in everyone):
                raise RuntimeError(f"The ranks are out of step: their {what} differ.")

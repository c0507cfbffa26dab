"""The child processes that decode for this rank's threads."""

import errno
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from snpsel.errors import InputError
from snpsel.io.formats.decoders import child
from snpsel.parallel.workers import Workers

PACKAGES = {"pgen": "Pgenlib", "bgen": "bgen", "vcf": "cyvcf2"}
VERSIONS = {"bgen": "'bgen>=1.10.3,<1.11'"}  # As in pyproject.toml.
FROM_OUTSIDE = (-signal.SIGKILL, -signal.SIGTERM, -signal.SIGXCPU)  # Statuses. No file causes them.
BYTES_A_CHILD = 35 * 2**20
LAST_WORDS = 2000  # Bytes at the end of what a child printed, in which a cause is sought.
ERROR_MARK = "[E::"  # Of htslib, whose messages say more than its exceptions.


class Decoder:
    def __init__(self) -> None:
        self.files: list[Path] = []  # That it has been told to keep open, the latest last.
        self._printed = child.nameless_file()
        with child.memory_file(size=child.SHARED_BYTES) as memory:
            self.shared = child.Shared(memory.fileno())
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", child.__name__, str(memory.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._printed,
                pass_fds=[memory.fileno()],
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # A Ctrl-C is the parent's to deal with.
            )

    def call(self, module: str, function: str, *arguments: Any, where: Callable[[int], str]) -> Any:
        """`where` names the file and the place, from the number of the item that failed."""
        assert self._process.stdin and self._process.stdout
        self.shared.place[0] = 0
        try:
            pickle.dump((module, function, arguments), self._process.stdin)
            self._process.stdin.flush()
            outcome, answer = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            status = self._process.wait()
            if status in FROM_OUTSIDE:
                cause = f"ended by {signal.Signals(-status).name}, perhaps for want of memory"
                raise OSError(errno.EINTR, cause, "A process that decodes genotypes") from None
            outcome, answer = "failed", f"it made {PACKAGES[module]} stop, with status {status}"
        if outcome == "machine":
            raise answer
        if outcome == "no memory":
            raise MemoryError
        if outcome == "refused":
            raise InputError(f"{where(int(self.shared.place[0]))} {answer}")
        if outcome == "absent":
            raise InputError(
                f"{where(0)} takes the package {PACKAGES[module]} ({answer}). Install it with: "
                f"pip install {VERSIONS.get(module, PACKAGES[module])}"
            )
        if outcome == "failed":
            raise InputError(
                f"{where(int(self.shared.place[0]))} cannot be read: {self._cause(answer)}. If the "
                "file is damaged or cut short, copy or write it again."
            )
        return answer

    def _cause(self, message: str) -> str:
        end = os.fstat(self._printed.fileno()).st_size
        printed = os.pread(self._printed.fileno(), LAST_WORDS, max(end - LAST_WORDS, 0))
        errors = [
            line for line in printed.decode(errors="replace").split("\n") if ERROR_MARK in line
        ]
        return " ".join((errors[0].split("]", 1)[-1] if errors else message).split()).rstrip(".")

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process, self._printed:
            pass


class Decoders:
    """At most one for each thread. They end with the job."""

    def __init__(self, workers: Workers) -> None:
        workers.reserve(0, "the processes that decode this format", a_thread=BYTES_A_CHILD)
        self.workers = workers
        self._idle: list[Decoder] = []

    def _start(self) -> Decoder:
        decoder = Decoder()
        self.workers.at_end.callback(decoder.close)
        return decoder

    def start_all(self) -> None:
        """So that they load side by side, while the parent reads names."""
        self._idle += [self._start() for _ in range(self.workers.threads - len(self._idle))]

    @contextmanager
    def one(self) -> Iterator[Decoder]:
        """One that has failed is not used again."""
        try:
            decoder = self._idle.pop()
        except IndexError:
            decoder = self._start()
        yield decoder
        self._idle.append(decoder)

    def call(self, module: str, function: str, *arguments: Any, where: Callable[[int], str]) -> Any:
        with self.one() as decoder:
            return decoder.call(module, function, *arguments, where=where)

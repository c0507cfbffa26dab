"""A child's loop: read a call from standard input, make it, and write the answer."""

import mmap
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from snpsel.io.formats.decoders import Refusal

SHARED_BYTES = 2**25  # Room for one variant of the largest cohort. Only what is used takes memory.
PLACE_BYTES = 64


def nameless_file() -> IO[bytes]:
    """In memory, where the system can do that."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("snpsel"), "r+b")
    return tempfile.TemporaryFile()


@contextmanager
def memory_file(content: bytes = b"", size: int | None = None) -> Iterator[IO[bytes]]:
    """A nameless file with this content, or of this size."""
    try:
        with nameless_file() as file:
            file.write(content)
            file.truncate(size)
            file.seek(0)
            yield file
    except OSError as error:
        if not error.errno or error.filename:
            raise
        place = "memory" if hasattr(os, "memfd_create") else tempfile.gettempdir()
        raise OSError(error.errno, error.strerror, f"A decoder's file in {place}") from None


class Shared:
    """Memory that a child and its parent both see."""

    def __init__(self, descriptor: int) -> None:
        self._map = mmap.mmap(descriptor, SHARED_BYTES)
        # The number of the item that the child is working on, which outlasts a crash.
        self.place = np.frombuffer(self._map, np.int64, 1)

    def array(self, shape: tuple[int, int], dtype: type) -> NDArray:
        return np.frombuffer(self._map, dtype, shape[0] * shape[1], PLACE_BYTES).reshape(shape)


def serve(descriptor: int) -> None:
    """A call is a module here, a function of it and its arguments. It ends with the input."""
    shared = Shared(descriptor)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must stay out of the answers.
    calls = os.fdopen(0, "rb")
    while calls.peek(1):
        module, function, arguments = pickle.load(calls)
        answer: tuple[str, Any]
        try:
            call = getattr(import_module(f"{__package__}.{module}"), function)
            answer = "done", call(shared, *arguments)
        except ImportError as error:
            answer = "absent", str(error)
        except Refusal as error:
            answer = "refused", str(error)
        except MemoryError:
            answer = "no memory", ""
        except OSError as error:  # One without a number is a library's word on the file.
            answer = ("machine", error) if error.errno else ("failed", str(error))
        except Exception as error:
            answer = "failed", str(error)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    serve(int(sys.argv[1]))

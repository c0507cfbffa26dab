"""A child's loop: read a call from standard input, make it, and write the answer."""

import mmap
import os
import pickle
import sys
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

SHARED_BYTES = 2**25  # Room for one variant of the largest cohort. Only what is used takes memory.
PLACE_BYTES = 64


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
        except Exception as error:
            answer = "failed", str(error)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    serve(int(sys.argv[1]))

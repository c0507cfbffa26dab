"""Ctrl-C and SIGTERM as an exception, which is raised until it gets through.

Python drops what a signal handler raises within a `__del__` or a callback from C, and the compiler
has both. So the first signal starts a timer, whose every tick tries again.
"""

import signal
import sys
import traceback
from types import FrameType

SIGNALS = (signal.SIGINT, signal.SIGTERM)
SECONDS_BETWEEN_TRIES = 0.02


class Stopped(BaseException):
    """By a signal."""


class Stops:
    """It listens from when it is made."""

    def __init__(self) -> None:
        self.received: str | None = None  # The signal's name.
        self._is_listening = True
        for number in SIGNALS:
            signal.signal(number, self._on_signal)

    def last_chance(self) -> None:
        """Stop now if that was asked for. Otherwise the run will go on to its end."""
        self.ignore()
        if self.received:
            raise Stopped

    def ignore(self) -> None:
        self._is_listening = False
        for number in SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        if self.received:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self.received or not self._is_listening:
            return
        self.received = signal.Signals(number).name
        sys.unraisablehook = lambda dropped: None  # Python would print each one that it drops.
        signal.signal(signal.SIGALRM, self._on_tick)
        signal.setitimer(signal.ITIMER_REAL, SECONDS_BETWEEN_TRIES, SECONDS_BETWEEN_TRIES)
        self._on_tick(number, frame)

    def _on_tick(self, _number: int, frame: FrameType | None) -> None:
        is_tidying_up = sys.exception() is not None
        if self._is_listening and not is_tidying_up and not _is_delicate(frame):
            raise Stopped


def _is_delicate(frame: FrameType | None) -> bool:
    """An exception would leave LLVM with half a kernel, or with its lock held."""
    stack = traceback.walk_stack(frame) if frame else ()
    modules = (each.f_globals.get("__name__", "") for each, _ in stack)
    return any(name.startswith("llvmlite.binding") for name in modules)

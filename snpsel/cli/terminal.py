"""All printing: messages and progress to standard error, the closing summary to standard output.

Nothing is passed through a markup language, so names from users' files stay text.
"""

import os
import re
import sys
import time
from typing import Any

from snpsel.journal import Journal, Message, Progress

SECONDS_BETWEEN_LINES = 15  # Of progress, where there is no terminal to draw a bar on.


def printable(text: str) -> str:
    """With control characters spelt out, as they could command the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text)


class Terminal:
    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.journal = Journal(self._hear)
        self._bar: Any = None
        self._task = ""
        self._last_line = time.monotonic()

    def _hear(self, event: Message | Progress) -> None:
        if self.quiet:
            return
        if isinstance(event, Message):
            self._say(("Warning: " if event.is_warning else "") + event.text)
        elif sys.stderr.isatty():
            self._draw(event)
        elif time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES:
            total = f" of {event.total:,}" if event.total else ""
            self._say(f"{event.task}: {event.done:,}{total}")

    def _say(self, text: str) -> None:
        self.close()
        self._last_line = time.monotonic()
        print(printable(text), file=sys.__stderr__, flush=True)

    def _draw(self, event: Progress) -> None:
        from rich import progress
        from rich.console import Console

        if self._bar is None or self._task != event.task:
            self.close()
            columns = (
                "{task.description}",
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
            )
            self._bar = progress.Progress(*columns, console=Console(stderr=True), transient=True)
            self._bar.add_task(event.task, total=event.total)
            self._bar.start()
            self._task = event.task
        self._bar.update(self._bar.task_ids[0], completed=event.done)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def error(self, text: str) -> None:
        self._say(f"Error: {text}")

    def show(self, *lines: str) -> None:
        self.close()
        if not self.quiet:
            encoding = sys.stdout.encoding or "utf-8"
            text = "\n".join(map(printable, lines))
            try:
                print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
            except BrokenPipeError:  # As under `| head`. The results are written by now.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

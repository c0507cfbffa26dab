"""What a job has to say while it runs. Whoever listens decides how to show it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Message:
    text: str
    is_warning: bool = False


@dataclass(frozen=True)
class Progress:
    task: str
    done: int
    total: int | None  # None where the end is not known.


Listener = Callable[[Message | Progress], None]


@dataclass
class Journal:
    """Passes events on, and keeps what the log and the run record need."""

    listener: Listener = lambda event: None
    messages: list[Message] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    # Called as the results are about to replace earlier ones. It may raise, to keep those.
    before_commit: Callable[[], None] = lambda: None

    def note(self, text: str) -> None:
        self._say(Message(text))

    def warn(self, text: str) -> None:
        self._say(Message(text, is_warning=True))

    def _say(self, message: Message) -> None:
        if message not in self.messages:
            self.messages.append(message)
            self.listener(message)

    @property
    def warnings(self) -> list[str]:
        return [message.text for message in self.messages if message.is_warning]

    def progress(self, task: str, done: int, total: int | None = None) -> None:
        self.listener(Progress(task, done, total))

    def read(self, path: str | Path) -> Path:
        """Mark a file as an input of the job."""
        if Path(path) not in self.inputs:
            self.inputs.append(Path(path))
        return Path(path)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start

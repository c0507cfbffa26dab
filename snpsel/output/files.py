"""Output files that appear under their final names only when all of them are whole."""

import errno
import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from snpsel.errors import InputError


def settle(file: BinaryIO) -> None:
    """Wait until what has been written is on the disk."""
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def writing(draft: Any, mode: str) -> Iterator[BinaryIO]:
    """Open a draft, see that it reaches the disk, and name the final file in any error."""
    try:
        with draft.open(mode) as file:
            yield file
            settle(file)
    except OSError as error:
        final = draft.with_name(re.sub(r"^\.|\.\d+\.part$", "", draft.name))
        raise OSError(error.errno, error.strerror or str(error), str(final)) from None


class Outputs:
    def __init__(self, prefix: str | Path, inputs: list[Path]) -> None:
        self.prefix = str(prefix)
        self._inputs = inputs
        self._drafts: dict[Path, Path] = {}
        self._outdated: list[Path] = []
        self._claimed: set[Path] = set()
        if not self.prefix or self.prefix.endswith(os.sep) or Path(prefix).name in ("", ".."):
            raise InputError(
                f"--out {self.prefix!r} is a folder. Add a prefix for the files' names."
            )
        self.folder = Path(prefix).parent
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(
                f"Cannot write in {self.folder}: {error.strerror}. Choose another place with --out."
            ) from None

    def path(self, suffix: str) -> Path:
        return Path(f"{self.prefix}.{suffix}")

    @property
    def paths(self) -> list[Path]:
        return list(self._drafts)

    def replaces(self, suffix: str) -> bool:
        """Whether `commit` will write over PREFIX.suffix, or remove it."""
        return self.path(suffix) in self._drafts or self.path(suffix) in self._outdated

    def draft(self, suffix: str) -> Path:
        """Where to write what will become PREFIX.suffix."""
        final = self.path(suffix)
        if final not in self._claimed:  # A checkpoint is drafted many times.
            self._claim(final)
        self._drafts[final] = self.folder / f".{final.name}.{os.getpid()}.part"
        return self._drafts[final]

    def _claim(self, final: Path) -> None:
        if final.is_dir() or self._is_input(final):
            what = "a folder" if final.is_dir() else "an input of this run"
            raise InputError(
                f"{final} is {what}, and cannot be written over. Choose another --out."
            )
        for stale in self.folder.glob(f".{glob.escape(final.name)}.*.part"):  # From a killed run.
            stale.unlink(missing_ok=True)
        self._claimed.add(final)

    def open(self, suffix: str) -> AbstractContextManager[BinaryIO]:
        return writing(self.draft(suffix), "wb")

    def reserve(self, suffix: str, start: bytes, size: int) -> Path:
        """A draft that begins with `start`, if the disk has room for `size` bytes."""
        if size > (free := shutil.disk_usage(self.folder).free):
            problem = f"it needs {size / 1e9:.2f} GB, and the disk has {free / 1e9:.2f} GB free"
            raise OSError(errno.ENOSPC, problem, str(self.path(suffix)))
        with self.open(suffix) as file:
            file.write(start)
        return self._drafts[self.path(suffix)]

    def write(self, suffix: str, text: str) -> None:
        with self.open(suffix) as file:
            file.write(text.encode(errors="backslashreplace"))

    def outdate(self, suffix: str) -> None:
        """Have `commit` remove an earlier run's file that would mislead beside the new ones."""
        if not self._is_input(self.path(suffix)):
            self._outdated.append(self.path(suffix))

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(
            other.exists() and path.samefile(other) for other in self._inputs
        )

    def commit(self, suffix: str | None = None) -> None:
        """Give one draft, or all, the final name."""
        for final in self.paths if suffix is None else [self.path(suffix)]:
            self._drafts[final].replace(final)
            del self._drafts[final]
        for path in self._outdated if suffix is None else []:
            path.unlink(missing_ok=True)

    def discard(self) -> None:
        for draft in self._drafts.values():
            draft.unlink(missing_ok=True)

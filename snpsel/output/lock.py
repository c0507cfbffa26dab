"""One run at a time writes under a prefix, or its files would be a mixture of two."""

import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from snpsel.errors import InputError
from snpsel.parallel.comm import Communicator

LONGEST_HOLDER = 200  # Bytes of a lock file that are quoted.


@contextmanager
def holding(prefix: str, label: str, command: str, comm: Communicator) -> Iterator[None]:
    """Rank 0 locks a hidden file for all. The system lets go of it however that process ends.

    So a file that a killed run has left stops nobody. A file system without locks gives no guard.
    """
    path = Path(prefix).with_name(f".{Path(prefix).name}.{label}lock")
    own = f"snpsel {command}, process {os.getpid()} on {socket.gethostname()}"
    descriptor = refusal = None
    if comm.rank == 0:
        try:
            descriptor = _lock(path, own)
        except BlockingIOError:
            holder = _holder(path) or "just begun"
            refusal = (
                f"Another run is writing under {prefix} ({holder}). Wait for it to end, or give "
                "each run its own --out."
            )
    try:
        own, refusal = comm.gather((own, refusal))[0]
        if refusal:
            raise InputError(refusal)
        yield
    except BaseException:
        if comm.rank and _holder(path) == own:  # Rank 0 may be ended before it can tidy up.
            path.unlink(missing_ok=True)
        raise
    finally:
        if descriptor is not None:
            with suppress(OSError):
                if _is_at(descriptor, path):
                    path.unlink()
            os.close(descriptor)


def _lock(path: Path, holder: str) -> int | None:
    """The open file, or None if none can be made. BlockingIOError if another run has it."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)
        except OSError:
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:
            return descriptor
        if _is_at(descriptor, path):
            break
        os.close(descriptor)  # Its last holder has removed it in the meantime.
    with suppress(OSError):
        os.ftruncate(descriptor, 0)
        os.write(descriptor, holder.encode())
        os.fchmod(descriptor, 0o666)  # Colleagues who share the folder must be able to try it.
    return descriptor


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _holder(path: Path) -> str:
    try:
        return path.read_bytes()[:LONGEST_HOLDER].decode(errors="replace")
    except OSError:
        return ""

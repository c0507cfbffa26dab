"""The CPUs and memory that this process may use."""

import contextlib
import ctypes
import os


def allowed_threads(ranks_on_node: int) -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cpus or 1) // ranks_on_node)


def allowed_memory(ranks_on_node: int) -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // ranks_on_node


def keep_freed_memory() -> None:
    """Have glibc reuse working arrays of a few MiB, where it would map and clear each one anew."""
    trim_threshold, mmap_threshold = -1, -3
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**24)
        mallopt(trim_threshold, 2**25)

"""The CPUs and memory that this process may use."""

import os


def allowed_threads(ranks_on_node: int) -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cpus or 1) // ranks_on_node)


def allowed_memory(ranks_on_node: int) -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // ranks_on_node

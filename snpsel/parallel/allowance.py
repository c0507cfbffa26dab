"""The CPUs and memory that a rank may use, by CPU affinity, cgroups and Slurm."""

import contextlib
import ctypes
import math
import os
import resource
import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from snpsel.parallel.comm import Communicator

KIB = 2**10
MIB = 2**20
USABLE = 0.85  # Of the memory allowed, leaving the rest to the system.
M_TRIM_THRESHOLD = -1  # The numbers of mallopt's parameters, from glibc's malloc.h.
M_MMAP_THRESHOLD = -3


@dataclass(frozen=True)
class Allowance:
    threads: int
    memory: int


def allowance(comm: Communicator, root: Path = Path("/")) -> Allowance:
    """What the node allows is shared among its ranks. `root` is where /proc and /sys are."""
    cpus = _own_cpus()
    host = socket.gethostname()
    everyone = comm.gather((host, cpus, os.environ.get("SLURM_PROCID")))
    neighbours = [(theirs, task) for name, theirs, task in everyone if name == host]
    ranks = len(neighbours)
    sharing = sum(bool(cpus & theirs) for theirs, _ in neighbours)
    per_task = _slurm("CPUS_PER_TASK")
    slurm_cpus = _slurm("CPUS_ON_NODE")
    if slurm_cpus == math.inf:  # The ranks of an mpiexec inside a task share that task.
        slurm_cpus = per_task * len({task for _, task in neighbours})
    slurm_share = min(per_task, slurm_cpus / ranks)
    threads = min(len(cpus) / sharing, slurm_share, *(n / ranks for n in _cgroup_cpus(root)))
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    node_memory = min([physical, _slurm("MEM_PER_NODE") * MIB, *_cgroup_memory(root)])
    paid_for = slurm_share if slurm_share < math.inf else max(threads, 1)
    memory = min(node_memory / ranks, _slurm("MEM_PER_CPU") * MIB * paid_for)
    return Allowance(max(1, int(threads)), int(memory * USABLE))


def _own_cpus() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _slurm(name: str) -> float:
    """The limit in a SLURM_ variable. One that is unset, 0 or not a number is no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) or math.inf if value.isdecimal() else math.inf


def _cgroup_files(root: Path, controller: str, names: list[str]) -> Iterator[list[str]]:
    """The words of these files, in this process's cgroup and in each one above it."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
                    folder = root / "sys/fs/cgroup" / controllers / group
                    with contextlib.suppress(OSError):
                        yield [
                            word for name in names for word in (folder / name).read_text().split()
                        ]


def _cgroup_cpus(root: Path) -> Iterator[float]:
    for controller, names in (
        ("", ["cpu.max"]),
        ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
    ):
        for quota, period in _cgroup_files(root, controller, names):
            if quota.isdecimal():
                yield math.ceil(int(quota) / int(period))


def _cgroup_memory(root: Path) -> Iterator[float]:
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        yield from (
            int(limit) for (limit,) in _cgroup_files(root, controller, [name]) if limit.isdecimal()
        )


def peak_memory() -> int:
    """Bytes resident at the most, mapped pages included."""
    with contextlib.suppress(OSError, IndexError):  # getrusage also counts the parent's, on Linux.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * KIB
    unit = 1 if sys.platform == "darwin" else KIB
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def keep_freed_memory() -> None:
    """Have glibc reuse working arrays of a few MiB, where it would map and clear each one anew."""
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 16 * MIB)
        mallopt(M_TRIM_THRESHOLD, 32 * MIB)

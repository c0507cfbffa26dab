"""What mpiexec or srun says, through the environment, of the ranks that it started."""

import os
from dataclasses import dataclass

from snpsel.errors import InputError

SWITCH = "SNPSEL_MPI"
LAUNCHERS = (  # An mpiexec inside a Slurm step sets its own variables as well, so it comes first.
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MPICH's mpiexec or srun --mpi=pmi2", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


@dataclass(frozen=True)
class Launch:
    name: str
    size: int | None  # None where MPI is forced on under a launcher that we do not know.
    rank: int


def detect() -> Launch | None:
    """None for a process that runs alone."""
    switch = os.environ.get(SWITCH) or "auto"
    if switch not in ("auto", "on", "off"):
        raise InputError(f"{SWITCH} must be auto, on or off, not {switch!r}.")
    if switch == "off":
        return None
    for name, size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdecimal():
            launch = Launch(name, int(os.environ[size]), int(os.environ.get(rank, 0)))
            return launch if launch.size != 1 or switch == "on" else None
    return Launch("an unknown launcher", None, 0) if switch == "on" else None

"""What mpiexec or srun says, through the environment, of the ranks that it started."""

import os
from dataclasses import dataclass
from typing import NamedTuple

from snpsel.errors import InputError

SWITCH = "SNPSEL_MPI"


class Launcher(NamedTuple):
    name: str
    size: str | None  # The variable with the number of ranks, if it sets one.
    rank: str


OPEN_MPI = Launcher("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
PMIX = Launcher("a PMIx launcher", None, "PMIX_RANK")
SRUN = Launcher("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
LAUNCHERS = (  # An mpiexec inside a Slurm step inherits the step's variables, so it comes first.
    OPEN_MPI,
    Launcher("MPICH's mpiexec -pmi-port", None, "PMI_ID"),
    Launcher("MPICH's mpiexec or srun --mpi=pmi2", "PMI_SIZE", "PMI_RANK"),
    Launcher("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    PMIX,
    SRUN,
    Launcher("HPE's mpiexec", None, "PALS_RANKID"),
    Launcher("aprun", None, "ALPS_APP_PE"),
)


@dataclass(frozen=True)
class Launch:
    name: str
    size: int | None  # None where only the MPI library can tell.
    rank: int
    is_forced: bool = False  # By the switch, so that one rank alone is no surprise.


def detect() -> Launch | None:
    """None for a process that runs alone."""
    switch = os.environ.get(SWITCH) or "auto"
    if switch not in ("auto", "on", "off"):
        raise InputError(f"{SWITCH} must be auto, on or off, not {switch!r}.")
    if switch == "off":
        return None
    for launcher in filter(_is_at_work, LAUNCHERS):
        size = _number(launcher.size)
        name = launcher.name if size else f"{launcher.name}, which set {launcher.rank}"
        launch = Launch(name, size, _number(launcher.rank) or 0)
        return launch if size != 1 or switch == "on" else None
    return Launch("an unknown launcher", None, 0, is_forced=True) if switch == "on" else None


def _number(variable: str | None) -> int | None:
    value = os.environ.get(variable or "", "")
    return int(value) if value.isdecimal() else None


def _is_at_work(launcher: Launcher) -> bool:
    if launcher is SRUN:  # A batch script has a rank too, and runs alone.
        return _number(SRUN.size) is not None
    is_slurms = os.environ.get("PMIX_NAMESPACE", "slurm").startswith("slurm")
    if launcher is PMIX and is_slurms and _is_at_work(SRUN):  # Which also tells the size.
        return False
    return _number(launcher.size) is not None or _number(launcher.rank) is not None

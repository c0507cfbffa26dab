import os
from dataclasses import dataclass
from functools import cache

import pytest

import snpsel
from tests.support import MPIEXEC, cli, needs_program, simulated


@dataclass
class Mpi:
    command: list
    env: dict

    def launcher(self, ranks):
        return [*self.command, "-n", str(ranks)]

    def __call__(self, ranks, *words, **options):
        return cli(*words, launcher=self.launcher(ranks), env=self.env, threads=1, **options)


@pytest.fixture
def mpich():
    return Mpi([str(MPIEXEC)], dict(os.environ))


@pytest.fixture
def open_mpi():
    program = needs_program("mpiexec.openmpi", "openmpi-bin")
    local = ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    command = [program, "--allow-run-as-root", "--oversubscribe", "--quiet", *local]
    return Mpi(command, os.environ | {"MPI4PY_LIBMPI": "libmpi.so.40"})


@pytest.fixture(params=["mpich", "open_mpi"])
def mpi(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Large enough for several Groups in both modes."""
    prefix = tmp_path_factory.mktemp("cohort") / "x"
    options = simulated(prefix, 9001, 600, causal=8, covariates=2)
    return options | {"covar": f"{prefix}.covar", "set_size": 300, "sets_per_group": 8}


@pytest.fixture(scope="session")
def alone():
    """`snpsel.select` in this process, run once for each set of options."""
    return cache(snpsel.select)

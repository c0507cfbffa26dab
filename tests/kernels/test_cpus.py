"""The kernels' tests again, compiled for other CPUs than this one."""

import os
import platform
import subprocess
import sys

import pytest

from snpsel.kernels.simd import FEATURES
from tests.support import ROOT

CPUS = {"generic": {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}}
if platform.machine() == "x86_64":
    CPUS["AVX2 only"] = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+popcnt,-avx512f",
    }
    if "+avx512bw" in FEATURES:
        CPUS["AVX-512 without VNNI"] = {
            "NUMBA_CPU_NAME": "skylake-avx512",
            "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+popcnt,+avx512f,+avx512bw",
        }


@pytest.mark.parametrize("cpu", CPUS)
def test_results_hold(cpu):
    tests = [
        "genotypes/test_blocks.py",
        "genotypes/test_levels.py",
        "genotypes/test_rounded.py::test_sums_are_within_their_stated_errors",
        "kernels/test_logistic.py",
        "methods/select/test_select.py::test_the_joint_fit_matches_statsmodels",
    ]
    tests = tests[1:3] if "VNNI" in cpu else tests  # No other kernel uses it.
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *(f"tests/{test}" for test in tests),
    ]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | CPUS[cpu], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout

"""The kernel cache, with the installed Numba and with imitations of one whose internals differ."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT

RUN_KERNEL = """
import json
import numpy as np
from snpsel.kernels.dense import standardise

data, out = np.array([[1.0, np.nan, 4.0]]), np.empty((1, 3))
standardise(data, np.array([0]), np.array([2.0]), np.array([0.5]), 9.0, 0, out)
print(json.dumps({"values": out[0].tolist(), "loaded": bool(standardise.stats.cache_hits)}))
"""
COMPILED = {"values": [-0.5, 9.0, 1.0], "loaded": False}
LOADED = COMPILED | {"loaded": True}

FAIL_PRIVATE_IMPORTS = """
import builtins

def refuse(name, globals=None, *args, original=builtins.__import__, **kwargs):
    if name.startswith("numba.") and (globals or {}).get("__name__") == "snpsel.kernels.cache":
        raise ImportError(name)
    return original(name, globals, *args, **kwargs)

builtins.__import__ = refuse
"""


def edit_numba(pattern, replacement):
    """Code that edits Numba's cache and its caller as they are imported, so the two still agree."""
    return f"""
import re
from importlib.machinery import SourceFileLoader

def get_code(loader, name, original=SourceFileLoader.get_code):
    if name not in ("numba.core.caching", "numba.core.dispatcher"):
        return original(loader, name)
    return compile(re.sub({pattern!r}, {replacement!r}, loader.get_source(name)), name, "exec")

SourceFileLoader.get_code = get_code
"""


CHANGES = {
    "an import fails": FAIL_PRIVATE_IMPORTS,
    "an attribute is missing": edit_numba(r"self\._cache\b", "self._renamed"),
}


def run_kernel(folder, change=""):
    done = subprocess.run(
        [sys.executable, "-c", change + RUN_KERNEL],
        cwd=ROOT,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder), "NUMBA_OPT": "0"},  # Quicker.
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def suffixes(folder):
    return sorted(path.suffix for path in folder.rglob("*") if path.is_file())


def test_the_usual_cache_is_used_and_has_no_index(tmp_path):
    assert run_kernel(tmp_path) == COMPILED
    assert run_kernel(tmp_path) == LOADED
    assert suffixes(tmp_path) == [".nbc"]


@pytest.mark.parametrize("change", CHANGES)
def test_numbas_own_cache_takes_over(change, tmp_path):
    assert run_kernel(tmp_path, CHANGES[change]) == COMPILED
    assert suffixes(tmp_path) == [".nbc", ".nbi"]


def test_what_numba_saved_is_loaded_when_the_signature_for_saving_changed(tmp_path):
    change = edit_numba(r"(\bsave_overload\(.*)\)", r"\1, added=None)")
    assert run_kernel(tmp_path, change) == COMPILED
    assert suffixes(tmp_path) == [".nbc", ".nbi"]
    assert run_kernel(tmp_path, change) == LOADED

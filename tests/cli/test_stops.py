"""Signals that arrive where Python or a library would lose the exception."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import flags

# It sends the signal as LLVM first calls back into Python, with a kernel half made.
IN_THE_COMPILER = """
import signal, sys
from snpsel.cli import main

def watch(frame, event, _):
    caller = frame.f_back.f_globals.get("__name__") if frame.f_back else ""
    is_callback = frame.f_globals.get("__name__") == "llvmlite.binding.executionengine"
    if event == "call" and is_callback and caller == "llvmlite.binding.ffi":
        sys.setprofile(None)
        signal.raise_signal({number})

sys.setprofile(watch)
main()
"""
IN_A_COMMAND = """
import contextlib, ctypes, signal, time
from snpsel.cli.failures import reporting

def send(*_):
    signal.raise_signal(signal.SIGTERM)

def in_a_destructor():
    type("Doomed", (), {{"__del__": send}})()

def in_a_callback():
    ctypes.CFUNCTYPE(None)(send)()

def swallowed():
    with contextlib.suppress(BaseException):
        send()

def turned_into_an_error():
    try:
        send()
    except BaseException:
        raise ImportError from None

def with_slow_tidying_up():
    try:
        send()
    finally:
        time.sleep(0.1)
        send()
        print("tidy")

with reporting(quiet=True) as terminal:
    {body}
"""


def run(code, *words, **settings):
    command = [sys.executable, "-c", code, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **settings)


def assert_stopped(done, number):
    message = f"Error: Stopped by {number.name}. Earlier results are untouched.\n"
    assert (done.returncode, done.stderr) == (1, message)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_within_the_compiler(study, tmp_path, number):
    options = study.options("QUANT", out=tmp_path / "results" / "o", threads=1, quiet=True)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    done = run(IN_THE_COMPILER.format(number=int(number)), "scan", *flags(options), env=env)
    assert_stopped(done, number)
    assert not list((tmp_path / "results").iterdir())


@pytest.mark.parametrize(
    "body",
    [
        "in_a_destructor(); time.sleep(60)",
        "in_a_callback(); time.sleep(60)",
        "swallowed(); time.sleep(60)",
        "swallowed(); terminal.journal.before_commit()",
        "turned_into_an_error()",
    ],
)
def test_a_stop_gets_through(body):
    assert_stopped(run(IN_A_COMMAND.format(body=body)), signal.SIGTERM)


def test_tidying_up_is_not_cut_short():
    done = run(IN_A_COMMAND.format(body="with_slow_tidying_up()"))
    assert_stopped(done, signal.SIGTERM)
    assert done.stdout == "tidy\n"


def test_a_run_that_has_begun_to_replace_results_goes_on():
    done = run(IN_A_COMMAND.format(body="terminal.journal.before_commit(); send(); print('done')"))
    assert (done.returncode, done.stdout, done.stderr) == (0, "done\n", "")

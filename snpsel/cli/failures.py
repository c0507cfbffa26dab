"""How a command ends badly: one message, whatever the number of ranks, and the right status."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Iterator

from snpsel.cli.stops import Stopped, Stops
from snpsel.cli.terminal import Terminal
from snpsel.errors import InputError
from snpsel.parallel import launcher


def is_silent_rank() -> bool:
    """Whether the launcher says that a first rank will speak, where MPI has not started."""
    with contextlib.suppress(InputError):
        launch = launcher.detect()
        return bool(launch and launch.size and launch.rank)
    return False


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[Terminal]:
    """Status 2 is for bad input, and 1 for anything else."""
    terminal = Terminal(quiet)
    comm = None
    stops = Stops()
    terminal.journal.before_commit = stops.last_chance
    try:
        from snpsel.parallel.allowance import keep_freed_memory
        from snpsel.parallel.mpi import connect

        keep_freed_memory()
        comm = connect()
        terminal.quiet |= comm.rank > 0
        yield terminal
        stops.ignore()
    except (Exception, Stopped) as raised:
        stops.ignore()
        # A library may have turned the stop into an error of its own.
        error = Stopped(stops.received) if stops.received else raised
        status = 2 if isinstance(error, InputError) else 1
        together = comm is None or comm.all_failed()
        if comm and comm.is_being_aborted():
            os._exit(status)
        if comm and not together:
            terminal.error(f"On rank {comm.rank}: " + _explain(error, terminal))
            comm.abort(status)
        if not (comm.rank if comm else is_silent_rank()):
            terminal.error(_explain(error, terminal))
        sys.exit(status)
    finally:
        terminal.close()


def _explain(error: BaseException, terminal: Terminal) -> str:
    can_resume = "checkpoint" in terminal.journal.facts
    resume = " Add --resume to go on from the checkpoint." if can_resume else ""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, Stopped):
        return f"Stopped by {error}. Earlier results are untouched.{resume}"
    if isinstance(error, MemoryError):
        return f"Out of memory. Give a lower --memory, or run on a larger machine.{resume}"
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror or error}. Earlier results are untouched.{resume}"
    traceback.print_exception(error, file=sys.__stderr__)
    return "This is a fault in snpsel. Please report it, with the lines above."


@contextlib.contextmanager
def one_voice() -> Iterator[None]:
    """Only rank 0 prints help and usage errors, and the rest do not end the job before it has."""
    if not is_silent_rank():
        yield
        return
    try:
        with contextlib.redirect_stdout(None), contextlib.redirect_stderr(None):
            yield
    except SystemExit as end:
        time.sleep(1 if end.code else 0)
        raise

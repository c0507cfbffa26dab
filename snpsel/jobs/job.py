"""What every job sets up first and writes last."""

import gzip
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.kernels.jit import when_compiling
from snpsel.options.common import RunOptions, parse_size
from snpsel.output.earlier import note_earlier_runs
from snpsel.output.files import Outputs, writing
from snpsel.output.formulas import formulas_in, warn_of_formulas
from snpsel.output.lock import holding
from snpsel.output.record import log_text, record_text, run_record
from snpsel.output.tsv import DIGITS, public, write_tsv
from snpsel.parallel.allowance import MIB, allowance, peak_memory
from snpsel.parallel.comm import Communicator
from snpsel.parallel.mpi import connect
from snpsel.parallel.workers import LEAST_MEMORY, Workers

GZIP_LEVEL = 4
COMPILING = "Compiling kernels for this CPU. That happens once, and takes a few seconds."


@dataclass
class Job:
    workers: Workers
    journal: Journal
    outputs: Outputs | None  # None where nothing is written: without --out, or on ranks but 0.
    record: dict[str, Any] = field(default_factory=dict)  # Filled when the job ends.
    formulas: dict[Path, list[str]] = field(default_factory=dict)  # Cells that look like one.

    def look_for_formulas(self, suffix: str, table: pa.Table) -> None:
        if self.outputs and (cells := formulas_in(table)):
            self.formulas[self.outputs.path(suffix)] = cells

    def write_text(self, suffix: str, text: str) -> None:
        if self.outputs:
            self.outputs.write(suffix, text)

    def write_ids(self, suffix: str, ids: list[str]) -> None:
        """One to a line, for --extract. An ID that would read as several is quoted."""
        self.look_for_formulas(suffix, pa.table({"ID": pa.array(ids, pa.string())}))
        quoted = (
            '"' + name.replace('"', '""') + '"' if re.search(r'[\s,;|"]', name) else name
            for name in ids
        )
        self.write_text(suffix, "".join(f"{name}\n" for name in quoted))

    @contextmanager
    def shared_file(self, suffix: str, start: bytes, size: int) -> Iterator[BinaryIO]:
        """One file of known size, of which every rank writes its own parts."""
        draft = self.outputs.reserve(suffix, start, size) if self.outputs else None
        with writing(self.workers.comm.gather(draft)[0], "r+b") as file:
            yield file
        self.workers.comm.gather(None)  # Rank 0 must not go on before all have written.

    def write_table(self, suffix: str, table: pa.Table, digits: int | None = DIGITS) -> None:
        """In the format that the suffix names."""
        if not self.outputs:
            return
        with self.journal.timed("write"), self.outputs.open(suffix) as file:
            if suffix.endswith("parquet"):
                import pyarrow.parquet as pq

                pq.write_table(public(table), file)
                return
            self.look_for_formulas(suffix, table)
            if suffix.endswith(".gz"):
                with gzip.GzipFile("", "wb", GZIP_LEVEL, file, mtime=0) as packed:
                    write_tsv(packed, table, digits, each=self.workers.map)
            else:
                write_tsv(file, table, digits, each=self.workers.map)


@contextmanager
def running(command: str, options: RunOptions, journal: Journal, label: str = "") -> Iterator[Job]:
    """If the body ends well, its files get their final names, with a log and a run record.

    A `label` in those two names keeps them apart from an earlier run's.
    """
    comm = connect()
    comm.bytes_sent = 0
    comm.seconds_waiting = 0.0
    outputs = None if options.out is None or comm.rank else Outputs(options.out, journal.inputs)
    job = Job(_workers(options, comm), journal, outputs)
    with nullcontext() if options.out is None else holding(str(options.out), label, command, comm):
        try:
            with (
                job.workers.running(),
                when_compiling(lambda: journal.note(COMPILING)),
                journal.timed("total"),
            ):
                yield job
            _finish(job, command, options, label)
        finally:
            if outputs:
                outputs.discard()


def _finish(job: Job, command: str, options: RunOptions, label: str) -> None:
    """Fill in the run record, write it and the log, and give all files their final names."""
    workers = job.workers
    outputs = job.outputs
    if outputs:
        note_earlier_runs(outputs, command, options, label, job.journal)
        warn_of_formulas(job.formulas, job.journal)
    job.journal.before_commit()  # Before a gather, so that a rank that stops holds all back.
    job.journal.facts |= {"ranks": workers.comm.size, "per_rank": workers.comm.gather(_usage(job))}
    resolved = replace(options, threads=workers.threads, memory=f"{workers.limit // MIB}M")
    written = []
    if outputs:
        written = [*outputs.paths, outputs.path(f"{label}log"), outputs.path(f"{label}run.json")]
    job.record.update(run_record(command, resolved, job.journal, written))
    if outputs:
        outputs.write(f"{label}log", log_text(job.record, job.journal))
        outputs.write(f"{label}run.json", record_text(job.record))
        outputs.commit()


def _workers(options: RunOptions, comm: Communicator) -> Workers:
    """All ranks take the same memory, as it decides how they cut up their work."""
    allowed = allowance(comm)
    if options.memory is None:
        limit = max(allowed.memory, LEAST_MEMORY)
    else:
        limit = parse_size(options.memory)
    if limit < LEAST_MEMORY:
        raise InputError(
            f"--memory {options.memory} is too little. Give at least {LEAST_MEMORY // MIB}M."
        )
    scratch = options.scratch or (None if options.out is None else Path(options.out).parent)
    if options.scratch and not os.access(options.scratch, os.W_OK | os.X_OK):
        raise InputError(f"--scratch {options.scratch} is not a folder that can be written.")
    threads = options.threads or allowed.threads
    folder = None if scratch is None else Path(scratch)
    return Workers(comm, threads, min(comm.gather(limit)), folder)


def _usage(job: Job) -> dict[str, Any]:
    comm = job.workers.comm
    return {
        "threads": job.workers.threads,
        "busy_seconds": round(job.journal.seconds["total"] - comm.seconds_waiting, 3),
        "waiting_seconds": round(comm.seconds_waiting, 3),
        "bytes_sent": comm.bytes_sent,
        "peak_memory_bytes": peak_memory(),
    }

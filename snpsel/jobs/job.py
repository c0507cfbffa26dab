"""What every job sets up first and writes last."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import pyarrow as pa

from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.kernels.jit import when_compiling
from snpsel.options.common import RunOptions, parse_size
from snpsel.output.files import Outputs, writing
from snpsel.output.record import log_text, record_text, run_record
from snpsel.output.tsv import public, write_tsv
from snpsel.parallel.allowance import allowed_memory, allowed_threads
from snpsel.parallel.comm import Communicator
from snpsel.parallel.workers import Workers

MIB = 2**20
RESERVE = 350 * MIB  # Python, its libraries and the compiler.
LEAST_MEMORY = 400 * MIB
COMPILING = "Compiling kernels for this CPU. That happens once, and takes a few seconds."


@dataclass
class Job:
    workers: Workers
    journal: Journal
    outputs: (
        Outputs | None
    )  # None where nothing is written: without --out, or on other ranks than 0.
    record: dict[str, Any] = field(default_factory=dict)  # Filled when the job ends.

    def write_text(self, suffix: str, text: str) -> None:
        if self.outputs:
            self.outputs.write(suffix, text)

    @contextmanager
    def shared_file(self, suffix: str, start: bytes, size: int) -> Iterator[BinaryIO]:
        """One file of known size, of which every rank writes its own parts."""
        draft = self.outputs.reserve(suffix, start, size) if self.outputs else None
        with writing(self.workers.comm.gather(draft)[0], "r+b") as file:
            yield file
        self.workers.comm.gather(None)  # Rank 0 must not go on before all have written.

    def write_table(self, suffix: str, table: pa.Table, digits: int | None = 6) -> None:
        """In the format that the suffix names."""
        if not self.outputs:
            return
        with self.journal.timed("write"), self.outputs.open(suffix) as file:
            if suffix.endswith("parquet"):
                import pyarrow.parquet as pq

                pq.write_table(public(table), file)
            elif suffix.endswith(".gz"):
                with gzip.GzipFile("", "wb", 4, file, mtime=0) as packed:
                    write_tsv(packed, table, digits)
            else:
                write_tsv(file, table, digits)


@contextmanager
def running(command: str, options: RunOptions, journal: Journal) -> Iterator[Job]:
    """If the body ends well, its files get their final names, with a log and a run record."""
    comm = Communicator()
    threads = options.threads or allowed_threads(comm.ranks_on_node)
    memory = (
        allowed_memory(comm.ranks_on_node) if options.memory is None else parse_size(options.memory)
    )
    if options.memory is not None and memory < LEAST_MEMORY:
        raise InputError(
            f"--memory {options.memory} is too little. Give at least {LEAST_MEMORY // MIB}M."
        )
    outputs = None if options.out is None else Outputs(options.out, journal.inputs)
    workers = Workers(
        comm, threads, max(memory, LEAST_MEMORY) - RESERVE, outputs.folder if outputs else None
    )
    job = Job(workers, journal, outputs)
    try:
        with (
            workers.running(),
            when_compiling(lambda: journal.note(COMPILING)),
            journal.timed("total"),
        ):
            yield job
        journal.facts["ranks"] = comm.size
        resolved = replace(options, threads=threads, memory=f"{memory // MIB}M")
        written = [*outputs.paths, outputs.path("log"), outputs.path("run.json")] if outputs else []
        job.record.update(run_record(command, resolved, journal, written))
        if outputs:
            outputs.write("log", log_text(job.record, journal))
            outputs.write("run.json", record_text(job.record))
            outputs.commit()
    finally:
        if outputs:
            outputs.discard()

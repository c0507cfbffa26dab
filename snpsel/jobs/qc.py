"""snpsel qc."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.background import open_background, restricted
from snpsel.cohort.genotypes import open_genotypes
from snpsel.cohort.relatives import choose_samples
from snpsel.cohort.subsets import choose_variants
from snpsel.errors import some
from snpsel.genotypes.kinship import DUPLICATE, Pairs
from snpsel.io.samples import Samples
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.methods.sample_checks import SampleChecks, check_samples
from snpsel.options.analysis import QcOptions
from snpsel.output.tables import numbers
from snpsel.words import counted


@dataclass(frozen=True)
class QcResult:
    samples: pa.Table
    kinship: pa.Table  # A row for each pair of relatives.
    remove: pa.Table
    record: dict[str, Any]


def run(options: QcOptions, journal: Journal) -> QcResult:
    with running("qc", options, journal) as job:
        with journal.timed("read"):
            genotypes = open_genotypes(options, job.workers, journal)
            # Here those two flags mark samples for the list, and leave none out.
            subsets = replace(options, mind=1.0, king_cutoff=None)
            samples, _ = choose_samples(genotypes, subsets, journal)
            rows = choose_variants(genotypes.variants, options, journal)
            background = open_background(genotypes, options, journal)
            background = restricted(background, samples, options, journal)
        checks = check_samples(genotypes, rows, background, samples, options, journal)
        ids = genotypes.samples.take(samples)
        pairs = checks.pairs.at(checks.pairs.kinship > options.king_table_filter)
        reasons = _words(checks.reasons)
        remove = pa.table({"#FID": ids.fid, "IID": ids.iid, "REASON": reasons}).drop_null()
        result = _samples_table(ids, checks), _kinship_table(ids, pairs), remove
        for suffix, table in zip(("samples.tsv", "kin0", "remove.txt"), result, strict=True):
            job.write_table(suffix, table)
        _tell(ids, checks, len(pairs.first), len(remove), options, journal)
    return QcResult(*result, job.record)


def _words(marks: dict[str, NDArray]) -> pa.Array:
    """For each sample, those that apply, with commas."""
    codes = 2 ** np.arange(len(marks)) @ np.array(list(marks.values()))
    words = [
        ",".join(word for k, word in enumerate(marks) if code >> k & 1) or None
        for code in range(2 ** len(marks))
    ]
    return pa.array(words, pa.string()).take(codes)


def _samples_table(ids: Samples, checks: SampleChecks) -> pa.Table:
    return pa.table(
        {
            "FID": ids.fid,
            "IID": ids.iid,
            "CALL_RATE": numbers(checks.call_rate),
            "F": numbers(checks.inbreeding),
            "SEX": pa.array(checks.sex, pa.int64(), mask=checks.sex == 0),
            "SEX_FROM_X": pa.array(checks.sex_from_x, pa.int64(), mask=checks.sex_from_x == 0),
            "NOTE": _words(checks.notes),
        }
    )


def _kinship_table(ids: Samples, pairs: Pairs) -> pa.Table:
    """As PLINK 2 writes it: the later sample first, and counts as shares of NSNP."""
    return pa.table(
        {
            "#FID1": ids.fid.take(pairs.second),
            "IID1": ids.iid.take(pairs.second),
            "FID2": ids.fid.take(pairs.first),
            "IID2": ids.iid.take(pairs.first),
            "NSNP": pairs.called,
            "HETHET": pairs.both_heterozygous / pairs.called,
            "IBS0": pairs.opposite / pairs.called,
            "KINSHIP": pairs.kinship,
        }
    )


def _tell(
    ids: Samples,
    checks: SampleChecks,
    pairs: int,
    removed: int,
    options: QcOptions,
    journal: Journal,
) -> None:
    counts = {word: int(marked.sum()) for word, marked in checks.reasons.items()}
    journal.facts["qc"] = {"samples": len(ids), "pairs": pairs, "remove": removed, "by": counts}
    journal.note(f"Kinship is above {options.king_table_filter:g} in {counted(pairs, 'pair')}.")
    same = checks.pairs.at(checks.pairs.kinship > DUPLICATE)
    if len(same.first):
        named = (
            f"{ids.iid[a]} = {ids.iid[b]}" for a, b in zip(same.first, same.second, strict=True)
        )
        journal.warn(
            f"Duplicates or identical twins, {counted(len(same.first), 'pair')} in all: "
            f"{some(named, 20)}."
        )
    why = ", ".join(f"{count:,} for {word}" for word, count in counts.items() if count)
    journal.note(
        f"To leave out: {removed:,} of {counted(len(ids), 'sample')}{why and f' ({why})'}."
    )

"""The tables and the model that only a selection from summary statistics has."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.harmonising import Reason
from snpsel.cohort.matching import occurrences
from snpsel.io.formats.model import VARIANTS, Coefficients, Model
from snpsel.io.variants import SCHEMA
from snpsel.methods.scan.scores import Skip
from snpsel.methods.summaries.study import Study
from snpsel.output.tables import SKIPS, WAYS, numbers, p_columns
from snpsel.stats.tails import chi2_log_p

# By a ledger's codes.
REASONS = [each.name.lower() if each else None for each in Reason] + list(map(SKIPS.get, Skip))


def left_out(study: Study) -> dict[str, int]:
    """The number of rows by the word for their reason."""
    counts = np.bincount(study.ledger.reason, minlength=len(REASONS)).tolist()
    return {word: count for word, count in zip(REASONS, counts, strict=True) if word and count}


def scan_table(study: Study) -> pa.Table:
    """The tests that were used, as a scan of the panel's variants would show them."""
    described = study.variants.take(study.columns.rows)
    m = study.marginal
    notes = pa.array(REASONS, pa.string()).take(study.ledger.reason[study.source])
    return pa.table(
        {
            **{name: described[name] for name in SCHEMA.names},
            "A1_FREQ": study.frequency,
            "N": np.rint(study.n).astype(np.int64),
            "BETA": m * study.unit,
            "SE": np.sqrt((1 - m**2) / study.size) * study.error_unit,
            "STAT": study.z,
            **p_columns(chi2_log_p(study.z**2), "P", "NEG_LOG10_P"),
            "NOTE": notes,
        }
    )


def harmonised_table(study: Study) -> pa.Table:
    """A row for each of the files' rows."""
    ledger = study.ledger
    rows = ledger.rows
    is_absent = ledger.at < 0
    found = study.variants.select(["SNP", "A1"]).take(pa.array(ledger.at, mask=is_absent))
    z = np.where(ledger.swapped, -ledger.z, ledger.z)

    def words(codes: NDArray, names: list, mask: NDArray | None = None) -> pa.Array:
        return pa.array(names, pa.string()).take(pa.array(codes.astype(np.int8), mask=mask))

    return pa.table(
        {
            "FILE": rows.file + 1,
            "LINE": rows.tests.line,
            **{name: rows.variants[name] for name in SCHEMA.names},
            "STATUS": words(ledger.swapped + 2 * ledger.flipped, WAYS, is_absent),
            "FOUND_BY": words(ledger.by_id, ["position", "id"], is_absent),
            "FOUND_SNP": found["SNP"],
            "FOUND_A1": found["A1"],
            "Z": numbers(z),
            "NOTE": words(ledger.reason, REASONS),
        }
    )


def build_model(study: Study, trait: str, selected: list[int], beta: NDArray) -> Model:
    """The variants of --condition come first, in `beta` too. Summaries hold no intercept."""
    variants = np.array(study.conditioned + selected, int)
    columns = study.columns[variants]
    frequency = study.frequency[variants]
    sexes = study.sexes
    on_y, is_halved = np.isin(columns.rows, sexes.y), np.isin(columns.rows, sexes.halved)
    copies = np.where(on_y, 1, 2 - is_halved * sexes.is_man[study.samples].mean())
    described = [
        *study.variants.take(columns.rows).columns,
        frequency,
        copies * frequency,
        np.arange(len(variants)) < len(study.conditioned),
        occurrences(study.variants, columns.rows),
    ]
    return Model(
        family=study.family,
        trait=trait,
        trait_coding={},
        samples=round(study.n.max()),
        variants=pa.table(described, VARIANTS.names).cast(VARIANTS),
        terms=[],
        levels={},
        coefficients={"joint": Coefficients(None, [], beta, [])},
        haploid=np.flatnonzero(is_halved).tolist(),
    )

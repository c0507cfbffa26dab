"""snpsel demo: a selection and a polygenic score on the example, judged by its known answer."""

from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from snpsel.cohort.genotypes import open_genotypes
from snpsel.genotypes.columns import Columns
from snpsel.io.samples import positions
from snpsel.jobs import polygenic, select
from snpsel.journal import Journal, Message, Progress
from snpsel.options.analysis import PolygenicOptions, SelectOptions
from snpsel.parallel.workers import Workers

TAGS_R2 = 0.5  # Above it, a selected variant counts as having found a causal one.
UNRELATED_R2 = 0.1  # Below it with every causal variant, a selected one counts as unrelated.


@dataclass(frozen=True)
class DemoResult:
    prefixes: tuple[str, str]  # Of the selection, and of the polygenic model.
    models: pa.Table  # Each model's variants, and its AUC in the held-out samples.
    truth: pa.Table  # Each causal variant, with the selected one that tags it best.
    unrelated: int  # Selected variants that tag no causal one.


def run(out: str, journal: Journal) -> DemoResult:
    example = str(files("snpsel.example_data") / "example")
    study: dict[str, Any] = {"bfile": example, "pheno": f"{example}.pheno", "pheno_name": "BINARY"}
    study |= {"covar": f"{example}.covar", "holdout": 0.1}
    prefixes = f"{out}/demo", f"{out}/polygenic"
    options = SelectOptions(**study, out=prefixes[0])
    selection = select.run(options, journal)

    def unless_said(event: Message | Progress) -> None:
        if event not in journal.messages:
            journal.listener(event)

    score = polygenic.run(PolygenicOptions(**study, out=prefixes[1]), Journal(unless_said))
    few, whole = (each.record["held_out"] for each in (selection, score))
    models = pa.table(
        {
            "MODEL": ["covariates alone", "select", "polygenic"],
            "SNPS": [0, len(selection.selected), len(score.table)],
            "AUC": [few["start"]["AUC"], few["end"]["AUC"], whole["end"]["AUC"]],
        }
    )

    truth = csv.read_csv(f"{example}.truth.tsv", parse_options=csv.ParseOptions(delimiter="\t"))
    found = selection.selected["SNP"].combine_chunks()
    r2 = _r2(options, truth["SNP"].combine_chunks(), found)
    best = r2.argmax(axis=1)
    tagged = r2.max(axis=1) > TAGS_R2
    table = pa.table(
        {
            "CAUSAL": truth["SNP"],
            "EFFECT": truth["EFFECT"],
            "FOUND": found.take(pa.array(best, mask=~tagged)),
            "R2": pa.array(r2.max(axis=1), mask=~tagged),
        }
    )
    strongest_first = np.argsort(-np.abs(truth["EFFECT"].to_numpy()))
    unrelated = int((r2.max(axis=0) < UNRELATED_R2).sum())
    return DemoResult(prefixes, models, table.take(strongest_first), unrelated)


def _r2(options: SelectOptions, causal: pa.Array, found: pa.Array) -> NDArray:
    """Squared correlations over all samples between variants given by ID, (causal, found)."""
    source = open_genotypes(options, Workers(), Journal())
    rows = positions(pa.concat_arrays([causal, found]), source.variants["SNP"])
    everyone = slice(0, source.features.n)
    values = Columns.of(source.features, rows, np.arange(everyone.stop)).decoder()(everyone)
    return np.corrcoef(values)[: len(causal), len(causal) :] ** 2

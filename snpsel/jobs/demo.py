"""snpsel demo: the main job on the packaged example, judged against its known answer."""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pyarrow as pa
from pyarrow import csv

from snpsel.cohort.genotypes import open_genotypes
from snpsel.genotypes.columns import Columns
from snpsel.io.samples import positions
from snpsel.jobs import select
from snpsel.journal import Journal
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import Workers


@dataclass(frozen=True)
class DemoResult:
    selection: select.SelectResult
    truth: pa.Table  # Each causal variant, with the selected one that tags it best.
    unrelated: int  # Selected variants that tag no causal one.


def run(out: str, journal: Journal) -> DemoResult:
    example = str(files("snpsel.example_data") / "example")
    options = SelectOptions(
        bfile=example,
        pheno=f"{example}.pheno",
        pheno_name="BINARY",
        covar=f"{example}.covar",
        holdout=0.1,
        out=f"{out}/demo",
    )
    selection = select.run(options, journal)
    truth = csv.read_csv(f"{example}.truth.tsv", parse_options=csv.ParseOptions(delimiter="\t"))
    source = open_genotypes(options, Workers(), Journal())
    found = selection.selected["SNP"].combine_chunks()
    rows = positions(
        pa.concat_arrays([truth["SNP"].combine_chunks(), found]), source.variants["SNP"]
    )
    everyone = slice(0, source.features.n)
    values = Columns.of(source.features, rows, np.arange(everyone.stop)).decoder()(everyone)
    r2 = np.corrcoef(values)[: len(truth), len(truth) :] ** 2
    best, tagged = r2.argmax(axis=1), r2.max(axis=1) > 0.5
    table = pa.table(
        {
            "CAUSAL": truth["SNP"],
            "EFFECT": truth["EFFECT"],
            "FOUND": found.take(pa.array(best, mask=~tagged)),
            "R2": pa.array(r2.max(axis=1), mask=~tagged),
        }
    )
    strongest_first = np.argsort(-np.abs(truth["EFFECT"].to_numpy()))
    return DemoResult(selection, table.take(strongest_first), int((r2.max(axis=0) < 0.1).sum()))

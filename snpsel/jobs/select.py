"""snpsel select."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snpsel.cohort.cohort import Cohort
from snpsel.cohort.loading import load_cohort
from snpsel.errors import some
from snpsel.io.formats.model import Model
from snpsel.jobs.job import Job, running
from snpsel.jobs.mixed import model_for_selection
from snpsel.jobs.pca import add_components
from snpsel.jobs.scan import log_scan
from snpsel.jobs.structure import check_structure
from snpsel.journal import Journal
from snpsel.methods.select.selection import Selection, select
from snpsel.options.analysis import SelectOptions
from snpsel.output import tables
from snpsel.output.checkpoint import CheckpointFile
from snpsel.output.model import build_model
from snpsel.output.tsv import DIGITS, PRECISE_DIGITS, public
from snpsel.stats.accuracy import describe_figures

TABLE_DIGITS = {"weights": None, "selected": PRECISE_DIGITS}  # None is full precision.


@dataclass(frozen=True)
class SelectResult:
    selected: pa.Table
    weights: pa.Table
    proxies: pa.Table
    path: pa.Table
    trace: pa.Table
    scan: pa.Table
    model: object  # To be given to predict. What is inside is private.
    record: dict[str, Any]


def run(options: SelectOptions, journal: Journal) -> SelectResult:
    with running("select", options, journal) as job:
        checkpoints = CheckpointFile(
            job.outputs, options.deciding(), options.resume, job.workers.comm, journal
        )
        with journal.timed("read"):
            cohort = load_cohort(options, job.workers, journal)
        cohort, components = add_components(cohort, options, job)
        fit_mixed = partial(model_for_selection, options=options, job=job, checkpoints=checkpoints)
        selection = select(cohort, options, checkpoints, fit_mixed, journal)
        variants = cohort.variants
        log_scan(selection.marginal, variants, journal)
        check_structure(cohort, options, journal)
        model = build_model(cohort, selection, components)
        results = {
            "selected": tables.selected_table(variants, selection),
            "weights": tables.weights_table(model),
            "proxies": tables.proxies_table(variants, selection),
            "path": tables.path_table(variants, selection),
            "trace": tables.trace_table(selection.trace),
            "scan": tables.scan_table(variants, selection.marginal),
        }
        for name, table in results.items():
            job.write_table(f"{name}.tsv", table, TABLE_DIGITS.get(name, DIGITS))
        job.write_table("regions.tsv", tables.regions_table(variants, selection))
        job.write_text("model.json", model.to_json())
        _warn_of_repeated_ids(model, variants, journal)
        journal.facts["selected"] = len(selection.selected)
        journal.note(f"Variants selected: {len(selection.selected):,}.")
        if selection.figures[0]:
            _report_holdout(job, cohort, selection)
        elif job.outputs:
            job.outputs.outdate("holdout.txt")
    checkpoints.remove()
    shown = {name: public(table) for name, table in results.items()}
    return SelectResult(**shown, model=model, record=job.record)


def _report_holdout(job: Job, cohort: Cohort, selection: Selection) -> None:
    ids = pa.table({"#FID": cohort.samples.fid, "IID": cohort.samples.iid})
    job.write_table("holdout.txt", ids.take(selection.held_out))
    figures = selection.figures
    job.journal.facts["held_out"] = {"start": figures[0], "end": figures[-1]}
    job.journal.note(f"On the held-out samples: {describe_figures(figures[-1])}.")


def _warn_of_repeated_ids(model: Model, variants: pa.Table, journal: Journal) -> None:
    ids = pa.array([variant.id for variant in model.variants], pa.string())
    counts = pc.value_counts(variants["SNP"].filter(pc.is_in(variants["SNP"], ids))).to_pylist()
    if repeated := [row["values"] for row in counts if row["counts"] > 1]:
        journal.warn(
            f"Several variants are called {some(repeated)}, so plink2 --score cannot use the "
            "weights file. snpsel predict can: it goes by position and alleles."
        )

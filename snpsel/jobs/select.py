"""snpsel select."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snpsel.cohort.loading import load_cohort
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.model import Model
from snpsel.io.variants import names_of
from snpsel.jobs.holdout import report_holdout
from snpsel.jobs.job import Job, running
from snpsel.jobs.mixed import model_for_selection
from snpsel.jobs.pca import add_components
from snpsel.jobs.scan import log_scan
from snpsel.jobs.structure import EVIDENT, check_structure
from snpsel.journal import Journal
from snpsel.methods.holdout import held_out_accuracy
from snpsel.methods.select import from_summaries
from snpsel.methods.select.selection import Selection, select
from snpsel.methods.select.unexplained import unexplained_share
from snpsel.methods.summaries.study import load_study
from snpsel.options.analysis import SelectOptions
from snpsel.output import summaries, tables
from snpsel.output.checkpoint import CheckpointFile
from snpsel.output.model import build_model, warn_of_repeated_ids
from snpsel.output.tsv import DIGITS, PRECISE_DIGITS, public
from snpsel.words import counted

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
    harmonised: pa.Table | None = None  # What became of each row of summary statistics.


def run(options: SelectOptions, journal: Journal) -> SelectResult:
    with running("select", options, journal) as job:
        checkpoints = CheckpointFile(
            job.outputs, options.deciding(), options.resume, job.workers.comm, journal
        )
        selecting = _from_summaries if options.sumstats else _from_genotypes
        results, model = selecting(options, job, checkpoints)
    checkpoints.remove()
    shown = {name: public(table) for name, table in results.items() if name != "regions"}
    return SelectResult(**shown, model=model, record=job.record)


def _from_genotypes(
    options: SelectOptions, job: Job, checkpoints: CheckpointFile
) -> tuple[dict[str, pa.Table], Model]:
    journal = job.journal
    with journal.timed("read"):
        cohort = load_cohort(options, job.workers, journal)
    cohort, components = add_components(cohort, options, job)
    fit_mixed = partial(model_for_selection, options=options, job=job, checkpoints=checkpoints)
    selection = select(cohort, options, checkpoints, fit_mixed, journal)
    variants = cohort.variants
    log_scan(selection.marginal, variants, journal)
    check_structure(cohort, options, journal)
    trait, signals = selection.trait, selection.signals
    columns = selection.marginal.scan.columns[signals.tested[signals.selected]]
    parameters = {"joint": selection.joint.parameters, "comblr": selection.comblr}
    model = build_model(cohort, trait, columns, parameters, components)
    results = tables.selection_tables(
        tables.scan_table(variants, selection.marginal), signals, model
    )
    _write(job, results, model, variants)
    _tell_of_unexplained(selection, columns, options.seed, journal)
    accuracy = None
    if held_out := selection.held_out:
        accuracy = held_out_accuracy(trait, held_out, columns, parameters["joint"])
        # The path's own metrics, so that the record and path.tsv agree to the last digit.
        accuracy = accuracy._replace(covariates=signals.metrics[0], model=signals.metrics[-1])
    report_holdout(job, cohort, held_out, accuracy)
    return results, model


def _from_summaries(
    options: SelectOptions, job: Job, checkpoints: CheckpointFile
) -> tuple[dict[str, pa.Table], Model]:
    journal = job.journal
    with journal.timed("read"):
        study = load_study(options, job.workers, journal)
    signals, conditioned_beta = from_summaries.select(study, options, checkpoints, journal)
    rows = study.ledger.rows
    trait = rows.paths[0].name.partition(".")[0]
    left_out = summaries.left_out(study)
    used = len(study.ledger.kept)
    journal.facts["sumstats"] |= {
        "trait": trait,
        "family": study.family,
        "rows": len(rows.file),
        "used": used,
        "left_out": left_out,
        "n": [round(study.n.min()), round(study.n.max())],
        "panel": len(study.samples),
        "in_sample": study.in_sample,
        "conditioned": list(names_of(study.variants, study.columns.rows[study.conditioned])),
    }
    reasons = ", ".join(f"{count:,} {word}" for word, count in left_out.items())
    journal.note(
        f"Summary statistics ({study.family}): {used:,} of {counted(len(rows.file), 'row')} used"
        + (f"; left out: {reasons}." if reasons else ".")
    )
    beta = np.append(conditioned_beta, signals.beta)
    model = summaries.build_model(study, trait, signals.selected, beta)
    results = tables.selection_tables(summaries.scan_table(study), signals, model)
    results["harmonised"] = summaries.harmonised_table(study)
    _write(job, results, model, study.variants)
    return results, model


def _write(job: Job, results: dict[str, pa.Table], model: Model, variants: pa.Table) -> None:
    for name, table in results.items():
        job.write_table(f"{name}.tsv", table, TABLE_DIGITS.get(name, DIGITS))
    job.write_text("model.json", model.to_json())
    warn_of_repeated_ids(model, variants, job.journal)
    job.journal.facts["selected"] = count = len(results["selected"])
    job.journal.note(f"Variants selected: {count:,}.")


def _tell_of_unexplained(
    selection: Selection, columns: Columns, seed: int, journal: Journal
) -> None:
    """For the traits that polygenic takes. The journal must already have the structure test."""
    trait = selection.trait
    if not (trait.is_binary or trait.family.quadratic):
        return
    structure = journal.facts["structure"][trait.name]
    is_structured = (
        bool(structure) and structure["ratio"] > 1 + EVIDENT * structure["standard_error"]
    )
    parameters = selection.joint.parameters
    share, is_much = unexplained_share(
        selection.marginal.scan, trait, columns, parameters, is_structured, seed
    )
    journal.facts["unexplained"] = {"share": share, "is_much": is_much}
    if is_much:
        journal.note(
            f"This model leaves much of {trait.name} unexplained that the genotypes bear on: "
            f"variants too weak to select hold very roughly {share:.0%} of its variance. To "
            "predict it, use snpsel polygenic."
        )

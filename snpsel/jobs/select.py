"""snpsel select."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from snpsel.cohort.loading import load_cohort
from snpsel.jobs.holdout import report_holdout
from snpsel.jobs.job import running
from snpsel.jobs.mixed import model_for_selection
from snpsel.jobs.pca import add_components
from snpsel.jobs.scan import log_scan
from snpsel.jobs.structure import EVIDENT, check_structure
from snpsel.journal import Journal
from snpsel.methods.holdout import held_out_accuracy
from snpsel.methods.select.selection import Selection, select
from snpsel.methods.select.unexplained import unexplained_share
from snpsel.options.analysis import SelectOptions
from snpsel.output import tables
from snpsel.output.checkpoint import CheckpointFile
from snpsel.output.model import build_model, warn_of_repeated_ids
from snpsel.output.tsv import DIGITS, PRECISE_DIGITS, public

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
        trait = selection.trait
        columns = selection.columns[selection.selected]
        parameters = {"joint": selection.joint.parameters, "comblr": selection.comblr}
        model = build_model(cohort, trait, columns, parameters, components)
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
        warn_of_repeated_ids(model, variants, journal)
        journal.facts["selected"] = len(selection.selected)
        journal.note(f"Variants selected: {len(selection.selected):,}.")
        _tell_of_unexplained(selection, options.seed, journal)
        accuracy = None
        if held_out := selection.held_out:
            accuracy = held_out_accuracy(trait, held_out, columns, parameters["joint"])
            # The path's own metrics, so that the record and path.tsv agree to the last digit.
            accuracy = accuracy._replace(
                covariates=selection.metrics[0], model=selection.metrics[-1]
            )
        report_holdout(job, cohort, held_out, accuracy)
    checkpoints.remove()
    shown = {name: public(table) for name, table in results.items()}
    return SelectResult(**shown, model=model, record=job.record)


def _tell_of_unexplained(selection: Selection, seed: int, journal: Journal) -> None:
    """For the traits that polygenic takes. The journal must already have the structure test."""
    trait = selection.trait
    if not (trait.is_binary or trait.family.quadratic):
        return
    structure = journal.facts["structure"][trait.name]
    is_structured = (
        bool(structure) and structure["ratio"] > 1 + EVIDENT * structure["standard_error"]
    )
    columns = selection.columns[selection.selected]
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

"""snpsel select."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.cohort import BYTES_A_RESULT, Trait
from snpsel.cohort.genes import Genes, load_genes
from snpsel.cohort.loading import load_cohort
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.model import Model
from snpsel.io.formats.null import StoredNull
from snpsel.io.variants import names_of
from snpsel.jobs.holdout import HOLDOUT_FILES, Split, report_holdout
from snpsel.jobs.job import Job, running
from snpsel.jobs.mixed import model_for_selection
from snpsel.jobs.pca import add_components
from snpsel.jobs.scan import labels_of, log_scan
from snpsel.jobs.structure import EVIDENT, check_structure
from snpsel.journal import Journal
from snpsel.methods.holdout import held_out_accuracy
from snpsel.methods.scan.scores import check_separation
from snpsel.methods.select import from_summaries
from snpsel.methods.select.selection import Selection, select
from snpsel.methods.select.unexplained import unexplained_share
from snpsel.methods.summaries.study import load_study
from snpsel.options.analysis import SelectOptions
from snpsel.output import summaries, tables
from snpsel.output.checkpoint import CheckpointFile
from snpsel.output.loci import in_samples, loci_table
from snpsel.output.model import build_model, warn_of_repeated_ids
from snpsel.output.tsv import DIGITS, PRECISE_DIGITS, public
from snpsel.words import counted

FOR_REPORT = ("regions", "genes")  # Tables that the API leaves out.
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
    loci: pa.Table | None = None
    traits: dict[str, "SelectResult"] = field(default_factory=dict)  # Each one's own result.


class _Found(NamedTuple):
    """One trait's."""

    tables: dict[str, pa.Table]
    model: Model
    loci: pa.Table


def run(options: SelectOptions, journal: Journal) -> SelectResult:
    checkpoints: list[CheckpointFile] = []
    with running("select", options, journal) as job:

        def checkpoint(label: str = "") -> CheckpointFile:
            given = job.outputs, options.deciding(), options.resume, job.workers.comm, journal
            checkpoints.append(CheckpointFile(*given, label=label))
            return checkpoints[-1]

        if options.sumstats:
            found = [_from_summaries(options, job, checkpoint())]
        else:
            found = _from_genotypes(options, job, checkpoint)
        loci = pa.concat_tables(each.loci for each in found)
        job.write_table("loci.tsv", loci)
        journal.facts["selected"] = len(loci)
    for each in checkpoints:
        each.remove()

    def result(own: _Found) -> SelectResult:
        shown = {name: public(t) for name, t in own.tables.items() if name not in FOR_REPORT}
        return SelectResult(**shown, model=own.model, record=job.record, loci=public(own.loci))

    by_trait = {each.model.trait: result(each) for each in found}
    return replace(result(found[0]), loci=public(loci), traits=by_trait)


def _from_genotypes(
    options: SelectOptions, job: Job, checkpoint: Callable[[str], CheckpointFile]
) -> list[_Found]:
    """Each trait is selected as it would be alone."""
    journal = job.journal
    with journal.timed("read"):
        cohort = load_cohort(options, job.workers, journal)
        genes = load_genes(options.genes, cohort.variants, journal)
    labels = labels_of(cohort.asked)
    files = {trait.name: checkpoint(labels[trait.name]) for trait in cohort.traits}
    tables_of_others = BYTES_A_RESULT * (len(cohort.traits) - 1) * len(cohort.rows)
    job.workers.reserve(tables_of_others, "these traits")
    cohort, components = add_components(cohort, options, job)

    def check(trait: Trait) -> None:
        options.check_suits(trait.family.name)
        if len(labels) > 1:
            check_separation(trait)

    split = Split(cohort, options, check, journal)
    nulls: list[StoredNull] = []
    found = []
    for trait in split.cohort.traits:
        label, own = labels[trait.name], replace(cohort, traits=[trait])
        checkpoints, held_out = files[trait.name], split.held_out[trait.name]
        fit_mixed = partial(
            model_for_selection, options=options, job=job, checkpoints=checkpoints, nulls=nulls
        )
        with job.workers.lending():
            selection = select(own, held_out, options, checkpoints, fit_mixed, journal)
        log_scan(selection.marginal, cohort.variants, journal)
        check_structure(
            replace(own, traits=[t for t in cohort.traits if t.name == trait.name]),
            options,
            journal,
        )
        trait, signals = selection.trait, selection.signals
        columns = selection.marginal.scan.columns[signals.tested[signals.selected]]
        parameters = {"joint": selection.joint.parameters, "comblr": selection.comblr}
        model = build_model(cohort, trait, columns, parameters, components)
        scan = tables.scan_table(cohort.variants, selection.marginal)
        journal.facts["scan"][trait.name]["strongest"] = tables.strongest(scan)
        of_samples = in_samples(trait, columns, signals.beta, columns.summary.sd, cohort.sexes)
        results = tables.selection_tables(scan, signals, model)
        found.append(_written(job, results, model, of_samples, cohort.variants, genes, label))
        _tell_of_unexplained(selection, columns, options.seed, journal)
        accuracy = None
        if held_out:
            accuracy = held_out_accuracy(
                trait, held_out, columns, parameters["joint"], split.families
            )
            # The path's own metrics, so that the record and path.tsv agree to the last digit.
            accuracy = accuracy._replace(covariates=signals.metrics[0], model=signals.metrics[-1])
        report_holdout(job, cohort, held_out, accuracy, label)
    for name in labels.keys() - {each.model.trait for each in found} if job.outputs else ():
        assert job.outputs
        for suffix in (
            *(f"{table}.tsv" for table in found[0].tables),
            "model.json",
            *HOLDOUT_FILES,
        ):
            job.outputs.outdate(labels[name] + suffix)
    return found


def _from_summaries(options: SelectOptions, job: Job, checkpoints: CheckpointFile) -> _Found:
    journal = job.journal
    with journal.timed("read"):
        study = load_study(options, job.workers, journal)
        genes = load_genes(options.genes, study.variants, journal)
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
    held = study.variants.take(study.columns.rows[study.conditioned])
    journal.facts["conditioned_variants"] = held.select(["SNP", "CHR", "BP"]).to_pylist()
    of_samples = np.full((3, len(signals.beta)), np.nan)
    if study.family == "linear":
        chi2 = np.square(signals.beta / signals.se)
        of_samples[2] = chi2 / (chi2 + study.n[signals.selected])
    return _written(job, results, model, of_samples, study.variants, genes)


def _written(
    job: Job,
    results: dict[str, pa.Table],
    model: Model,
    of_samples: NDArray,
    variants: pa.Table,
    genes: Genes | None,
    label: str = "",
) -> _Found:
    """Write one trait's files. `of_samples` is for `loci_table`."""
    selected, proxies = results["selected"], results["proxies"]
    if genes:
        results["genes"] = genes.within(results["regions"])
    elif job.outputs:
        job.outputs.outdate(f"{label}genes.tsv")
    for name, table in results.items():
        job.write_table(f"{label}{name}.tsv", table, TABLE_DIGITS.get(name, DIGITS))
    job.write_text(f"{label}model.json", model.to_json())
    warn_of_repeated_ids(model, variants, job.journal)
    job.journal.note(f"Variants selected{f' for {model.trait}' * bool(label)}: {len(selected):,}.")
    sets = [proxies.filter(pc.equal(proxies["STEP"], step)) for step in selected["STEP"]]
    loci = loci_table(model.trait, model.family, selected, sets, of_samples, genes)
    return _Found(results, model, loci)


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
    facts = journal.facts["scan"][trait.name]["unexplained"] = {"share": share, "is_much": is_much}
    journal.facts.setdefault("unexplained", facts)
    if is_much:
        journal.note(
            f"This model leaves much of {trait.name} unexplained that the genotypes bear on: "
            f"variants too weak to select hold very roughly {share:.0%} of its variance. To "
            "predict it, use snpsel polygenic."
        )

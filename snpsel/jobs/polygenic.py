"""snpsel polygenic."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import pyarrow as pa

from snpsel.cohort.cohort import BYTES_A_RESULT, Trait, each_usable
from snpsel.cohort.loading import load_cohort
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.model import Model
from snpsel.jobs.holdout import HOLDOUT_FILES, Split, report_holdout
from snpsel.jobs.job import Job, running
from snpsel.jobs.pca import add_components
from snpsel.jobs.scan import labels_of
from snpsel.journal import Journal
from snpsel.methods.holdout import held_out_accuracy
from snpsel.methods.polygenic.fit import Polygenic, fit_polygenic
from snpsel.methods.polygenic.progress import Progress
from snpsel.methods.scan.scores import Scan, Skip, check_separation, scan
from snpsel.methods.scan.untested import why_untested
from snpsel.options.analysis import PolygenicOptions
from snpsel.output.checkpoint import CheckpointFile
from snpsel.output.model import build_model, warn_of_repeated_ids
from snpsel.output.tables import count_skips, weights_table
from snpsel.stats.krylov import NotConverged
from snpsel.stats.parameters import Parameters
from snpsel.words import counted, roughly, with_error

FILES = ("model.json", "weights.tsv", *HOLDOUT_FILES)
LITTLE_H2 = 0.02


@dataclass(frozen=True)
class PolygenicResult:
    """Dictionaries are by trait. The properties are the first trait's."""

    tables: dict[str, pa.Table]  # The weights.
    models: dict[str, object]  # To be given to predict. What is inside is private.
    h2: dict[str, float]
    record: dict[str, Any]

    @property
    def table(self) -> pa.Table:
        return next(iter(self.tables.values()))

    @property
    def weights(self) -> pa.Table:
        """As `select` calls its own."""
        return self.table

    @property
    def model(self) -> object:
        return next(iter(self.models.values()))


def run(options: PolygenicOptions, journal: Journal) -> PolygenicResult:
    models: dict[str, Model] = {}
    with running("polygenic", options, journal) as job:
        checkpoints = CheckpointFile(
            job.outputs, options.deciding(), options.resume, job.workers.comm, journal, "polygenic"
        )
        with journal.timed("read"):
            cohort = load_cohort(options, job.workers, journal)
        results = BYTES_A_RESULT * (len(cohort.traits) - 1) * len(cohort.rows)
        job.workers.reserve(results, "these traits")
        cohort, components = add_components(cohort, options, job)
        split = Split(cohort, options, _check, journal)
        cohort = split.cohort
        with journal.timed("scan"):
            scans = _with_variants(scan(cohort, options, journal), journal)
        progress = Progress(checkpoints, scans)
        labels = labels_of(cohort.asked)
        for scanned in scans:
            trait = scanned.trait
            label = labels.pop(trait.name)
            columns = scanned.columns[scanned.skipped == Skip.NONE]
            with journal.timed("fit"):
                found = _fit(trait, columns, options, progress, journal)
            _describe(found, scanned, options.prior, journal)
            joint = Parameters.of(trait.family, found.parameters)
            parameters = {"joint": joint}
            model = models[trait.name] = build_model(cohort, trait, columns, parameters, components)
            job.write_table(f"{label}weights.tsv", weights_table(model), digits=None)
            job.write_text(f"{label}model.json", model.to_json())
            warn_of_repeated_ids(model, cohort.variants, journal)
            unseen = split.held_out[trait.name]
            accuracy = (
                held_out_accuracy(trait, unseen, columns, joint, split.families) if unseen else None
            )
            report_holdout(job, cohort, unseen, accuracy, label)
        _outdate(job, list(labels.values()))
    checkpoints.remove()
    return PolygenicResult(
        tables={name: weights_table(model) for name, model in models.items()},
        models=dict(models),
        h2={name: journal.facts["polygenic"][name]["h2"] for name in models},
        record=job.record,
    )


def _check(trait: Trait) -> None:
    if not (trait.is_binary or trait.family.quadratic):
        raise InputError(
            f"polygenic takes a logistic or linear trait, not {trait.family.name}. Give "
            "--family linear, or for times to an event the events as a logistic trait."
        )
    check_separation(trait)


def _with_variants(scans: list[Scan], journal: Journal) -> list[Scan]:
    """Those in which some variant passes the filters."""

    def checked(scanned: Scan) -> Trait:
        if scanned.skipped.all():
            raise InputError(
                f"No variant can be used for {scanned.trait.name}: {why_untested(scanned.skipped)}."
            )
        return scanned.trait

    by_name = {scanned.trait.name: scanned for scanned in scans}
    return [by_name[trait.name] for trait in each_usable(checked, by_name, journal)]


def _fit(
    trait: Trait, columns: Columns, options: PolygenicOptions, progress: Progress, journal: Journal
) -> Polygenic:
    earlier = progress.of(trait.name)
    if isinstance(earlier, Polygenic):
        return earlier
    try:
        found = fit_polygenic(
            trait,
            columns,
            options.prior,
            options.seed,
            earlier,
            lambda posterior: progress.save(trait.name, posterior),
            journal,
        )
    except NotConverged:
        raise InputError(
            f"The fit of {trait.name} did not converge. Look for copies of samples, and leave them "
            "out with --remove."
        ) from None
    progress.save(trait.name, found)
    return found


def _describe(found: Polygenic, scanned: Scan, prior: str, journal: Journal) -> None:
    trait = scanned.trait
    used, unused = count_skips(scanned.skipped)
    journal.facts.setdefault("polygenic", {})[trait.name] = {
        "variants": used,
        "not_used": unused,
        "h2": found.h2,
        "h2_se": found.h2_se,
        "effective_variants": found.effective_variants,
        "passes": found.passes,
        "monte_carlo_share": found.error,
        "settled": found.is_settled,
    }
    reasons = ", ".join(f"{count:,} {word}" for word, count in unused.items())
    scale = " (on the scale of 0 and 1)" if trait.is_binary else ""
    journal.note(
        f"Polygenic model of {trait.name}: h2 {found.h2:.3f}{scale}{with_error(found.h2_se)}, "
        f"from {counted(used, 'variant')}{f'; not used: {reasons}' if reasons else ''}."
    )
    if found.h2 < LITTLE_H2:
        journal.note(
            f"The variants explain next to nothing of {trait.name}, so neither will its score."
        )
    if prior == "normal":
        return
    if found.h2 >= LITTLE_H2:
        journal.note(
            f"{trait.name} is as polygenic as a trait with about "
            f"{roughly(found.effective_variants)} causal variants of normal effects."
        )
    chains = f"after {found.passes} passes: chance makes {found.error:.1%} of the score's variance"
    if found.is_settled:
        journal.note(f"The chains of {trait.name} have settled, {chains}.")
    else:
        journal.warn(
            f"The chains of {trait.name} have not settled {chains}, so it predicts less well than "
            "it could. Compare it with --prior normal, on a --holdout."
        )


def _outdate(job: Job, labels: list[str]) -> None:
    """The files of traits that were left out."""
    if job.outputs:
        for label, suffix in product(labels, FILES):
            job.outputs.outdate(label + suffix)

"""snpsel pca, and the --pcs of other commands."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.background import Background, open_background, restricted
from snpsel.cohort.cohort import Cohort, with_components
from snpsel.cohort.genotypes import open_genotypes
from snpsel.cohort.relatives import choose_samples
from snpsel.errors import InputError
from snpsel.io.formats.loadings import SUFFIX as LOADINGS_SUFFIX
from snpsel.io.formats.loadings import Loadings, read_loadings
from snpsel.io.formats.model import ModelComponents
from snpsel.jobs.job import Job, running
from snpsel.journal import Journal
from snpsel.methods.relatedness.pca import Pca, find_components
from snpsel.methods.relatedness.projection import project
from snpsel.options.analysis import ComponentOptions, PcaOptions
from snpsel.output.tables import eigenvec_table
from snpsel.output.tsv import DIGITS, PRECISE_DIGITS
from snpsel.words import counted


@dataclass(frozen=True)
class PcaResult:
    eigenvec: pa.Table
    eigenval: list[float]  # Empty for a projection.
    loadings: pa.Table
    record: dict[str, Any]


def run(options: PcaOptions, journal: Journal) -> PcaResult:
    with running("pca", options, journal) as job:
        with journal.timed("read"):
            given = None if options.project is None else _read(options, job)
            genotypes = open_genotypes(options, job.workers, journal)
            samples, _ = choose_samples(genotypes, options, journal)
            background = open_background(genotypes, options, journal)
            background = restricted(background, samples, options, journal)
        found = _components(given, background, samples, options, job)
    table = eigenvec_table(genotypes.samples, samples, found.scores)
    return PcaResult(table, found.eigenvalues.tolist(), found.loadings.table, job.record)


def add_components(
    cohort: Cohort, options: ComponentOptions, job: Job
) -> tuple[Cohort, ModelComponents | None]:
    """The cohort with the components of --pcs as covariates, and what a model must keep of them."""
    if not options.pcs:
        return cohort, None
    given = None if options.project is None else _read(options, job)
    found = _components(given, cohort.background, cohort.subset, options, job)
    cohort, names = with_components(cohort, found.scores, job.journal)
    is_used = any(term.name in names for trait in cohort.traits for term in trait.covariates.terms)
    return cohort, ModelComponents(names, found.loadings) if is_used else None


def _components(
    given: Loadings | None,
    background: Background,
    samples: NDArray,
    options: PcaOptions | ComponentOptions,
    job: Job,
) -> Pca:
    """Projected with the given loadings, which leaves them without eigenvalues; or else found."""
    if given is None:
        return _find(background, samples, options, job)
    with job.journal.timed("components"):
        scores = project(given, background, samples, job.journal)
    _write_scores(scores, background, samples, job)
    return Pca(scores=scores, eigenvalues=np.empty(0), loadings=given)


def _read(options: PcaOptions | ComponentOptions, job: Job) -> Loadings:
    """The loadings of --project: of all their components, or the first --pcs."""
    path = job.journal.read(Path(str(options.project)))
    loadings = read_loadings(path)
    if (options.pcs or 0) > (count := len(loadings.names)):
        raise InputError(
            f"--pcs {options.pcs} is too many: {path} has {counted(count, 'component')}."
        )
    if job.outputs and job.outputs.path(LOADINGS_SUFFIX).resolve() == path.resolve():
        job.journal.warn(
            f"{job.outputs.path('eigenvec')} now gets the projected samples, in place of those "
            "that the loadings come from. To keep both, give each run its own --out."
        )
    return replace(loadings, weights=loadings.weights[:, : options.pcs])


def _find(
    background: Background, samples: NDArray, options: PcaOptions | ComponentOptions, job: Job
) -> Pca:
    """Find the components, and write their three files."""
    journal = job.journal
    assert options.pcs
    with journal.timed("components"):
        found = find_components(background, samples, options.pcs, options.seed, journal)
    values = found.eigenvalues.tolist()
    markers = len(found.loadings.mean)
    _write_scores(found.scores, background, samples, job)
    job.write_text("eigenval", "".join(f"{value:.{DIGITS}g}\n" for value in values))
    job.write_table(LOADINGS_SUFFIX, found.loadings.table, digits=None)
    journal.facts["components"] |= {"variants": markers, "eigenvalues": values}
    journal.facts["components"]["shares"] = (found.eigenvalues / found.variance).tolist()
    journal.note(
        f"Components: {len(values)}, of {len(samples):,} samples at {markers:,} common variants in "
        "weak LD."
    )
    return found


def _write_scores(scores: NDArray, background: Background, samples: NDArray, job: Job) -> None:
    table = eigenvec_table(background.cohort_samples, samples, scores)
    job.write_table("eigenvec", table, PRECISE_DIGITS)
    job.journal.facts["components"] = {"count": len(scores), "samples": len(samples)}

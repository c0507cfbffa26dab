"""The mixed model's files: --null, OUT.null.npz, and a selection's copy beside its checkpoint."""

from collections.abc import Iterator
from pathlib import Path

from snpsel.cohort.cohort import Cohort
from snpsel.io.formats.null import SUFFIX, StoredNull, write_nulls
from snpsel.jobs.job import Job
from snpsel.methods.mixed.model import MixedModel, mixed_models
from snpsel.options.analysis import AssociationOptions
from snpsel.output.checkpoint import NULL_SUFFIX, CheckpointFile


def each_model(
    cohort: Cohort, options: AssociationOptions, job: Job, earlier: Path | None = None
) -> Iterator[MixedModel]:
    """One for each trait. After the last, they are written, unless they came from --null."""
    given = None if options.null is None else Path(options.null)
    nulls = []
    for model in mixed_models(cohort, given or earlier, options.seed, job.journal):
        nulls.append(model.stored)
        yield model
    if not given:
        _write(nulls, SUFFIX, job)


def model_for_selection(
    cohort: Cohort, options: AssociationOptions, job: Job, checkpoints: CheckpointFile
) -> MixedModel:
    """The fit is kept with the checkpoint, so that --resume need not repeat it."""
    (model,) = each_model(cohort, options, job, checkpoints.null)
    if job.outputs and not (options.null or checkpoints.null):
        _write([model.stored], NULL_SUFFIX, job)
        job.outputs.commit(NULL_SUFFIX)
    return model


def _write(nulls: list[StoredNull], suffix: str, job: Job) -> None:
    if job.outputs:
        with job.outputs.open(suffix) as file:
            write_nulls(file, nulls)

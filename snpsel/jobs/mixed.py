"""The mixed model's files: --null, OUT.null.npz, and a selection's copy beside its checkpoint."""

from collections.abc import Iterator
from pathlib import Path

from snpsel.cohort.cohort import Cohort
from snpsel.errors import InputError
from snpsel.io.formats.null import SUFFIX, StoredNull, write_nulls
from snpsel.jobs.job import Job
from snpsel.methods.mixed.model import Earlier, MixedModel, mixed_models
from snpsel.options.analysis import AssociationOptions, ScanOptions
from snpsel.output.checkpoint import FOR_RESUME, CheckpointFile

FOR_NULL = "Fit it again without --null, or give the options of the run that wrote it."


def each_model(
    cohort: Cohort,
    options: AssociationOptions,
    job: Job,
    resumed: Path | None = None,
    nulls: list[StoredNull] | None = None,
) -> Iterator[MixedModel]:
    """One for each trait. After the last, they are written, unless they came from --null.

    They are added to `nulls`, which has those of earlier traits.
    """
    earlier = Earlier(resumed, FOR_RESUME) if resumed else None
    if options.null is not None:
        earlier = Earlier(Path(options.null), FOR_NULL)
    prior = options.prior if isinstance(options, ScanOptions) else "normal"
    nulls = [] if nulls is None else nulls
    for model in mixed_models(cohort, earlier, prior, options.seed, job.journal):
        nulls.append(model.stored)
        yield model
    if options.null is None:
        _write(nulls, SUFFIX, job)


def model_for_selection(
    cohort: Cohort,
    options: AssociationOptions,
    job: Job,
    checkpoints: CheckpointFile,
    nulls: list[StoredNull],
) -> MixedModel:
    """The fit is kept with the checkpoint, so that --resume need not repeat it."""
    (model,) = each_model(cohort, options, job, checkpoints.null, nulls)
    if options.null is not None and not model.can_solve:
        raise InputError(
            f"select needs the variants that {options.null} was fitted to. Give the "
            "--grm-bfile and --grm-extract of that run, or its genotypes as --grm-bfile."
        )
    if not model.can_solve:
        raise InputError(
            f"{checkpoints.path} was made with relatedness from other variants. {FOR_RESUME}"
        )
    if job.outputs and not (options.null or checkpoints.null):
        _write([model.stored], checkpoints.null_suffix, job)
        job.outputs.commit(checkpoints.null_suffix)
    return model


def _write(nulls: list[StoredNull], suffix: str, job: Job) -> None:
    if job.outputs:
        with job.outputs.open(suffix) as file:
            write_nulls(file, nulls)

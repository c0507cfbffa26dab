"""What select and polygenic write of their held-out samples."""

import pyarrow as pa

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.jobs.job import Job
from snpsel.methods.holdout import Accuracy
from snpsel.stats.accuracy import describe_metrics


def report_holdout(
    job: Job, cohort: Cohort, held_out: Trait | None, accuracy: Accuracy | None, label: str = ""
) -> None:
    """`label` is the trait's part of the file's name, if there are several."""
    if not (held_out and accuracy):
        if job.outputs:
            job.outputs.outdate(f"{label}holdout.txt")
        return
    ids = pa.table({"#FID": cohort.samples.fid, "IID": cohort.samples.iid})
    job.write_table(f"{label}holdout.txt", ids.take(held_out.samples))
    facts = job.journal.facts
    facts.setdefault("accuracy", {})[held_out.name] = accuracy._asdict()
    if not label:
        facts["held_out"] = {"start": accuracy.covariates, "end": accuracy.model}
    of = f" of {held_out.name}" if label else ""
    job.journal.note(f"On the held-out samples{of}: {describe_metrics(accuracy.model)}.")

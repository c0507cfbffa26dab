"""snpsel predict."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from snpsel.cohort.target import load_target
from snpsel.io.formats.model import Model, read_model
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.methods.predict import predict
from snpsel.options.analysis import PredictOptions
from snpsel.output.tables import accuracy_table, matches_table, scores_table
from snpsel.output.tsv import PRECISE_DIGITS
from snpsel.stats.accuracy import describe_gains, describe_metrics
from snpsel.words import counted


@dataclass(frozen=True)
class PredictResult:
    scores: pa.Table
    metrics: dict[str, float]  # Such as AUC or R2. Empty without a trait.
    record: dict[str, Any]
    variants: pa.Table  # What became of each of the model's.
    accuracy: pa.Table  # What the score adds to the covariates. Empty without a trait.


def run(options: PredictOptions, journal: Journal) -> PredictResult:
    given = options.model
    recorded = replace(options, model="(in memory)") if isinstance(given, Model) else options
    with running("predict", recorded, journal) as job:
        with journal.timed("read"):
            if isinstance(given, Model):
                model = given
            else:
                model = read_model(journal.read(Path(str(given))))
            target = load_target(model, options, job.workers, journal)
        with journal.timed("predict"):
            predictions = predict(model, options.weights, target, options.at_time, journal)
        scores = scores_table(target, predictions)
        job.write_table("scores.tsv", scores, digits=PRECISE_DIGITS)
        variants = matches_table(model, target, predictions)
        job.write_table("variants.tsv", variants)
        accuracy = accuracy_table(predictions.gains)
        if predictions.metrics:
            job.write_table("accuracy.tsv", accuracy)
            journal.facts["gains"] = predictions.gains
            journal.facts["metrics"] = predictions.metrics
            judged = counted(journal.facts["judged_samples"], "sample")
            journal.note(
                f"On {judged} with the trait: {describe_metrics(predictions.metrics)}. "
                f"{describe_gains(predictions.gains)}"
            )
    return PredictResult(scores, predictions.metrics, job.record, variants, accuracy)

"""The held-out samples of select and polygenic: their choice, and what is written of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait, each_usable
from snpsel.cohort.relatives import genomes_of, is_genome_wide, related_pairs
from snpsel.errors import InputError
from snpsel.genotypes.kinship import SECOND_DEGREE
from snpsel.jobs.job import Job
from snpsel.journal import Journal
from snpsel.methods.holdout import Accuracy, hold_out
from snpsel.methods.relatedness.markers import evenly
from snpsel.options.analysis import PolygenicOptions, SelectOptions
from snpsel.output.tables import accuracy_table
from snpsel.stats.accuracy import describe_gains, describe_metrics
from snpsel.stats.graphs import groups_of

HOLDOUT_FILES = ("holdout.txt", "accuracy.tsv")
# Whether a split parts relatives is told from so many held-out samples, at so many variants.
LOOKED_AT, VARIANTS = 100, 4096
CLOSE, BEYOND_CHANCE = 0.15, 5  # The least kinship, and in standard deviations of its noise.
SIBS = 0.25  # Where chance reaches their kinship, FIDs are consulted too.
MANY = 0.05  # Of the held-out samples.


class Split:
    """`cohort` has the training samples of each trait that passes the `check`."""

    def __init__(
        self,
        cohort: Cohort,
        options: SelectOptions | PolygenicOptions,
        check: Callable[[Trait], object],
        journal: Journal,
    ) -> None:
        self.families = _families(cohort, options.holdout_by, journal)
        self.held_out: dict[str, Trait | None] = {}

        def training(trait: Trait) -> Trait:
            own = None if self.families is None else self.families[trait.samples]
            trait, self.held_out[trait.name] = hold_out(trait, options.holdout, options.seed, own)
            check(trait)
            return trait

        traits = each_usable(training, {trait.name: trait for trait in cohort.traits}, journal)
        self.cohort = replace(cohort, traits=traits)
        for trait in traits:
            if unseen := self.held_out[trait.name]:
                journal.facts["samples"][trait.name]["held_out"] = len(unseen.y)
                if len(cohort.asked) == 1:
                    journal.facts["held_out_samples"] = len(unseen.y)
                name = f" {trait.name}" * (len(cohort.asked) > 1)
                journal.note(
                    f"Training{name} on {len(trait.y):,} samples; {len(unseen.y):,} are held out."
                )
                if options.holdout_by != "kinship":
                    _warn_of_relatives(cohort, trait, unseen, options.holdout_by, journal)


def _families(cohort: Cohort, by: str | None, journal: Journal) -> NDArray | None:
    """A number for each of the cohort's samples, which relatives share."""
    n = len(cohort.samples)
    if by == "kinship":
        return groups_of(n, related_pairs(cohort.background, cohort.subset, SECOND_DEGREE, journal))
    if by is None:
        return None
    fids = cohort.samples.fid.dictionary_encode()
    if len(fids.dictionary) in (1, n):
        raise InputError(
            f"--holdout-by fid needs families, and in {cohort.samples.path} "
            f"{'no two samples share an' if len(fids.dictionary) == n else 'all have the same'} "
            "FID. Give --holdout-by kinship."
        )
    has_none = np.array(cohort.samples.fid.to_pylist()) == "0"
    return np.where(has_none, n + np.arange(n), fids.indices.to_numpy())


def _warn_of_relatives(
    cohort: Cohort, training: Trait, held_out: Trait, by: str | None, journal: Journal
) -> None:
    shares = {}
    least = np.inf
    if is_genome_wide(cohort.background):
        some = held_out.samples[evenly(len(held_out.y), LOOKED_AT)]
        genomes = genomes_of(cohort.background, np.append(some, training.samples), VARIANTS)
        least = max(CLOSE, BEYOND_CHANCE * genomes.noise())
        pairs = genomes.related(least, journal, among_first=len(some))
        related = np.unique(pairs.first[pairs.second >= len(some)])
        shares["a close relative"] = len(related) / len(some)
    if least > SIBS:
        fids = np.array(cohort.samples.fid.to_pylist())
        ours, theirs = fids[held_out.samples], fids[training.samples]
        is_shared = np.isin(ours, theirs) & (ours != "0") & (len(set(theirs)) > 1)
        shares["a sample of the same FID"] = float(is_shared.mean())
    whom, share = max(shares.items(), key=lambda item: item[1])
    if share:
        (journal.warn if share >= MANY else journal.note)(
            f"About {share:.0%} of the held-out samples have {whom} among the training samples, so "
            "their accuracy overstates that in other families. To keep families together, give "
            f"--holdout-by {'kinship' if by else 'fid or --holdout-by kinship'}."
        )


def report_holdout(
    job: Job, cohort: Cohort, held_out: Trait | None, accuracy: Accuracy | None, label: str = ""
) -> None:
    """`label` is the trait's part of the file's name, if there are several."""
    if not (held_out and accuracy):
        if job.outputs:
            for suffix in HOLDOUT_FILES:
                job.outputs.outdate(label + suffix)
        return
    ids = pa.table({"#FID": cohort.samples.fid, "IID": cohort.samples.iid})
    job.write_table(f"{label}holdout.txt", ids.take(held_out.samples))
    job.write_table(f"{label}accuracy.tsv", accuracy_table(accuracy.gains))
    facts = job.journal.facts
    facts.setdefault("accuracy", {})[held_out.name] = accuracy._asdict()
    if not label:
        facts["held_out"] = {"start": accuracy.covariates, "end": accuracy.model}
    of = f" of {held_out.name}" if label else ""
    job.journal.note(
        f"On the held-out samples{of}: {describe_metrics(accuracy.model)}. "
        f"{describe_gains(accuracy.gains)}"
    )

"""Selection from end to end: the scan, the search, and the model of what it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.errors import some
from snpsel.io.variants import name_of
from snpsel.journal import Journal
from snpsel.methods.checkpoints import Checkpoints, identify
from snpsel.methods.holdout import hold_out
from snpsel.methods.missing import Imbalance
from snpsel.methods.mixed.fit import without_copies
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import MixedScan, mixed_scan
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.follow_up import associate
from snpsel.methods.scan.scores import Skip, scan
from snpsel.methods.select.fine_mapping.neighbours import Neighbourhoods
from snpsel.methods.select.fine_mapping.proxies import Proxies
from snpsel.methods.select.fine_mapping.signals import fine_map
from snpsel.methods.select.joint import Joint, fit_jointly, held_out_figures
from snpsel.methods.select.loci import Locus, Test, mixed_test, plain_test, strongest_loci
from snpsel.methods.select.partition import Partition, Problem, size_by_rule
from snpsel.methods.select.path import Event, Step, Terms, selected_by, warn_of_cap
from snpsel.methods.select.pfbp import search as pfbp
from snpsel.methods.select.related import effects, evidence, regions
from snpsel.methods.select.related.conditional import Conditional
from snpsel.methods.select.swarm import search as swarm
from snpsel.options.analysis import SelectOptions

FAMILY_WISE_ERROR = 0.05  # For the Bonferroni level that a warning suggests.
MOST_COMBLR_SETS = 512  # More would only add bias and time.


@dataclass(frozen=True)
class Selection:
    problem: Problem
    marginal: Associations
    tested: NDArray  # The place in the scan of each of the problem's variants.
    selected: list[int]  # In order of entry.
    path: list[Step]
    trace: list[Event]
    proxies: list[Proxies]
    joint: Joint
    loci: list[Locus]
    held_out: Trait | None
    figures: list[dict[str, float]]  # Held out, with no variant and after each step; else [{}].


def select(
    cohort: Cohort,
    options: SelectOptions,
    checkpoints: Checkpoints,
    fit_mixed: Callable[[Cohort], MixedModel],
    journal: Journal,
) -> Selection:
    """Scan the training samples, search for a model, fine-map its signals, and fit it jointly."""
    trait = cohort.only_trait("select")
    options.check_suits(trait.family.name)
    trait, held_out = hold_out(trait, options.holdout, options.seed)
    if held_out:
        journal.facts["held_out_samples"] = len(held_out.y)
        journal.note(f"Training on {len(trait.y):,} samples; {len(held_out.y):,} are held out.")
    cohort = replace(cohort, traits=[trait])
    with journal.timed("scan"):
        mixed = fit_mixed(cohort) if options.mixed else None
        if mixed:
            trait = without_copies(trait, mixed.stored.is_copy)
            scanned = mixed_scan(cohort, mixed, options, True, journal)
            marginal = scanned.results
        else:
            marginal = associate(scan(cohort, options, journal)[0], journal)
    first = marginal.scan
    tested = np.flatnonzero(first.skipped == Skip.NONE)
    imbalance = Imbalance(*(array[tested] for array in first.imbalance))
    problem = Problem(
        trait, first.columns[tested], imbalance, np.nan_to_num(marginal.statistic[tested])
    )
    begun = _Begun(cohort, problem, marginal, tested, held_out, options, checkpoints, journal)
    selection, alpha = begun.with_relatives(mixed, scanned) if mixed else begun.without_relatives()
    _warn_of_chance(len(tested), alpha, options, journal)
    chosen = cohort.variants.take(problem.columns.rows[selection.selected])
    _comment_on_fit(selection.joint, list(map(name_of, chosen.to_pylist())), journal)
    return selection


@dataclass(frozen=True)
class _Begun:
    """A selection after its scan. Each way on gives the selection, and the alpha that it used."""

    cohort: Cohort
    problem: Problem
    marginal: Associations
    tested: NDArray
    held_out: Trait | None
    options: SelectOptions
    checkpoints: Checkpoints
    journal: Journal

    def without_relatives(self) -> tuple[Selection, float]:
        options = self.options
        journal = self.journal
        first = self.marginal.scan
        with journal.timed("search"):
            saved = self.checkpoints.start(identify(first))
            save = self.checkpoints.save
            if options.method == "pass":
                found = swarm.search(self.problem, options, saved, save, journal)
            else:
                found = pfbp.search(self.problem, first, options, saved, save, journal)
        with journal.timed("model"):
            model, path, proxies = fine_map(found, self.cohort.variants, options.swaps, journal)
            sets = _comblr_sets(found.partition, len(model.variants), options)
            joint = fit_jointly(model, sets, found.terms.alpha)
            held_out = self.held_out
            figures = held_out_figures(model, path, held_out) if held_out else [{}]
            loci = self._loci(path, joint, partial(plain_test, self.cohort, model, options))
        return self._ended(path, found.trace, proxies, joint, loci, figures), found.terms.alpha

    def with_relatives(self, model: MixedModel, scanned: MixedScan) -> tuple[Selection, float]:
        options = self.options
        journal = self.journal
        problem = self.problem
        tests = Conditional(self.cohort, model, scanned, self.tested, options)
        settings = options.pfbp_settings(problem.room, problem.columns.features.workers.limit)
        with journal.timed("search"):
            saved = self.checkpoints.start(identify(self.marginal.scan, model.stored.solved[-1]))
            state = evidence.search(tests, settings, saved, self.checkpoints.save, journal)
            warn_of_cap(state.path, settings.max_vars, journal)
        with journal.timed("model"):
            terms = Terms(settings.alpha, penalty=0.0, max_vars=settings.max_vars)
            path, proxies = regions.fine_map(
                tests, problem, state.path, terms, self.cohort.variants, options.swaps, journal
            )
            selected = selected_by(path)
            joint = effects.fit_jointly(tests, problem.trait, selected)
            figures: list[dict[str, float]] = [{}]
            if self.held_out:
                figures = effects.held_out_figures(tests, joint, path, problem.trait, self.held_out)
            loci = self._loci(path, joint, partial(mixed_test, tests, selected))
        return self._ended(path, state.trace, proxies, joint, loci, figures), settings.alpha

    def _loci(self, path: list[Step], joint: Joint, test: Callable[[], Test]) -> list[Locus]:
        """They are for the report, which is made from files."""
        if self.options.out is None:
            return []
        with self.journal.timed("regions"):
            near = Neighbourhoods(self.problem, self.cohort.variants, [])
            return strongest_loci(near, selected_by(path), joint.log_p, test())

    def _ended(
        self,
        path: list[Step],
        trace: list[Event],
        proxies: list[Proxies],
        joint: Joint,
        loci: list[Locus],
        figures: list[dict[str, float]],
    ) -> Selection:
        return Selection(
            problem=self.problem,
            marginal=self.marginal,
            tested=self.tested,
            selected=selected_by(path),
            path=path,
            trace=trace,
            proxies=proxies,
            joint=joint,
            loci=loci,
            held_out=self.held_out,
            figures=figures,
        )


def _warn_of_chance(tested: int, alpha: float, options: SelectOptions, journal: Journal) -> None:
    if (expected := tested * alpha) <= 1:
        return
    if options.method == "pass":
        rule = f"--criterion {options.criterion}"
        remedy = "--criterion ebic"
    else:
        rule = f"--alpha {alpha:g}"
        remedy = f"--alpha {FAMILY_WISE_ERROR / tested:.1g}"
    journal.warn(
        f"With {rule}, about {expected:,.0f} of the {tested:,} variants tested are expected to "
        f"pass by chance alone. To keep those out, give {remedy}."
    )


def _comment_on_fit(joint: Joint, names: list[str], journal: Journal) -> None:
    if joint.firth:
        journal.warn(
            "A selected variant separates cases from controls, or its carriers have no events: the "
            "joint fit uses Firth's penalty."
        )
    if not joint.fit.converged:
        journal.warn(
            "The joint fit did not converge, so its effects and p-values may be wrong. Lower "
            "--max-vars, or choose other covariates or another --family."
        )
    if joint.is_corrected.any():
        corrected = some(np.array(names)[joint.is_corrected])
        journal.note(f"P allows for missing calls or the trait's distribution at {corrected}.")


def _comblr_sets(partition: Partition, size: int, options: SelectOptions) -> Partition:
    """Fisher mode has local models already. Otherwise the rule sizes sets for the final model."""
    if options.combine == "fisher":
        return partition
    by_rule = size_by_rule(options.set_rule, partition.trait, size)
    least = len(partition.trait.y) // MOST_COMBLR_SETS
    return Partition(partition.problem, max(by_rule, least), options.sets_per_group, options.seed)

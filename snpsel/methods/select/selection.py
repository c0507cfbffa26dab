"""Selection from end to end: the scan, the search, the fine-mapping and the joint model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.errors import some
from snpsel.io.variants import name_of
from snpsel.journal import Journal
from snpsel.methods.checkpoints import Checkpoints, identify
from snpsel.methods.design import SplitDesign
from snpsel.methods.mixed.fit import without_duplicates
from snpsel.methods.mixed.model import MixedModel
from snpsel.methods.mixed.scan import mixed_scan
from snpsel.methods.models.comblr import comblr
from snpsel.methods.models.effects import Effects, fits_along, joint_effects
from snpsel.methods.models.glm import Glm
from snpsel.methods.models.mixed import Mixed
from snpsel.methods.models.partition import MOST_SETS, Partition, Problem, size_by_rule
from snpsel.methods.models.submodels import MODELS_AT_ONCE
from snpsel.methods.scan.associations import Associations
from snpsel.methods.scan.follow_up import associate
from snpsel.methods.scan.scores import Skip, scan
from snpsel.methods.select.pfbp import search as pfbp
from snpsel.methods.select.signals import Signals, fine_mapped, regions_for_report
from snpsel.methods.select.swarm import search as swarm
from snpsel.methods.steps import Step, selections
from snpsel.options.analysis import SelectOptions
from snpsel.parallel.workers import spans
from snpsel.stats.design import Chunk
from snpsel.stats.parameters import Parameters, carry_over


@dataclass(frozen=True)
class Selection:
    """From a cohort's genotypes and trait."""

    signals: Signals
    trait: Trait  # On the training samples.
    marginal: Associations
    joint: Effects
    comblr: Parameters
    held_out: Trait | None


def select(
    cohort: Cohort,
    held_out: Trait | None,
    options: SelectOptions,
    checkpoints: Checkpoints,
    fit_mixed: Callable[[Cohort], MixedModel],
    journal: Journal,
) -> Selection:
    """Scan the training samples, search for a model, fine-map its signals, and fit it jointly.

    The cohort has one trait, less its `held_out` samples.
    """
    (trait,) = cohort.traits
    with journal.timed("scan"):
        mixed = fit_mixed(cohort) if options.mixed else None
        trait = without_duplicates(trait, mixed.stored.is_duplicate) if mixed else trait
        cohort = replace(cohort, traits=[trait])
        if mixed:
            scanned = mixed_scan(cohort, mixed, options, True, journal)
            marginal = scanned.results
        else:
            marginal = associate(scan(cohort, options, journal)[0], journal)
    tested = np.flatnonzero(marginal.scan.skipped == Skip.NONE)
    problem = Problem.of(cohort, options, marginal.scan.only(tested))

    with journal.timed("search"):
        solved = mixed.stored.solved[-1] if mixed else None
        saved = checkpoints.start(identify(marginal.scan, solved))
        if options.method == "pass":
            found = swarm.search(problem, options, saved, checkpoints.save, journal)
        else:
            empty = Mixed(problem, mixed, scanned, tested) if mixed else None
            found = pfbp.search(problem, empty, options, saved, checkpoints.save, journal)

    with journal.timed("model"):
        z = np.nan_to_num(marginal.statistic[tested])
        found, neighbourhoods, sets = fine_mapped(found, cohort.variants, z, options, journal)
        model = found.model.polished()
        joint = joint_effects(model, found.terms.alpha)
        metrics = _held_out_metrics(model, found.path, joint, held_out) if held_out else [{}]
        regions = regions_for_report(model, neighbourhoods, joint.log_p, options, journal)
        # Relatives in different Sample Sets would not be independent, so the mixed model has none.
        averaged = joint.parameters if mixed else _comblr(model, joint, options)

    chosen = problem.columns[model.variants]
    names = map(name_of, cohort.variants.take(chosen.rows).to_pylist())
    _comment_on_fit(joint, list(names), journal)

    def per_allele(parameters: Parameters) -> NDArray:
        return parameters.coefficients[len(parameters.coefficients) - len(chosen) :] * chosen.scale

    signals = Signals(
        tested=tested,
        selected=model.variants,
        beta=per_allele(joint.parameters),
        se=joint.se * chosen.scale,
        log_p=joint.log_p,
        beta_comblr=per_allele(averaged),
        path=found.path,
        trace=found.trace,
        credible_sets=sets,
        regions=regions,
        metrics=metrics,
    )
    return Selection(signals, trait, marginal, joint, averaged, held_out)


def _held_out_metrics(
    model: Glm, path: list[Step], joint: Effects, held_out: Trait
) -> list[dict[str, float]]:
    """How well each step's own joint fit predicts the held-out samples, from no variant on.

    The last is the model that is stored, with Firth's penalty if that took it.
    """
    each = [*list(selections(path))[:-1], model.variants]
    used = sorted({step.variant for step in path})
    columns = model.columns[used].take(held_out.samples)
    design = SplitDesign.of(held_out, columns, columns[:0], model.partition.workers)
    fits = chain(islice(fits_along(model, each), len(path)), [joint.parameters])
    metrics = []
    for span in spans(len(each), MODELS_AT_ONCE):
        some_fits = list(islice(fits, MODELS_AT_ONCE))
        pairs = zip(some_fits, each[span], strict=True)
        table = np.array([carry_over(fit.coefficients, own, used) for fit, own in pairs])
        etas = design.collect(partial(Chunk.eta, coefficients=table))
        for eta, fit in zip(etas, some_fits, strict=True):
            mean = held_out.family.mean(eta, fit.nuisance)
            metrics.append(held_out.family.accuracy(held_out.y, mean))
    return metrics


def _comblr(model: Glm, joint: Effects, options: SelectOptions) -> Parameters:
    """Fisher mode has local models already. Otherwise the rule sizes sets for the final model."""
    sets = model.partition
    if options.combine != "fisher":
        by_rule = size_by_rule(options.set_rule, sets.trait, len(model.variants))
        size = max(by_rule, len(sets.trait.y) // MOST_SETS)  # More would only add bias and time.
        sets = Partition(model.problem, size, options.sets_per_group)
    return comblr(sets, model.variants, joint.fit)


def _comment_on_fit(joint: Effects, names: list[str], journal: Journal) -> None:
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

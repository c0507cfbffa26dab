"""A model applied to a cohort."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.overlap import SIGNS, Sketch, witnesses
from snpsel.cohort.records import ANY_OTHER
from snpsel.cohort.target import Target
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.model import Model
from snpsel.io.samples import MALE
from snpsel.io.variants import Species, lie_on
from snpsel.journal import Journal
from snpsel.methods.relatedness.projection import project
from snpsel.stats import accuracy
from snpsel.stats.design import linear_predictor
from snpsel.stats.families import LOGISTIC, Family
from snpsel.stats.frequencies import FAR, beyond_chance
from snpsel.words import counted

FEW_VARIANTS = 5000  # Up to so many are scored in double precision. More are right to seven digits.
MOST = 0.75  # Of the samples.
MUCH_LACKING = 0.1  # Of the score's variance.


class Frequencies(NamedTuple):
    found: NDArray  # Of each model variant's A1, in the samples that are scored.
    notes: list[str | None]


@dataclass(frozen=True)
class Predictions:
    """The arrays are (samples,)."""

    score: NDArray  # The polygenic score: the variants' part of the linear predictor.
    prediction: NDArray  # The trait's expected value. NaN where a covariate is missing.
    called: NDArray  # How many of the model's variants have a call.
    metrics: dict[str, float]  # Of accuracy, if the trait is known.
    gains: accuracy.Gains
    frequencies: Frequencies  # Of the model's variants.
    chances: dict[str, NDArray]  # Of each grade, or of the event by a time.


def predict(
    model: Model, weights: str, target: Target, time: float | None, journal: Journal
) -> Predictions:
    """Each sample's mean under the model, at eta = intercept + score + the covariates' terms.

    `weights` names the set of coefficients to use, and `time` is that of --at-time.
    """
    family = model.trait_family
    if time is not None and not family.has_events:
        raise InputError(
            f"--at-time is for Cox's model, and that of {model.trait} is {model.family}."
        )
    if time is not None and time > (last := model.stored["times"][-1]):
        journal.warn(
            f"The model's last event was at {last:g}, so RISK is that by then, not by {time:g}."
        )
    coefficients = model.weights(weights)
    beta = coefficients.variants
    score, called, alleles = _score(beta, model, target)
    frequencies = _compare(model, alleles, journal)
    _check_calls(model, target, called, alleles[1], journal)
    _check_variance(model, beta, alleles, target, journal)
    if gaps := int((np.count_nonzero(target.matches.rows >= 0) - called).sum()):
        journal.note(f"The training mean stands in for {counted(gaps, 'missing call')}.")
    if coefficients.intercept is None:
        journal.note("PREDICTION is NA, as summary statistics hold no intercept. Use SCORE.")
        metrics, gains = _accuracy(family, target, score, None, np.zeros(len(score)), journal)
        nothing = np.full(len(score), np.nan)
        return Predictions(score, nothing, called, metrics, gains, frequencies, {})
    terms = _terms(model, target, journal)
    eta = linear_predictor(np.array(coefficients.terms), terms, coefficients.intercept + score)
    prediction = family.mean(eta, np.array(coefficients.nuisance))
    if 0 < (unknown := int(np.isnan(eta).sum())) < len(eta):
        journal.note(f"PREDICTION is NA for {counted(unknown, 'sample')} for lack of a covariate.")
    # A model without the covariates' own fit has only their part in the joint one.
    mean_score = beta @ model.variants["MEAN"].to_numpy()
    own = model.covariates_only or replace(
        coefficients, intercept=coefficients.intercept + mean_score
    )
    offset = np.full(len(score), own.intercept)
    alone = family.mean(
        linear_predictor(np.array(own.terms), terms, offset), np.array(own.nuisance)
    )
    metrics, gains = _accuracy(family, target, score, prediction, alone, journal)
    if metrics:
        _warn_of_training_samples(model, target, frequencies.found, journal)
    chances = family.chances(eta, np.array(coefficients.nuisance), model.stored, time)
    return Predictions(score, prediction, called, metrics, gains, frequencies, chances)


def _terms(model: Model, target: Target, journal: Journal) -> NDArray:
    """(terms, samples): the target's covariates, with its scores on the model's components."""
    if not (model.components and target.background):
        return target.terms
    scores = project(model.components.loadings, target.background, target.samples, journal)
    computed = dict(zip(model.components.covariates, scores, strict=True))
    terms = target.terms.copy()
    for row, term in zip(terms, model.terms, strict=True):
        row[:] = computed.get(term.covariate, row)
    return terms


def _accuracy(
    family: Family,
    target: Target,
    score: NDArray,
    prediction: NDArray | None,
    alone: NDArray,
    journal: Journal,
) -> tuple[dict[str, float], accuracy.Gains]:
    """On the samples that have both the trait and a prediction; or, with none, of the score.

    `alone` is the prediction of the covariates.
    """
    if target.y is None:
        return {}, {}
    judged = score if prediction is None else prediction
    known = ~np.isnan(np.column_stack([target.y, judged])).any(axis=1)
    if not known.any():
        journal.warn("No sample has both the trait and a prediction, so accuracy is not measured.")
        return {}, {}
    journal.facts["judged_samples"] = int(known.sum())
    family, y = family.coded(target.y[known])
    judge: Callable[[NDArray, NDArray], dict[str, float]] = family.accuracy
    if prediction is None:
        judge = partial(accuracy.of_score, binary=family is LOGISTIC)
    else:
        journal.facts["calibration"] = family.calibration(y, prediction[known], score[known])
    return judge(y, judged[known]), accuracy.gains(judge, y, alone[known], judged[known])


def _warn_of_training_samples(
    model: Model, target: Target, frequencies: NDArray, journal: Journal
) -> None:
    """By the model's sketch; or, without one, if the number and the frequencies are the same."""
    assert target.y is not None
    judged = target.samples[~np.isnan(np.column_stack([target.y])).any(axis=1)]
    at = witnesses(model.variants, model.haploid)
    rows = target.matches.rows[at]
    if len(model.sketch) == 1 + SIGNS and model.sketch[0] > 0 and len(at) and (rows >= 0).all():
        values = np.vstack([each for _, each in target.genotypes.features.values(rows)])
        _count_a1(values, at, target)
        ids = target.genotypes.samples.iid.take(judged)
        share = Sketch(model.sketch[0], model.sketch[1:]).shared(ids, values[:, judged])
    else:
        trained = model.variants["A1_FREQ"].to_numpy()
        are_same = len(trained) > 1 and np.allclose(frequencies, trained, rtol=0, atol=1e-9)
        share = float(are_same and len(target.samples) == model.samples)
    if share:
        journal.facts["training_share"] = share
        part = "most or all" if share > MOST else f"about {share:.0%}"
        journal.warn(
            f"The model was trained on {part} of these samples, so its accuracy here overstates "
            "that in others. Judge it on other samples, as --holdout and then --held-out do."
        )


def _compare(model: Model, alleles: NDArray, journal: Journal) -> Frequencies:
    """Warn of frequencies far from the model's. `alleles` is as `_score` gives it."""
    a1, copies = alleles
    trained = model.variants["A1_FREQ"].to_numpy()
    found = np.where((copies > 0) & ~np.isnan(trained), a1 / np.maximum(copies, 1), np.nan)
    here, there = np.arcsin(np.sqrt(np.clip([found, trained], 0, 1)))
    gap = np.abs(here - there)
    is_evident = beyond_chance(gap, 1 / np.maximum(copies, 1) + 0.5 / model.samples)
    is_reversed = is_evident & (gap > FAR / 2) & (3 * np.abs(here + there - np.pi / 2) < gap)
    is_far = is_evident & (gap > FAR) & ~is_reversed
    notes: list[str | None] = [None] * len(found)
    for note, marked, what in (
        ("freq_reversed", is_reversed, "reversed, as if A1 and A2 were named the wrong way round"),
        ("freq_far", is_far, "far from the model's, as with another ancestry or other variants"),
    ):
        for k in (places := np.flatnonzero(marked)):
            notes[k] = note
        if len(places):
            journal.warn(
                f"Allele frequencies at {len(places):,} of the model's {len(found):,} variants are "
                f"{what}: {some(model.names(places))}. Scores may be wrong."
            )
    return Frequencies(found, notes)


def _check_calls(
    model: Model, target: Target, called: NDArray, copies: NDArray, journal: Journal
) -> None:
    """A variant that nobody has a call for is as good as absent, and so is such a sample.

    `called` is (samples,), and `copies`, of both alleles, is (variants,).
    """
    samples = target.genotypes.samples
    n = len(target.samples)
    is_found = target.matches.rows >= 0
    on_y = _on_y(model, target)
    men = 0 if samples.sex is None else np.count_nonzero(samples.sex[target.samples] == MALE)
    fewest = np.full(len(copies), float(n))  # The copies in half of the samples.
    fewest[model.haploid] = n / 2
    fewest[on_y] = men / 2
    sparse = np.flatnonzero(is_found & (copies < fewest))
    names = some(model.names(sparse))
    usable = np.count_nonzero(is_found) - np.count_nonzero(copies[sparse] == 0)
    if 2 * usable < len(copies):
        raise InputError(
            f"The samples of {samples.path} have calls at only {usable:,} of the model's "
            f"{len(copies):,} variants; they are missing at {names}. Impute them, or check the "
            "filters that the calls went through."
        )
    if len(sparse):
        journal.warn(
            f"Most or all samples have no call at {len(sparse):,} of the model's {len(copies):,} "
            f"variants: {names}. The training mean stands in."
        )
    if len(bare := target.samples[2 * called < np.count_nonzero(~on_y & (copies > 0))]):
        journal.warn(
            f"Most of the model's variants have no call in {counted(len(bare), 'sample')}: "
            f"{some(samples.iid.take(bare))}. Such a score is near the mean, and says little."
        )


def _on_y(model: Model, target: Target) -> NDArray:
    """Mark the model's variants that only men have."""
    return _on("Y", model, target) & np.isin(np.arange(len(model.variants)), model.haploid)


def _on(chromosome: str, model: Model, target: Target) -> NDArray:
    """Mark the model's variants on it, as the target's species names chromosomes."""
    return lie_on(Species.of(target.genotypes.variants).mark(model.variants), [chromosome])


def _check_variance(
    model: Model, beta: NDArray, alleles: NDArray, target: Target, journal: Journal
) -> None:
    """Say what share of the score's variance, sum(c p(1 - p) beta^2), has no call, ignoring LD.

    c is the mean over the samples of 2 for two copies, 1 for one, and 4 for one that counts twice.
    """
    n, sex = len(target.samples), target.genotypes.samples.sex
    men = 0.0 if sex is None else np.mean(sex[target.samples] == MALE)
    c = np.where(_on("X", model, target), 2 + 2 * men, 2.0)
    c[model.haploid] = 2 - men
    c[_on_y(model, target)] = men
    frequency = model.variants["A1_FREQ"].to_numpy()
    variance = c * frequency * (1 - frequency) * beta**2
    if not variance.sum() > 0:
        return
    uncalled = 1 - alleles[1] / (2 * n)
    uncalled[model.haploid] = alleles[1, model.haploid] == 0
    share = journal.facts["model_variants"]["variance_lacking"] = (
        variance @ uncalled / variance.sum()
    )
    if share:
        is_much = share > MUCH_LACKING
        (journal.warn if is_much else journal.note)(
            f"These samples lack {share:.1%} of the score's variance, in absent variants and "
            f"missing calls{'. Scores are that much nearer to the mean' if is_much else ''}."
        )


def _count_a1(values: NDArray, variants: NDArray, target: Target) -> None:
    """Change the values of these variants' rows, (variants, samples), to count the model's A1."""
    genotypes = target.genotypes
    matches = target.matches
    alts = genotypes.variants["A1"].take(matches.rows[variants]).to_pylist()
    for k in (k for k, alt in enumerate(alts) if alt in ANY_OTHER):
        values[k, values[k] > 0] = np.nan  # Which allele such a call stands for is not known.
    swapped = matches.swapped[variants]
    values[swapped] = 2 - values[swapped]
    third = matches.third
    for k in np.flatnonzero(np.isin(variants, third.variants)).tolist():
        for _, others in genotypes.features.values(third.rows[third.variants == variants[k]]):
            values[k] = np.maximum(values[k] - np.nansum(others, axis=0), 0)


def _count_men_once(values: NDArray, is_on_y: bool, target: Target) -> NDArray:
    """Change one variant's values as the scan did, and return each sample's number of copies."""
    is_man = target.genotypes.samples.sex == MALE
    if target.genotypes.features.kind.is_discrete:
        values[is_man & (values == 1)] = np.nan
    values[is_man] /= 2
    values[~is_man & is_on_y] = np.nan
    return np.where(is_man, 1, 2)


def _score(beta: NDArray, model: Model, target: Target) -> tuple[NDArray, NDArray, NDArray]:
    """Each sample's sum(beta_j g_j) over the model's variants, and its number of calls.

    g counts the model's allele. The training mean stands in for a missing call, and for a variant
    that the target lacks. Also returns (2, variants): the copies of that allele, and of both.
    """
    features = target.genotypes.features
    on_y = _on_y(model, target)
    matches = target.matches
    comm = features.workers.comm
    found = np.flatnonzero(matches.rows >= 0)
    found = found[np.argsort(matches.rows[found], kind="stable")]
    is_plain = np.full(len(found), len(found) > FEW_VARIANTS)
    is_plain &= ~np.isin(found, np.append(model.haploid, matches.third.variants))
    alts = target.genotypes.variants["A1"].take(matches.rows[found])
    is_plain &= ~pc.is_in(alts, pa.array(ANY_OTHER)).to_numpy()
    own = comm.own(found[~is_plain])
    score = np.zeros(features.n)
    called = np.zeros(features.n)
    alleles = np.zeros((2, len(beta)))
    means = model.variants["MEAN"].to_numpy()
    is_scored = features.mask(target.samples) * 1.0
    for part, values in features.values(matches.rows[own]):  # (variants, samples)
        variants = own[part]
        _count_a1(values, variants, target)
        copies = np.empty(len(variants))
        haploid = np.flatnonzero(np.isin(variants, model.haploid))
        for k in haploid:
            copies[k] = (
                _count_men_once(values[k], on_y[variants[k]], target) * ~np.isnan(values[k])
            ) @ is_scored
        missing = np.isnan(values)
        np.copyto(values, means[variants, None], where=missing)
        lacking = np.count_nonzero(missing[:, target.samples], axis=1)
        alleles[0, variants] = values @ is_scored - lacking * means[variants]
        alleles[1, variants] = 2 * (len(target.samples) - lacking)
        alleles[1, variants[haploid]] = copies[haploid]
        score += beta[variants] @ values
        called += len(variants) - missing.sum(axis=0, dtype=np.int32)
    score, called, alleles = comm.sum((score[target.samples], called[target.samples], alleles))
    if len(plain := found[is_plain]):
        more, calls, alleles[:, plain] = _score_plainly(beta[plain], means[plain], plain, target)
        score, called = score + more, called + calls
    absent = matches.rows < 0
    return score + beta[absent] @ means[absent], called.astype(int), alleles


def _score_plainly(
    beta: NDArray, means: NDArray, variants: NDArray, target: Target
) -> tuple[NDArray, NDArray, NDArray]:
    """The same for many variants that need only swapping, straight from their stored form."""
    features = target.genotypes.features
    comm = features.workers.comm
    swapped = target.matches.swapped[variants]
    columns = Columns.of_all_ranks(features, target.matches.rows[variants], target.samples)
    called, mean, *_ = columns.summary
    alleles = np.array([called * np.where(swapped, 2 - mean, mean), 2 * called])
    centred = columns.summary._replace(
        mean=np.where(swapped, 2 - means, means), sd=np.ones(len(beta))
    )
    weights = np.where(swapped, -beta, beta)[:, None]
    (score,) = replace(columns, summary=centred).scores(weights, target.samples)
    missing = np.zeros(features.n)
    for _, block in features.blocks(comm.own(columns.rows[called < len(target.samples)])):
        missing += block.missing_by_sample(features.workers)
    return score + beta @ means, len(beta) - comm.sum((missing[target.samples],))[0], alleles

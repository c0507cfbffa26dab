"""An additive trait on given genotypes (PFBP paper, Appendix C)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import DECODED_VALUES, Features
from snpsel.options.simulate import PhenotypeOptions
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

COVARIATE_FRACTION = 0.2  # Of the variance that is not genetic.
LEAST_BATCH = 256  # Variants whose frequencies are counted together, in the draw of causal ones.
YEARS = (5, 15)  # The shortest and the longest follow-up.
GRADES = (0.4, 0.7, 0.9)  # The quantiles of the quantitative trait that part grades 1 to 4.
AGES = (40, 71)  # From 40 to 70.


@dataclass(frozen=True)
class Phenotype:
    causal: NDArray  # (causal variants,): their rows, ascending.
    effects: NDArray  # (causal variants,): of one A1 allele.
    genetic: NDArray  # (samples,), as are all below: the sum of effects times centred genotypes.
    quantitative: NDArray
    is_case: NDArray
    time: NDArray
    is_event: NDArray
    grade: NDArray
    covariates: dict[str, NDArray]


def simulate_phenotype(
    features: Features, rows: NDArray, ancestry: NDArray | None, options: PhenotypeOptions
) -> Phenotype:
    """A quantitative trait, genetic + shift + noise, whose top fraction `prevalence` are the cases.

    The causal variants are drawn from `rows`. Their effects are normal on the standardised scale,
    so over sqrt(2p(1 - p)) for each allele. The trait has variance 1, and exactly the heritability
    asked for. The shift is in proportion to `ancestry`, (samples,), with variance `population_h2`.
    Where it correlates with the genetic part, the noise makes up the difference, as far as it can.
    """
    rng = Stream.PHENOTYPE.generator(options.seed)
    causal, mean = _draw_causal(features, rng.permutation(rows), options)
    effects = rng.normal(size=len(causal)) / np.sqrt(mean * (1 - mean / 2))
    genetic = _genetic_values(features, causal, mean, effects)
    scale = np.sqrt(options.h2) / genetic.std() if len(causal) else 0.0
    genetic *= scale
    covariates = _draw_covariates(options.covariates, features.n, rng)
    noise = _draw_noise(genetic, covariates, rng)
    signal = genetic
    if ancestry is not None:
        parts = np.column_stack([genetic, np.sqrt(options.population_h2) * _standard(ancestry)])
        noise -= parts @ np.linalg.lstsq(parts, noise, rcond=None)[0]
        signal = parts.sum(axis=1)
    quantitative = signal + np.sqrt(max(1 - signal.var(), 0)) * _standard(noise)
    is_case = quantitative > np.quantile(quantitative, 1 - options.prevalence)
    time, is_event = _follow_up(signal, _standard(noise), options)
    grade = 1 + np.searchsorted(np.quantile(quantitative, GRADES), quantitative)
    traits = quantitative, is_case, time, is_event, grade
    return Phenotype(causal, effects * scale, genetic, *traits, covariates)


def _follow_up(
    signal: NDArray, noise: NDArray, options: PhenotypeOptions
) -> tuple[NDArray, NDArray]:
    """Each sample's time, and whether it ends in the event, as a fraction `prevalence` do.

    The log of the time to the event falls with the signal, and with the normal `noise` made into an
    extreme-value variable of the same variance. So hazards are proportional, and Weibull's.
    """
    extreme = (np.log(-special.log_ndtr(noise)) + np.euler_gamma) * np.sqrt(6) / np.pi
    onset = np.exp(np.sqrt(max(1 - signal.var(), 0)) * extreme - signal)
    end = Stream.FOLLOW_UP.generator(options.seed).uniform(*YEARS, len(signal))
    onset /= np.quantile(onset / end, options.prevalence)
    return np.minimum(onset, end), onset <= end


def _genetic_values(features: Features, rows: NDArray, mean: NDArray, effects: NDArray) -> NDArray:
    """(samples,): the sum over these variants of effect * (A1 count - mean), with 0 if missing."""
    genetic = np.zeros(features.n)
    at_once = max(1, DECODED_VALUES // features.n)
    buffer = np.empty((min(at_once, len(rows)), features.n))
    for part, block in features.blocks(rows, at_once):
        centred = buffer[: part.stop - part.start]
        block.decoder(mean[part], np.ones(len(centred)))(slice(0, features.n), centred)
        genetic += effects[part] @ centred
    return genetic


def _draw_noise(
    genetic: NDArray, covariates: dict[str, NDArray], rng: np.random.Generator
) -> NDArray:
    """Normal noise plus the covariates' effects, (samples,), uncorrelated with `genetic`."""
    noise = rng.normal(size=len(genetic))
    if covariates:
        standardised = np.array([_standard(values) for values in covariates.values()])
        effect = rng.normal(size=len(covariates)) @ standardised
        noise += np.sqrt(COVARIATE_FRACTION / (1 - COVARIATE_FRACTION)) * _standard(effect)
    if genetic.any():
        noise -= genetic * (noise @ genetic) / (genetic @ genetic)
    return noise


def _standard(values: NDArray) -> NDArray:
    return (values - values.mean()) / (values.std() or 1)


def _draw_causal(
    features: Features, order: NDArray, options: PhenotypeOptions
) -> tuple[NDArray, NDArray]:
    """The first variants in `order` that are common enough, and their mean A1 counts."""
    rows = np.empty(0, int)
    means = np.empty(0)
    for span in spans(len(order), max(2 * options.causal, LEAST_BATCH)):
        if len(rows) >= options.causal:
            break
        summary = Columns.of(features, order[span], np.arange(features.n)).summary
        maf = np.minimum(summary.mean, 2 - summary.mean) / 2
        usable = (summary.sd > 0) & (maf >= options.maf)
        rows = np.append(rows, order[span][usable])
        means = np.append(means, summary.mean[usable])
    if len(rows) < options.causal:
        where = "" if options.causal_chr is None else " on --causal-chr"
        raise InputError(
            f"--causal {options.causal} is more than the {len(rows):,} variants{where} with a "
            f"minor allele frequency of {options.maf:g} or more. Lower --causal or --maf."
        )
    ascending = np.argsort(rows[: options.causal])
    return rows[ascending], means[ascending]


def _draw_covariates(count: int, n: int, rng: np.random.Generator) -> dict[str, NDArray]:
    """The first `count` of AGE, SEX (1 or 2), and standard normal COV3, COV4 and so on."""
    covariates = {"AGE": rng.integers(*AGES, n), "SEX": rng.integers(1, 3, n)}
    others = {f"COV{k}": rng.normal(size=n).round(4) for k in range(3, count + 1)}
    return dict(list((covariates | others).items())[:count])

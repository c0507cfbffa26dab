"""An additive trait on given genotypes (PFBP paper, Appendix C)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.options.simulate import PhenotypeOptions
from snpsel.parallel.workers import spans
from snpsel.streams import Stream

COVARIATE_SHARE = 0.2  # Of the variance that is not genetic.


@dataclass(frozen=True)
class Phenotype:
    causal: NDArray  # Rows, ascending.
    effects: NDArray  # For one A1 allele.
    genetic: NDArray
    quantitative: NDArray
    is_case: NDArray
    covariates: dict[str, NDArray]


def simulate_phenotype(features: Features, rows: NDArray, options: PhenotypeOptions) -> Phenotype:
    """The quantitative trait has variance 1, and exactly the heritability asked for."""
    rng = Stream.PHENOTYPE.generator(options.seed)
    causal, mean = _draw_causal(features, rng.permutation(rows), options)
    effects = rng.normal(size=len(causal)) / np.sqrt(mean * (1 - mean / 2))
    genetic = np.zeros(features.n)
    for part, values in features.values(causal):
        genetic += effects[part] @ np.nan_to_num(values - mean[part, None])
    scale = np.sqrt(options.h2) / genetic.std() if len(causal) else 0.0
    genetic *= scale
    covariates = _draw_covariates(options.covariates, features.n, rng)
    noise = rng.normal(size=features.n)
    if covariates:
        effect = rng.normal(size=len(covariates)) @ np.array(
            list(map(_standard, covariates.values()))
        )
        noise += np.sqrt(COVARIATE_SHARE / (1 - COVARIATE_SHARE)) * _standard(effect)
    if genetic.any():
        noise -= genetic * (noise @ genetic) / (genetic @ genetic)
    quantitative = genetic + np.sqrt(max(1 - genetic.var(), 0)) * _standard(noise)
    is_case = quantitative > np.quantile(quantitative, 1 - options.prevalence)
    return Phenotype(causal, effects * scale, genetic, quantitative, is_case, covariates)


def _standard(values: NDArray) -> NDArray:
    return (values - values.mean()) / (values.std() or 1)


def _draw_causal(
    features: Features, order: NDArray, options: PhenotypeOptions
) -> tuple[NDArray, NDArray]:
    """The first variants in `order` that are common enough, and their mean A1 counts."""
    rows, means = np.empty(0, int), np.empty(0)
    for span in spans(len(order), max(2 * options.causal, 256)):
        if len(rows) >= options.causal:
            break
        _, mean, sd, _ = Columns.of(features, order[span], np.arange(features.n)).summary
        usable = (sd > 0) & (np.minimum(mean, 2 - mean) / 2 >= options.maf)
        rows, means = np.append(rows, order[span][usable]), np.append(means, mean[usable])
    if len(rows) < options.causal:
        raise InputError(
            f"--causal {options.causal} is more than the {len(rows):,} variants with a minor "
            f"allele frequency of {options.maf:g} or more. Lower --causal or --maf."
        )
    ascending = np.argsort(rows[: options.causal])
    return rows[ascending], means[ascending]


def _draw_covariates(count: int, n: int, rng: np.random.Generator) -> dict[str, NDArray]:
    covariates = {"AGE": rng.integers(40, 71, n), "SEX": rng.integers(1, 3, n)}
    others = {f"COV{k}": rng.normal(size=n).round(4) for k in range(3, count + 1)}
    return dict(list((covariates | others).items())[:count])

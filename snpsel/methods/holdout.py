"""Samples that are kept aside, and how well a model predicts them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.methods.missing import FEWEST_SPARE
from snpsel.stats.design import independent_columns
from snpsel.stats.fit import first_guess, fit
from snpsel.stats.parameters import Parameters
from snpsel.streams import Stream


class Accuracy(NamedTuple):
    """As the family gives each."""

    covariates: dict[str, float]  # Of their own model.
    model: dict[str, float]
    calibration: dict[str, list[float]]


def shuffled(trait: Trait, rng: np.random.Generator) -> NDArray:
    """The trait's samples in random order, with the cases spread evenly along it."""
    order = rng.permutation(len(trait.y))
    if not trait.is_binary:
        return order
    place = np.empty(len(order))
    for members in (trait.y[order] == 0, trait.y[order] == 1):
        place[members] = (np.arange(members.sum()) + 0.5) / members.sum()
    return order[np.argsort(place, kind="stable")]


def hold_out(trait: Trait, fraction: float, seed: int) -> tuple[Trait, Trait | None]:
    """Split into training and held-out samples, with equal fractions of cases."""
    if not fraction:
        return trait, None
    order = shuffled(trait, Stream.HOLDOUT.generator(seed))
    held_out, training = map(np.sort, np.split(order, [round(fraction * len(order))]))
    x = trait.covariates.matrix[:, training]
    fewest = len(x) + FEWEST_SPARE
    if len(held_out) < 2 or len(training) < fewest or not trait.among(training).varies:
        raise InputError(
            f"--holdout {fraction:g} leaves {len(training):,} samples to train on and "
            f"{len(held_out):,} to judge by. It takes at least {fewest} in which the trait "
            "varies, and 2."
        )
    trait = replace(trait, covariates=trait.covariates.only(independent_columns(x @ x.T)))
    return trait.among(training), trait.among(held_out)


def predictions(
    training: Trait, judged: Trait, columns: Columns, parameters: Parameters
) -> tuple[NDArray, NDArray, NDArray]:
    """The means of the `judged` samples: by the covariates' own model, and by these parameters.

    Their coefficients are those of the covariates, and then of the columns, whose score comes last.
    """
    family = training.family
    z = judged.covariates.matrix
    alone = fit(family, training.design(), first_guess(family, training.y, len(z)))
    fixed, effects = np.split(parameters.coefficients, [len(z)])
    order = np.argsort(columns.rows, kind="stable")
    (score,) = columns[order].scores(effects[order, None], judged.samples)
    return (
        family.mean(alone.coefficients @ z, alone.nuisance),
        family.mean(fixed @ z + score, parameters.nuisance),
        score,
    )


def held_out_accuracy(
    training: Trait, held_out: Trait, columns: Columns, parameters: Parameters
) -> Accuracy:
    alone, mean, score = predictions(training, held_out, columns, parameters)
    family, y = held_out.family, held_out.y
    calibration = family.calibration(y, mean, score)
    return Accuracy(family.accuracy(y, alone), family.accuracy(y, mean), calibration)

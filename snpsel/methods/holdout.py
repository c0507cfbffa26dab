"""Samples that are kept aside, and how well a model predicts them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.methods.missing import FEWEST_SPARE
from snpsel.stats.accuracy import Gains, gains
from snpsel.stats.design import independent_columns
from snpsel.stats.fit import first_guess, fit
from snpsel.stats.parameters import Parameters
from snpsel.streams import Stream


class Accuracy(NamedTuple):
    """As the family gives each."""

    covariates: dict[str, float]  # Of their own model.
    model: dict[str, float]
    calibration: dict[str, list[float]]
    gains: Gains


def shuffled(trait: Trait, rng: np.random.Generator) -> NDArray:
    """The trait's samples in random order, with the cases spread evenly along it."""
    order = rng.permutation(len(trait.y))
    if not trait.is_binary:
        return order
    place = np.empty(len(order))
    for members in (trait.y[order] == 0, trait.y[order] == 1):
        place[members] = (np.arange(members.sum()) + 0.5) / members.sum()
    return order[np.argsort(place, kind="stable")]


def hold_out(
    trait: Trait, fraction: float, seed: int, families: NDArray | None = None
) -> tuple[Trait, Trait | None]:
    """Split into training and held-out samples: with equal fractions of cases, or by `families`."""
    if not fraction:
        return trait, None
    rng = Stream.HOLDOUT.generator(seed)
    if families is None:
        order = shuffled(trait, rng)
        held_out, training = map(np.sort, np.split(order, [round(fraction * len(order))]))
    else:
        is_held_out = _whole_families(families, fraction, rng)
        held_out, training = np.flatnonzero(is_held_out), np.flatnonzero(~is_held_out)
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


def _whole_families(families: NDArray, fraction: float, rng: np.random.Generator) -> NDArray:
    """Mark the samples of families in random order, each if that comes nearer to the fraction."""
    _, family, sizes = np.unique(families, return_inverse=True, return_counts=True)
    wanted = lacking = fraction * len(families)
    is_chosen = np.zeros(len(sizes), bool)
    for k in rng.permutation(len(sizes)).tolist():
        if sizes[k] < min(2 * lacking, lacking + wanted / 2):
            is_chosen[k] = True
            lacking -= sizes[k]
    if lacking > wanted / 2:
        raise InputError(
            f"--holdout-by cannot set {fraction:g} of the samples aside, as the largest family has "
            f"{sizes.max():,} of the {len(families):,}. Give a smaller --holdout, or name smaller "
            "families in the FIDs, for --holdout-by fid."
        )
    return is_chosen[family]


def covariates_only(trait: Trait) -> Parameters:
    start = first_guess(trait.family, trait.y, len(trait.covariates.matrix))
    return fit(trait.family, trait.design(), start).estimates


def predictions(
    training: Trait, judged: Trait, columns: Columns, parameters: Parameters
) -> tuple[NDArray, NDArray, NDArray]:
    """The means of the `judged` samples: by the covariates' own model, and by these parameters.

    Their coefficients are those of the covariates, and then of the columns, whose score comes last.
    """
    family = training.family
    z = judged.covariates.matrix
    alone = covariates_only(training)
    fixed, effects = np.split(parameters.coefficients, [len(z)])
    order = np.argsort(columns.rows, kind="stable")
    (score,) = columns[order].scores(effects[order, None], judged.samples)
    return (
        family.mean(alone.coefficients @ z, alone.nuisance),
        family.mean(fixed @ z + score, parameters.nuisance),
        score,
    )


def held_out_accuracy(
    training: Trait,
    held_out: Trait,
    columns: Columns,
    parameters: Parameters,
    families: NDArray | None,
) -> Accuracy:
    """`families` are as for `hold_out`, but of the whole cohort."""
    alone, mean, score = predictions(training, held_out, columns, parameters)
    family, y = held_out.family, held_out.y
    calibration = family.calibration(y, mean, score)
    own = None if families is None else families[held_out.samples]
    added = gains(family.accuracy, y, alone, mean, own)
    return Accuracy(family.accuracy(y, alone), family.accuracy(y, mean), calibration, added)

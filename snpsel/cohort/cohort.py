"""Genotypes, traits and covariates, joined into one checked Cohort."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort import covariates as cov
from snpsel.cohort.background import Background
from snpsel.cohort.sex import Sexes
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.io.formats.loadings import component_names
from snpsel.io.samples import Samples
from snpsel.journal import Journal
from snpsel.stats.design import Arrays
from snpsel.stats.families import LOGISTIC, Family

T = TypeVar("T")

BYTES_A_RESULT = 160  # For each variant, and each trait after the first.
BYTES_A_COVARIATE = 48  # For each sample: the value, and its copies in fits and sample vectors.
OWN_PREFIX = "snpsel_"  # For the names of components, where a covariate has one of them.
LEAST_RESIDUAL_DF = 3  # Samples beyond the number of covariate columns and the intercept.
LEAST_UNEXPLAINED = 1e-10  # Of the trait's variance. With less, it counts as fully explained.


@dataclass(frozen=True)
class Trait:
    """A trait with its own analysed samples: those that have it and every covariate."""

    name: str
    family: Family
    coding: dict[str, str]
    samples: NDArray  # Positions in the genotypes, ascending.
    y: NDArray  # (samples,), or (samples, columns) if its family takes several.
    covariates: cov.Covariates
    # (samples,): a part of every linear predictor that is not fitted.
    offset: NDArray | None = None

    @property
    def controls(self) -> NDArray:
        """Of its `samples`. Unless it is binary, that is all."""
        return self.samples[self.y == 0] if self.is_binary else self.samples

    @property
    def is_binary(self) -> bool:
        return self.family is LOGISTIC

    @property
    def outcome(self) -> NDArray:
        """(samples,): as one number, such as a grade or a martingale residual."""
        return self.family.outcome(self.y)

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.outcome))

    def among(self, which: NDArray) -> "Trait":
        covariates = replace(self.covariates, matrix=self.covariates.matrix.take(which, axis=1))
        offset = None if self.offset is None else self.offset[which]
        return replace(
            self, samples=self.samples[which], y=self.y[which], covariates=covariates, offset=offset
        )

    def shifted(self, by: NDArray) -> "Trait":
        """With more in its offset, (samples,)."""
        return replace(self, offset=by if self.offset is None else self.offset + by)

    def given(self, variants: Columns) -> "Trait":
        """With these variants among its covariates, as --condition would put them."""
        values = variants.take(self.samples).decoder()(slice(0, len(self.y)))
        terms = [cov.Term(f"variant {row}", row=row) for row in variants.rows.tolist()]
        return replace(self, covariates=self.covariates.plus(terms, values))

    def design(self, variants: NDArray | None = None) -> Arrays:
        """The regression on the covariates, and on these variants' values, (variants, samples)."""
        x = self.covariates.matrix
        predictors = x if variants is None else np.vstack([x, variants])
        return Arrays(self.y, predictors, x[:0], self.offset)


@dataclass(frozen=True)
class Cohort:
    samples: Samples
    variants: pa.Table
    features: Features
    rows: NDArray  # The variants that the subset options leave.
    traits: list[Trait]
    background: Background
    subset: NDArray  # The samples that --keep and --remove leave, with or without a trait.
    sexes: Sexes
    asked: list[str]  # The names of the traits, with any that proved unusable.

    def only_trait(self, command: str) -> Trait:
        if len(self.asked) > 1:
            raise InputError(
                f"{command} takes one trait. Name one with --pheno-name, and run it for each."
            )
        return self.traits[0]


def each_usable(step: Callable[[T], Trait], traits: dict[str, T], journal: Journal) -> list[Trait]:
    """Take a step with each trait, by name. One that fails is left out, unless all do."""
    usable = []
    errors = {}
    for name, trait in traits.items():
        try:
            usable.append(step(trait))
        except InputError as error:
            errors[name] = error
    if not usable:
        raise next(iter(errors.values()))
    for name, cause in errors.items():
        journal.facts.setdefault("unusable_traits", {})[name] = str(cause)
        journal.warn(f"Trait {name} is left out. {cause}")
    return usable


def with_components(cohort: Cohort, scores: NDArray, journal: Journal) -> tuple[Cohort, list[str]]:
    """With `scores`, (components, subset), among each trait's covariates; and their names there."""
    taken = {term.name for trait in cohort.traits for term in trait.covariates.terms}
    names = component_names(len(scores))
    if both := [name for name in names if name in taken]:
        while taken.intersection(names):
            names = [OWN_PREFIX + name for name in names]
        journal.warn(
            f"There are covariates called {some(both)} already. They stay, and the components of "
            f"--pcs join them as {some(names, 2)}."
        )
    size = BYTES_A_COVARIATE * len(names) * len(cohort.traits) * len(cohort.samples)
    cohort.features.workers.reserve(size, "these traits and components")
    terms = [cov.Term(name) for name in names]

    def with_terms(trait: Trait) -> Trait:
        values = scores[:, np.searchsorted(cohort.subset, trait.samples)]
        covariates = trait.covariates.plus(terms, values)
        check_room(f"Trait {trait.name}", trait.outcome, covariates, "--covar-name and --pcs")
        if dropped := [term for term in terms if term not in covariates.terms]:
            journal.warn(f"Covariates left out as collinear with others: {some(dropped, 20)}.")
        return replace(trait, covariates=covariates)

    traits = each_usable(with_terms, {trait.name: trait for trait in cohort.traits}, journal)
    return replace(cohort, traits=traits), names


def check_room(where: str, y: NDArray, covariates: cov.Covariates, flags: str) -> None:
    """Refuse a trait of which the covariates leave nothing to explain.

    With y standardised and X the covariates, (columns, samples), n R^2 = (Xy)' (XX')^-1 (Xy).
    """
    x = covariates.matrix
    if len(y) < len(x) + LEAST_RESIDUAL_DF:
        raise InputError(
            f"{where} has only {len(y)} samples for {len(x) - 1} covariate columns. "
            f"Use more samples, or fewer covariates with {flags}."
        )
    products = x @ ((y - y.mean()) / y.std())
    if products @ np.linalg.solve(x @ x.T, products) > len(y) * (1 - LEAST_UNEXPLAINED):
        raise InputError(
            f"{where} is fully explained by the covariates. Leave its copy out with {flags}."
        )

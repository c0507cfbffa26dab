"""Genotypes, traits and covariates, joined into one checked Cohort."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort import covariates as cov
from snpsel.cohort.background import Background, open_background
from snpsel.cohort.genotypes import Genotypes, open_genotypes
from snpsel.cohort.subsets import (
    apply_reasons,
    choose_variants,
    describe,
    find_conditions,
    sample_subsets,
)
from snpsel.cohort.traits import check_spread, code_trait
from snpsel.errors import InputError, some
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.io.formats.loadings import component_names
from snpsel.io.samples import Joined, Samples, SampleTable
from snpsel.io.text.table import TextColumn
from snpsel.io.text.values import Parser
from snpsel.journal import Journal
from snpsel.options.common import CohortOptions, flag
from snpsel.parallel.workers import Workers
from snpsel.stats.design import Arrays
from snpsel.stats.families import LOGISTIC, Family

BYTES_A_COVARIATE = 48  # For each sample: the value, and its copies in fits and sample vectors.
BYTES_A_RESULT = 160  # For each variant, and each trait after the first.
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
    y: NDArray
    covariates: cov.Covariates
    # (samples,): a part of every linear predictor that is not fitted.
    offset: NDArray | None = None

    @property
    def is_binary(self) -> bool:
        return self.family is LOGISTIC

    def among(self, which: NDArray) -> "Trait":
        covariates = replace(self.covariates, matrix=self.covariates.matrix.take(which, axis=1))
        offset = None if self.offset is None else self.offset[which]
        return replace(
            self, samples=self.samples[which], y=self.y[which], covariates=covariates, offset=offset
        )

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

    def only_trait(self, command: str) -> Trait:
        if len(self.traits) > 1:
            raise InputError(
                f"{command} takes one trait. Name one with --pheno-name, and run it for each."
            )
        return self.traits[0]


def load_cohort(options: CohortOptions, workers: Workers, journal: Journal) -> Cohort:
    _check_column_options(options)
    genotypes = open_genotypes(options, workers, journal)
    if options.min_info and not genotypes.features.are_dosages:
        journal.warn("--min-info is for dosages, and there are none, so it leaves nothing out.")
    parser = Parser.of(options.missing_values, journal)
    rows = choose_variants(genotypes.variants, options, journal)
    background = open_background(genotypes, options, journal)
    joined = read_traits(genotypes, options, journal)
    reasons = sample_subsets(genotypes.samples, options, journal)
    covariates = []
    if options.covar is not None:
        table = SampleTable(Path(options.covar), genotypes.samples, journal)
        covariates = cov.read_covariates(table, options.covar_name, options.cat_covar_name, parser)
        covariates = _without_traits(covariates, joined, options, journal)
    conditioned = np.empty(0, int)
    if options.condition is not None:
        conditioned = find_conditions(Path(options.condition), genotypes.variants, journal)
    builder = _TraitBuilder(genotypes, joined, covariates, conditioned, reasons, parser)
    traits = [builder.build(column, options.family) for column in joined.columns]
    columns = sum(len(trait.covariates.matrix) for trait in traits)
    covariate_bytes = BYTES_A_COVARIATE * columns * len(genotypes.samples)
    result_bytes = BYTES_A_RESULT * (len(traits) - 1) * len(rows)
    workers.reserve(covariate_bytes + result_bytes, "these traits and covariates")
    subset, _ = apply_reasons(len(genotypes.samples), reasons)
    return Cohort(
        genotypes.samples, genotypes.variants, genotypes.features, rows, traits, background, subset
    )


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
    traits = []
    for trait in cohort.traits:
        values = scores[:, np.searchsorted(cohort.subset, trait.samples)]
        covariates = trait.covariates.plus(terms, values)
        _check_room(f"Trait {trait.name}", trait.y, covariates, "--covar-name and --pcs")
        if dropped := [term for term in terms if term not in covariates.terms]:
            journal.warn(f"Covariates left out as collinear with others: {some(dropped, 20)}.")
        traits.append(replace(trait, covariates=covariates))
    return replace(cohort, traits=traits), names


def _check_column_options(options: CohortOptions) -> None:
    for name, needs in (
        ("pheno_name", "pheno"),
        ("covar_name", "covar"),
        ("cat_covar_name", "covar"),
    ):
        if getattr(options, name) and getattr(options, needs) is None:
            raise InputError(
                f"{flag(name)} names a column of the {flag(needs)} file. Give that too."
            )


def read_traits(
    genotypes: Genotypes, options: CohortOptions, journal: Journal, preferred: str | None = None
) -> Joined:
    samples = genotypes.samples
    if options.pheno is None:
        if genotypes.fam_trait is None:
            raise InputError(f"{samples.path} holds no trait. Give one with --pheno FILE.")
        return Joined(np.arange(len(samples)), [genotypes.fam_trait], samples)
    table = SampleTable(Path(options.pheno), samples, journal)
    known = [preferred] if preferred is not None and preferred in table.table.names else None
    joined = table.join(options.pheno_name or known, "PHENO")
    if len(joined.columns) > 1 and not options.pheno_name:
        names = some((column.name for column in joined.columns), 10)
        raise InputError(f"{options.pheno} has several traits: {names}. Choose with --pheno-name.")
    return joined


def _without_traits(
    covariates: list[cov.Covariate], traits: Joined, options: CohortOptions, journal: Journal
) -> list[cov.Covariate]:
    """One file often holds both, and a trait must not explain itself."""
    names = {column.name for column in traits.columns} if options.pheno else set()
    if both := [covariate.name for covariate in covariates if covariate.name in names]:
        journal.note(f"{options.covar}: {some(both)} is the trait, so it is not a covariate.")
    return [covariate for covariate in covariates if covariate.name not in names]


@dataclass(frozen=True)
class _TraitBuilder:
    genotypes: Genotypes
    joined: Joined
    covariates: list[cov.Covariate]
    conditioned: NDArray
    reasons: dict[str, NDArray]
    parser: Parser

    def build(self, column: TextColumn, family: str) -> Trait:
        journal = self.parser.journal
        total = len(self.genotypes.samples)
        coded = code_trait(column, family, self.parser)
        values = self.joined.spread(column, coded.values)
        reasons = self.reasons | {"missing trait": np.isnan(values)}
        reasons |= {f"missing {c.name}": np.isnan(c.values) for c in self.covariates}
        samples, left_out = apply_reasons(total, reasons)
        if not len(samples):
            raise InputError(
                f"{column.path}: no sample is left for trait {column.name}{describe(left_out)}. "
                "Check --pheno, --covar-name and the subsets."
            )
        y = values[samples]
        check_spread(column, coded, y)
        conditioned = self._conditioned_values(samples)
        covariates = cov.encode(self.covariates, conditioned, samples, journal)
        _check_room(f"{column.path}: trait {column.name}", y, covariates, "--covar-name")
        facts = {"family": coded.family.name, "read": total, "kept": len(y), "left_out": left_out}
        classes = ""
        if coded.family is LOGISTIC:
            cov.warn_of_pure_levels(self.covariates, samples, y, journal)
            facts |= {"cases": int(y.sum()), "controls": int((1 - y).sum())}
            classes = f" ({facts['cases']:,} cases, {facts['controls']:,} controls)"
        journal.facts.setdefault("samples", {})[column.name] = facts
        journal.note(
            f"Trait {column.name} ({coded.family.name}): {len(y):,} of {total:,} samples "
            f"kept{classes}{describe(left_out)}."
        )
        if covariates.terms:
            journal.note(f"Covariates: {some(covariates.terms, 30)}.")
        return Trait(column.name, coded.family, coded.coding, samples, y, covariates)

    def _conditioned_values(self, samples: NDArray) -> dict[cov.Term, NDArray]:
        """Each --condition variant's values in these samples, with the mean where uncalled."""
        if not len(self.conditioned):
            return {}
        features = self.genotypes.features
        names = self.genotypes.variants["SNP"]
        columns = Columns.of(features, self.conditioned, samples)
        summary = columns.summary
        standard = columns.decoder()(slice(0, features.n))[:, samples]
        values = summary.mean[:, None] + summary.sd[:, None] * standard
        terms = [cov.Term(names[row].as_py(), row=row) for row in self.conditioned.tolist()]
        return dict(zip(terms, values, strict=True))


def _check_room(where: str, y: NDArray, covariates: cov.Covariates, flags: str) -> None:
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

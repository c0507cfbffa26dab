"""A fit as a model on the scale of the input files."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.cohort.matching import occurrences
from snpsel.cohort.overlap import Sketch, witnesses
from snpsel.cohort.quality import count_alleles
from snpsel.errors import some
from snpsel.genotypes.columns import Columns
from snpsel.io.formats.model import VARIANTS, Coefficients, Model, ModelComponents, ModelTerm
from snpsel.journal import Journal
from snpsel.methods.holdout import covariates_only
from snpsel.stats.parameters import Parameters


def build_model(
    cohort: Cohort,
    trait: Trait,
    columns: Columns,
    parameters: dict[str, Parameters],
    components: ModelComponents | None,
) -> Model:
    """The variants of --condition come first, and then `columns`.

    Each set of `parameters` has the intercept, and the standardised slopes b of the trait's
    covariates and of the columns. Then beta = b / sd, and the intercept loses sum(beta * mean).
    """
    covariates = trait.covariates
    mean = np.append(covariates.mean, columns.summary.mean)
    sd = np.append(covariates.sd, columns.summary.sd)
    terms = [ModelTerm(term.name, term.level) for term in covariates.terms if term.row is None]
    unconditioned = covariates.only(np.arange(len(covariates.matrix)) <= len(terms))
    conditioned = Columns.of(columns.features, covariates.conditioned_rows, trait.samples)
    both = conditioned.joined(columns)
    frequency = count_alleles(both, trait.samples, cohort.sexes).frequency
    described = [
        *cohort.variants.take(both.rows).columns,
        frequency if columns.features.are_genotypes else pa.nulls(len(both)),
        mean[len(terms) :],
        np.arange(len(both)) < len(conditioned),
        occurrences(cohort.variants, both.rows),
    ]

    def unscaled(values: Parameters) -> Coefficients:
        beta = values.coefficients[1:] / sd[: len(values.coefficients) - 1]
        return Coefficients(
            intercept=float(values.coefficients[0] - beta @ mean[: len(beta)]),
            terms=beta[: len(terms)].tolist(),
            variants=beta[len(terms) :],
            nuisance=values.nuisance.tolist(),
        )

    fixed, effects = np.split(parameters["joint"].coefficients, [len(covariates.matrix)])

    def eta() -> NDArray:
        order = np.argsort(columns.rows, kind="stable")
        return (
            fixed @ covariates.matrix
            + columns[order].scores(effects[order, None], trait.samples)[0]
        )

    table = pa.table(described, VARIANTS.names).cast(VARIANTS)
    haploid = np.flatnonzero(np.isin(both.rows, cohort.sexes.halved)).tolist()
    sketch = []
    if columns.features.are_genotypes and len(at := witnesses(table, haploid)):
        values = np.vstack([each for _, each in columns.features.values(both.rows[at])])
        step, sums = Sketch.of(cohort.samples.iid.take(trait.samples), values[:, trait.samples])
        sketch = [step, *sums]
    used = {term.covariate for term in terms}
    return Model(
        family=trait.family.name,
        trait=trait.name,
        trait_coding=trait.coding,
        samples=len(trait.y),
        variants=table,
        terms=terms,
        levels={name: levels for name, levels in covariates.levels.items() if name in used},
        coefficients={name: unscaled(values) for name, values in parameters.items()},
        components=components,
        haploid=haploid,
        stored=trait.family.stored(trait.y, eta),
        covariates_only=unscaled(covariates_only(replace(trait, covariates=unconditioned))),
        sketch=sketch,
    )


def warn_of_repeated_ids(model: Model, variants: pa.Table, journal: Journal) -> None:
    counts = pc.value_counts(
        variants["SNP"].filter(pc.is_in(variants["SNP"], model.variants["SNP"]))
    )
    if len(repeated := counts.field("values").filter(pc.greater(counts.field("counts"), 1))):
        journal.warn(
            f"Several variants are called {some(repeated)}, so plink2 --score cannot use the "
            "weights file. snpsel predict can: it goes by position and alleles."
        )

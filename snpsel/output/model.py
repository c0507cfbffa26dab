"""A selection as a model on the scale of the input files."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.alleles import occurrences
from snpsel.cohort.cohort import Cohort
from snpsel.cohort.quality import count_alleles
from snpsel.io.formats.model import Coefficients, Model, ModelComponents, ModelTerm, ModelVariant
from snpsel.methods.select.selection import Selection


def build_model(
    cohort: Cohort, selection: Selection, components: ModelComponents | None = None
) -> Model:
    """Conditioned variants come first, then the selected ones in order of entry."""
    variants = cohort.variants
    trait = selection.problem.trait
    covariates = trait.covariates
    columns = selection.problem.columns[selection.selected]
    mean = np.append(covariates.mean, columns.summary.mean)
    sd = np.append(covariates.sd, columns.summary.sd)
    conditioned = [term.row for term in covariates.terms if term.row is not None]
    terms = [ModelTerm(term.name, term.level) for term in covariates.terms if term.row is None]
    rows = [*conditioned, *columns.rows.tolist()]
    described = variants.take(pa.array(rows, pa.int64())).to_pylist()
    all_columns = selection.problem.given(selection.selected)
    frequency = count_alleles(all_columns, trait.samples, cohort.sexes).frequency.tolist()

    def unscaled(parameters: NDArray) -> Coefficients:
        """From the family's extra parameter, the intercept and the standardised slopes b:

        beta = b / sd, and the intercept loses the sum of beta * mean.
        """
        extra = trait.family.extra
        beta = parameters[extra + 1 :] / sd
        return Coefficients(
            intercept=float(parameters[extra] - beta @ mean),
            terms=beta[: len(terms)].tolist(),
            variants=beta[len(terms) :].tolist(),
            log_shape=float(parameters[0]) if extra else None,
        )

    def variant(k: int, occurrence: int) -> ModelVariant:
        row = described[k]
        average = float(mean[len(terms) + k])
        return ModelVariant(
            chr=row["CHR"],
            id=row["SNP"],
            position=row["BP"],
            a1=row["A1"],
            a2=row["A2"],
            a1_freq=frequency[k] if columns.features.are_genotypes else None,
            mean=average,
            conditioned=k < len(conditioned),
            occurrence=occurrence,
        )

    used = {term.covariate for term in terms}
    return Model(
        family=trait.family.name,
        trait=trait.name,
        trait_coding=trait.coding,
        samples=len(trait.y),
        variants=[variant(k, count) for k, count in enumerate(occurrences(variants, rows))],
        terms=terms,
        levels={name: levels for name, levels in covariates.levels.items() if name in used},
        coefficients={
            "joint": unscaled(selection.joint.fit.parameters),
            "comblr": unscaled(selection.joint.comblr),
        },
        components=components,
        haploid=np.flatnonzero(np.isin(rows, cohort.sexes.halved)).tolist(),
    )

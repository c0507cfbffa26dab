"""A selection as a model on the scale of the input files."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.alleles import occurrences
from snpsel.io.formats.model import Coefficients, Model, ModelTerm, ModelVariant
from snpsel.methods.select.selection import Selection


def build_model(variants: pa.Table, selection: Selection) -> Model:
    """Variants held by --condition come first, then the selected ones in order of entry."""
    trait = selection.problem.trait
    covariates, columns = trait.covariates, selection.problem.columns[selection.selected]
    mean = np.append(covariates.mean, columns.summary.mean)
    sd = np.append(covariates.sd, columns.summary.sd)
    conditioned = [term.row for term in covariates.terms if term.row is not None]
    terms = [ModelTerm(term.name, term.level) for term in covariates.terms if term.row is None]
    rows = [*conditioned, *columns.rows.tolist()]
    described = variants.take(pa.array(rows, pa.int64())).to_pylist()

    def unscaled(parameters: NDArray) -> Coefficients:
        extra = trait.family.extra
        beta = parameters[extra + 1 :] / sd
        intercept, shape = (
            float(parameters[extra] - beta @ mean),
            float(parameters[0]) if extra else None,
        )
        return Coefficients(
            intercept, beta[: len(terms)].tolist(), beta[len(terms) :].tolist(), shape
        )

    def variant(k: int, occurrence: int) -> ModelVariant:
        row, average = described[k], float(mean[len(terms) + k])
        frequency = average / 2 if columns.features.are_genotypes else None
        place = row["CHR"], row["SNP"], row["BP"], row["A1"], row["A2"]
        return ModelVariant(*place, frequency, average, k < len(conditioned), occurrence)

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
    )

"""OUT.loci.tsv: a paper's table, with a row for each signal of a selection or clump of a scan."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.cohort.cohort import Trait
from snpsel.cohort.genes import Genes
from snpsel.cohort.quality import count_alleles
from snpsel.cohort.sex import Sexes
from snpsel.genotypes.columns import Columns
from snpsel.output.tables import numbers
from snpsel.output.tsv import LOG_P

Z_95 = 1.959964
LOGISTIC_VARIANCE = np.pi**2 / 3
OF_LEADS = ("CHR", "SNP", "BP", "A1", "A2", "A1_FREQ", "BETA", "SE", "P")
OF_SAMPLES = ("FREQ_CASES", "FREQ_CONTROLS", "VARIANCE_EXPLAINED")


def loci_table(
    trait: str,
    family: str,
    leads: pa.Table,
    sets: list[pa.Table],
    of_samples: NDArray,
    genes: Genes | None,
) -> pa.Table:
    """`leads` are rows of a scan or selection, and each one's set has its members' rows.

    `of_samples` is (3, leads), as `in_samples` gives it.
    """
    beta, se = (leads[name].to_numpy() for name in ("BETA", "SE"))
    with np.errstate(over="ignore"):
        odds = np.exp(beta + Z_95 * np.outer([0, -1, 1], se))
    odds = np.where(np.isfinite(odds) & (family in ("logistic", "ordinal")), odds, np.nan)
    positions = [each["BP"].drop_null().to_pylist() for each in sets]
    nothing = pa.nulls(len(leads), pa.string()), pa.nulls(len(leads), pa.int64())
    gene, distance = genes.nearest(leads) if genes else nothing
    return pa.table(
        {
            "TRAIT": pa.array([trait] * len(leads), pa.string()),
            **{name: leads[name] for name in OF_LEADS},
            **dict(zip(("OR", "OR_LOW", "OR_HIGH"), map(numbers, odds), strict=True)),
            **dict(zip(OF_SAMPLES, map(numbers, of_samples), strict=True)),
            "SET_SIZE": pa.array(map(len, sets), pa.int64()),
            "SET_START": pa.array([min(each, default=None) for each in positions], pa.int64()),
            "SET_END": pa.array([max(each, default=None) for each in positions], pa.int64()),
            "GENE": gene,
            "GENE_DISTANCE": distance,
            LOG_P: leads["NEG_LOG10_P"],
        }
    )


def in_samples(trait: Trait, columns: Columns, beta: NDArray, sd: NDArray, sexes: Sexes) -> NDArray:
    """(3, variants): A1's frequency in cases and in controls, and the share of variance explained.

    With v = (beta sd)^2, that share is v / var(y) of a linear trait. Of a binary one's logistic
    liability it is v / (v + pi^2 / 3). `sd` is that of the variants as they were tested.
    """
    found = np.full((len(OF_SAMPLES), len(columns)), np.nan)
    variance = (beta * sd) ** 2
    if trait.family.quadratic:
        found[2] = variance / trait.y.var()
    if trait.is_binary:
        found[2] = variance / (variance + LOGISTIC_VARIANCE)
    if trait.is_binary and columns.features.are_genotypes:
        order = np.argsort(columns.rows, kind="stable")
        for row, status in zip(found, (1, 0), strict=False):
            samples = trait.samples[trait.y == status]
            own = Columns.of_all_ranks(columns.features, columns.rows[order], samples)
            frequency = count_alleles(own, samples, sexes).frequency
            row[order] = np.where(own.summary.called > 0, frequency, np.nan)
    return found

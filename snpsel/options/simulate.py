"""Options of the simulators."""

from collections.abc import Sequence
from dataclasses import dataclass

from snpsel.errors import InputError
from snpsel.options.common import File, RunOptions, as_list, option


@dataclass(frozen=True, kw_only=True)
class CohortSimulationOptions(RunOptions):
    samples: int = option(1000, "People to simulate.", within="[1, 5000000]")
    variants: int = option(10000, "Variants to simulate.", within="[1, 100000000]")
    ne: float = option(11418.0, "Effective population size.", within="[0, 1e9]")
    missing_rate: float = option(0.0, "Share of calls that are missing.", within="[0, 1)")


@dataclass(frozen=True, kw_only=True)
class PhenotypeOptions(RunOptions):
    bfile: File | Sequence[File] | None = option(
        None,
        "PLINK 1 fileset. Repeat it for per-chromosome filesets.",
        "PREFIX",
        repeats=True,
        required=True,
    )
    causal: int = option(100, "Causal variants; 0 gives a null trait.", within="[0, inf)")
    h2: float = option(0.7, "Heritability of the quantitative trait.", within="[0, 1]")
    prevalence: float = option(0.5, "Share of cases in the binary trait.", within="(0, 1)")
    maf: float = option(
        0.01, "Least minor allele frequency of a causal variant.", within="[0, 0.5]"
    )
    covariates: int = option(
        0, "Covariates that bear on the trait, for OUT.covar.", within="[0, 1000]"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not as_list(self.bfile):
            raise InputError("Give the genotypes with --bfile PREFIX.")

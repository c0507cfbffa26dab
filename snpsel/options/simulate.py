"""Options of the simulators."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from snpsel.errors import InputError
from snpsel.options.common import (
    ANCESTRY,
    GENOTYPES,
    TRAIT,
    File,
    Names,
    RunOptions,
    as_list,
    option,
)

DEFAULT_PEOPLE = 1000
DEFAULT_FST = 0.01  # About that between the north and the south of Europe.
MOST_PEOPLE = 5_000_000  # As many samples as the readers take.


@dataclass(frozen=True)
class DiseaseLocus:
    """Risks with one and with two copies of A1, relative to none."""

    id: str
    heterozygous: float
    homozygous: float

    @classmethod
    def parse(cls, text: str) -> "DiseaseLocus":
        with contextlib.suppress(ValueError):
            name, one, two = text.rsplit(":", 2)
            if 0 < float(one) < math.inf and 0 < float(two) < math.inf:
                return cls(name, float(one), float(two))
        raise InputError(
            f"--disease-locus {text!r} must be ID:RR_HET:RR_HOM with risks above 0, such as "
            "rs12:1.5:2.25."
        )


@dataclass(frozen=True, kw_only=True)
class CohortSimulationOptions(RunOptions):
    samples: int | None = option(
        None, "People to simulate. Default: 1000.", within="[1, 5000000]", heading="The cohort"
    )
    variants: int | None = option(
        None,
        "Variants, evenly spread. Default: 10000, or all of the reference's.",
        within="[1, 100000000]",
    )
    missing_rate: float = option(0.0, "Share of calls that are missing.", within="[0, 1)")
    reference: File | None = option(
        None, "Phased haplotypes. Default: a made-up panel.", "VCF", heading="Haplotypes"
    )
    hap: File | None = option(
        None, "Instead of --reference: haplotypes in IMPUTE's format.", "FILE"
    )
    legend: File | None = option(None, "The sites of --hap.", "FILE")
    chr: str | None = option(None, "The chromosome of --hap. Default: the map's, or 1.", "NAME")
    map: File | Sequence[File] | None = option(
        None, "The reference's genetic map. Repeat it for more chromosomes.", "FILE", repeats=True
    )
    ne: float = option(11418.0, "Effective population size.", within="[0, 1e9]")
    cases: int | None = option(
        None, "Instead of --samples: cases.", within="[0, 5000000]", heading="Cases and controls"
    )
    controls: int | None = option(
        None, "Controls, drawn from the population.", within="[0, 5000000]"
    )
    disease_locus: str | Sequence[str] | None = option(
        None,
        "A variant, and the relative risks of its A1. Repeatable.",
        "ID:RR_HET:RR_HOM",
        repeats=True,
    )
    populations: int = option(
        1, "Populations, of equal size.", "K", within="[1, 1000]", heading=ANCESTRY
    )
    fst: float | None = option(
        None, "Fst between any two populations. Default: 0.01.", "F", within="[0, 0.5]"
    )
    sibs: int = option(1, "Full sibs in each family.", "N", within="[1, 5000000]")

    def __post_init__(self) -> None:
        super().__post_init__()
        by_status = self.cases is not None or self.controls is not None
        is_sum_wrong = self.samples not in (None, self.people)
        is_out_of_range = by_status and not 0 < self.people <= MOST_PEOPLE
        families = -(-self.people // self.sibs)
        mistakes = {
            "--hap and --legend go together.": (self.hap is None) != (self.legend is None),
            "Give either --reference or --hap, not both.": self.reference and self.hap,
            "--map goes with --reference or --hap.": self.map and not (self.reference or self.hap),
            "--chr goes with --hap.": self.chr and not self.hap,
            "--disease-locus needs --cases.": self.loci and not self.cases,
            "--cases and --controls must add up to --samples.": is_sum_wrong,
            "--cases and --controls must add up to between 1 and 5,000,000.": is_out_of_range,
            "--fst needs --populations 2 or more.": self.fst is not None and self.populations == 1,
            "--populations and --sibs go with --samples, not with --cases or --controls. For a "
            "binary trait on such a cohort, use simulate phenotype.": (
                by_status and max(self.populations, self.sibs) > 1
            ),
            f"--populations {self.populations} is more than the number of families, {families:,}. "
            "Give more --samples.": self.populations > families,
        }
        for message in filter(mistakes.get, mistakes):
            raise InputError(message)

    @property
    def people(self) -> int:
        if self.cases is None and self.controls is None:
            return self.samples or DEFAULT_PEOPLE
        return (self.cases or 0) + (self.controls or 0)

    @property
    def drift(self) -> float:
        """The Fst to simulate."""
        if self.populations == 1:
            return 0.0
        return DEFAULT_FST if self.fst is None else self.fst

    @property
    def loci(self) -> list[DiseaseLocus]:
        return [DiseaseLocus.parse(text) for text in as_list(self.disease_locus)]


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(RunOptions):
    features: int = option(
        100, "Features, besides the target.", within="[1, 1000000]", heading="The network"
    )
    samples: int = option(1000, "Samples to draw.", within="[1, 5000000]")
    connectivity: float = option(
        10.0, "Mean number of a node's parents and children.", within="[0, 1000]"
    )
    noise_sd: float = option(
        1.0, "Standard deviation of each node's own noise.", within="[1e-6, 1e6]"
    )
    prevalence: float = option(0.5, "Share of cases in the target.", within="(0, 1)")
    as_genotypes: bool = option(False, "Cut the features into genotypes, and write a fileset.")


@dataclass(frozen=True, kw_only=True)
class PhenotypeOptions(RunOptions):
    bfile: File | Sequence[File] | None = option(
        None,
        "PLINK 1 fileset. Repeat it for per-chromosome filesets.",
        "PREFIX",
        repeats=True,
        required=True,
        heading=GENOTYPES,
    )
    chr_set: int | None = option(None, "The species' autosomes, as in PLINK.", within="[1, inf)")
    causal: int = option(
        100, "Causal variants; 0 gives a null trait.", within="[0, inf)", heading=TRAIT
    )
    h2: float = option(0.7, "Heritability of the quantitative trait.", within="[0, 1]")
    prevalence: float = option(0.5, "Share of cases in the binary trait.", within="(0, 1)")
    maf: float = option(
        0.01, "Least minor allele frequency of a causal variant.", within="[0, 0.5]"
    )
    covariates: int = option(
        0, "Covariates that bear on the trait, for OUT.covar.", within="[0, 1000]"
    )
    causal_chr: Names | int | None = option(
        None, "Chromosomes of the causal variants, such as 1-4,22.", "LIST", repeats=True
    )
    population_h2: float = option(
        0.0, "Share of variance that is a shift between populations.", "F", within="[0, 1]"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not as_list(self.bfile):
            raise InputError("Give the genotypes with --bfile PREFIX.")
        if self.causal and self.h2 + self.population_h2 > 1:
            raise InputError(
                f"--h2 {self.h2:g} and --population-h2 {self.population_h2:g} add up to more than "
                "1. Lower one of them."
            )

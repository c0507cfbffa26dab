"""Options of qc, pca, scan, screen, select, polygenic and predict."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from snpsel.errors import InputError
from snpsel.options.common import (
    ANCESTRY,
    RUNNING,
    CohortOptions,
    File,
    Names,
    RelatednessOptions,
    SubsetOptions,
    flag,
    headings,
    option,
    split_names,
)

# Defaults that depend on other options. The help texts below repeat them.
GENOME_WIDE_ALPHA = 5e-8
MATRIX_ALPHA = 0.01
POOLED_DROP_ALPHA = 0.01
PCS = 10
LEAST_MAX_VARS = 500
SAMPLES_A_VARIANT = 10
BYTES_A_PAIR = 160  # Of selected variants: the information matrix, its factors and their copies.
MAX_VARS_FISHER_OR_PASS = 100

# Headings of options that only some selections use.
PFBP = "PFBP (parallel forward-backward selection with pruning)"
SAMPLE_SETS = "PFBP's Sample Sets, which seldom need a change"
PASS = "PaSS (particle swarm stepwise), with --method pass"
SUMMARIES = "Summary statistics, with the genotypes as their LD panel"

SUMMARY_COLUMNS = (
    "snp",
    "chr",
    "bp",
    "a1",
    "a2",
    "freq",
    "beta",
    "or",
    "se",
    "z",
    "p",
    "log10p",
    "n",
)
NEED_INDIVIDUALS = (
    "pheno pheno_name event_name entry_name covar covar_name cat_covar_name one rank_normal matrix "
    "mixed null pcs project grm_bfile grm_extract holdout holdout_by method combine set_size"
)

CODINGS = ("additive", "dominant", "recessive", "genotypic")
PRIORS = ("mixture", "normal")  # Of the variants' effects.
SUM_TOLERANCE = 1e-6  # Within which chances must add up to 1.


@dataclass(frozen=True, kw_only=True)
class QcOptions(SubsetOptions):
    king_table_filter: float = option(
        0.0884,
        "List the pairs whose kinship is above K.",
        "K",
        within="[-1, 0.5)",
        heading=ANCESTRY,
    )


@dataclass(frozen=True, kw_only=True)
class PcaOptions(RelatednessOptions, SubsetOptions):
    pcs: int | None = option(
        None,
        "Components. Default: 10; all of them with --project.",
        "K",
        within="[1, 200]",
        heading=ANCESTRY,
    )
    project: File | None = option(
        None, "Place the cohort on the components of this OUT.loadings.tsv.", "FILE"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pcs is None and self.project is None:
            object.__setattr__(self, "pcs", PCS)


@dataclass(frozen=True, kw_only=True)
class ComponentOptions(RelatednessOptions, CohortOptions):
    """A cohort with principal components among its covariates."""

    pcs: int = option(
        0,
        "Principal components to compute and add as covariates.",
        "K",
        within="[0, 200]",
        heading=ANCESTRY,
    )
    project: File | None = option(
        None,
        "Take those components from this OUT.loadings.tsv, in place of computing them.",
        "FILE",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.project is not None and not self.pcs:
            raise InputError("--project holds components. Say how many to use with --pcs.")

    @property
    def needs_background(self) -> bool:
        """Whether it has a use for components or for kinship."""
        by_kinship = getattr(self, "holdout_by", None) == "kinship"
        return bool(self.pcs) or self.king_cutoff is not None or by_kinship


@dataclass(frozen=True, kw_only=True)
class AssociationOptions(ComponentOptions):
    """How scan and select allow for ancestry and relatives."""

    mixed: bool = option(False, "Allow for ancestry and relatives with a mixed model.")
    null: File | None = option(None, "Reuse the OUT.null.npz of a run with --mixed.", "FILE")
    genes: File | None = option(
        None, "GFF3, GTF or BED, for each locus's nearest gene.", "FILE", heading=RUNNING
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.null is not None and not self.mixed:
            raise InputError("--null holds a mixed model. Give --mixed too.")
        if (self.grm_bfile or self.grm_extract) and not (self.mixed or self.needs_background):
            raise InputError("--grm-bfile and --grm-extract go with --mixed or --pcs.")


@dataclass(frozen=True, kw_only=True)
class ScanOptions(AssociationOptions):
    prior: str = option(
        "normal",
        "The mixed model's prior. A mixture is slower, and often stronger.",
        choices=PRIORS,
        heading=ANCESTRY,
    )
    test: str = option(
        "score", "The test.", choices=("score", "lrt", "pearson", "welch"), heading="The scan"
    )
    coding: str = option("additive", "How copies of A1 count.", choices=CODINGS)
    interaction: str | None = option(
        None, "Also test each variant's product with this covariate.", "COL"
    )
    alpha: float | None = option(
        None, "The P of a hit. Default: that of --perm, or 5e-8.", "P", within="(0, 1)"
    )
    perm: int | None = option(
        None, "Find the genome-wide threshold from N null scans.", "N", within="[20, 1e6]"
    )
    format: str = option("tsv", "Format of the scan table.", choices=("tsv", "tsv.gz", "parquet"))
    no_spa: bool = option(False, "Do not use saddlepoint p-values.")
    top: int | None = option(None, "Write the K best IDs to OUT.kept.txt.", "K", within="[1, inf)")
    null_only: bool = option(
        False,
        "With --mixed: write OUT.null.npz and OUT.chromosomes.txt, and test nothing.",
        heading="A job for each chromosome",
    )
    chr_index: int | None = option(
        None, "Test only the chromosome on line K of OUT.chromosomes.txt.", "K", within="[1, inf)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mixed and self.test != "score":
            raise InputError(f"--mixed has a score test only. Leave out --test {self.test}.")
        if self.prior != "normal" and not self.mixed:
            raise InputError("--prior is that of the mixed model. Give --mixed too.")
        if self.null_only and (self.null is not None or not self.mixed):
            raise InputError("--null-only fits a mixed model. Give --mixed, and no --null.")
        if self.perm and (self.null_only or self.chr_index):
            raise InputError(
                "--perm needs all chromosomes in one scan, so it takes neither --null-only nor "
                "--chr-index. Find the threshold in a run of its own, and give it as --alpha."
            )
        if self.pcs and self.test == "welch":
            raise InputError("--test welch cannot allow for --pcs. Use --test score.")
        if self.coding == "genotypic" and (self.interaction or self.perm):
            raise InputError("--coding genotypic takes neither --interaction nor --perm.")
        has_two_terms = self.coding == "genotypic" or self.interaction
        if (has_two_terms or self.perm) and (self.test != "score" or self.prior != "normal"):
            raise InputError(
                "--interaction, --perm and --coding genotypic take neither --test nor --prior."
            )

    @property
    def is_plain(self) -> bool:
        return self.coding == "additive" and not (self.mixed or self.interaction or self.perm)

    def check_suits(self, family: str) -> None:
        has_two_terms = self.coding == "genotypic" or self.interaction
        if has_two_terms and family not in ("logistic", "linear"):
            what = "--interaction" if self.interaction else "--coding genotypic"
            raise InputError(f"{what} takes a logistic or linear trait, not {family}.")
        if self.perm and family not in ("logistic", "linear") and self.mixed:
            raise InputError(f"--perm with --mixed takes a logistic or linear trait, not {family}.")


@dataclass(frozen=True, kw_only=True)
class ScreenOptions(CohortOptions):
    measure: str = option(
        "pearson",
        "The measure of dependence.",
        choices=("pearson", "kendall", "sirs", "dcor"),
        heading="The measure",
    )
    segments: int = option(
        1, "Segments of samples, each estimated on its own.", "M", within="[1, inf)"
    )
    repeats: int = option(
        1, "Random partitions into segments to average over.", "R", within="[1, inf)"
    )
    aggregate: str = option(
        "acs", "Average the components, or the segments' estimates.", choices=("acs", "sas")
    )
    top: int | None = option(
        None, "Keep the K best. Default: n / log n.", "K", within="[1, inf)", heading="What to keep"
    )
    threshold: float | None = option(
        None, "Keep those with an OMEGA of G or more.", "G", within="(-inf, inf)"
    )
    probes: int | None = option(
        None, "Keep those that beat all of Q null probes.", "Q", within="[1, inf)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(cut is not None for cut in (self.top, self.threshold, self.probes)) > 1:
            raise InputError("Give only one of --top, --threshold and --probes.")


def _holdout_by() -> Any:
    return option(None, "Hold out whole families. Default: samples.", choices=("fid", "kinship"))


def _check_holdout(holdout: float, by: str | None) -> None:
    if by and not holdout:
        raise InputError(
            "--holdout-by says how to hold samples out. Give their share with --holdout."
        )


def _chances(flag: str, given: str | Sequence[float], count: int) -> tuple[float, ...]:
    with contextlib.suppress(ValueError):
        chances = tuple(map(float, given.split(",") if isinstance(given, str) else given))
        if len(chances) == count and min(chances) >= 0 and abs(sum(chances) - 1) < SUM_TOLERANCE:
            return chances
    raise InputError(f"{flag} takes {count} chances that add up to 1, not {given!r}.")


@dataclass(frozen=True, kw_only=True)
class PfbpSettings:
    """What PFBP needs of `SelectOptions`, with every default settled."""

    alpha: float
    drop_alpha: float
    max_vars: int
    runs: float
    early_drop: bool
    early_stop: bool
    early_return: bool
    sets_per_group: int
    bootstraps: int
    p_drop: float
    p_stop: float
    p_return: float
    return_tolerance: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class SummaryOptions(AssociationOptions):
    """A study's tests, in place of its individuals."""

    sumstats: File | Sequence[File] | None = option(
        None,
        "A study's test of each variant, as text or Parquet. chr# stands for a file a chromosome.",
        "FILE",
        repeats=True,
        heading=SUMMARIES,
    )
    sumstats_cols: Names | None = option(
        None,
        f"Columns of an unknown layout, such as a1=EA. Keys: {', '.join(SUMMARY_COLUMNS)}.",
        "KEY=NAME,...",
        repeats=True,
    )
    n: float | None = option(
        None, "The study's size, where the file has none.", "N", within="[10, inf)"
    )
    ld_in_sample: bool = option(False, "The panel is the study's own people, so its LD is exact.")
    ld_window_kb: float = option(
        1000.0, "Variants further apart count as independent.", "KB", within="(0, 1e6]"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [
            each.name for each in fields(self) if getattr(self, each.name) not in (each.default, [])
        ]
        if not self.sumstats:
            if strays := [name for name in given if headings(type(self))[name] == SUMMARIES]:
                raise InputError(f"{flag(strays[0])} goes with --sumstats.")
        elif strays := [name for name in given if name in NEED_INDIVIDUALS.split()]:
            raise InputError(
                f"{flag(strays[0])} needs the study's individuals, and --sumstats has only its "
                "tests. Leave it out."
            )
        elif self.family not in ("auto", "linear", "logistic"):
            raise InputError(f"--sumstats takes --family linear or logistic, not {self.family}.")
        self.named_columns()

    def named_columns(self) -> dict[str, str]:
        """Those of --sumstats-cols, by their keys."""
        named: dict[str, str] = {}
        for item in split_names(self.sumstats_cols):
            key, _, name = map(str.strip, item.partition("="))
            if key.lower() not in SUMMARY_COLUMNS or not name or key.lower() in named:
                raise InputError(
                    f"--sumstats-cols takes KEY=NAME, not {item!r}, with each key once. The keys "
                    f"are {', '.join(SUMMARY_COLUMNS)}."
                )
            named[key.lower()] = name
        return named


@dataclass(frozen=True, kw_only=True)
class SelectOptions(SummaryOptions):
    method: str = option("pfbp", "The search.", choices=("pfbp", "pass"), heading="The selection")
    resume: bool = option(False, "Go on from OUT.checkpoint.json, if there is one.")
    holdout: float = option(0.0, "Share of samples kept aside to judge each step.", within="[0, 1)")
    holdout_by: str | None = _holdout_by()
    max_vars: int | None = option(
        None,
        "Most variants to select. Default: a tenth of the samples, as memory allows, but at least "
        "500; 100 with fisher or pass.",
        within="[1, inf)",
    )
    no_swap: bool = option(False, "Keep a variant where neighbours in LD fit better.")
    alpha: float | None = option(
        None,
        "P-value to enter and stay. Default: 5e-8; 0.01 with --matrix.",
        within="(0, 1)",
        heading=PFBP,
    )
    drop_alpha: float | None = option(
        None,
        "P-value above which Early Dropping drops. Default: 0.01; --alpha with fisher.",
        within="(0, 1)",
    )
    runs: int | str = option("2", "Most Runs, or all: until nothing changes.", "N|all")
    no_early_drop: bool = option(False, "Switch Early Dropping off.")
    combine: str = option(
        "pooled",
        "How the Sample Sets' evidence is combined.",
        choices=("pooled", "fisher"),
        heading=SAMPLE_SETS,
    )
    no_early_stop: bool = option(False, "Switch Early Stopping off.")
    no_early_return: bool = option(False, "Switch Early Return off.")
    set_size: int | None = option(None, "Samples in a Sample Set.", within="[8, inf)")
    set_rule: str = option("std", "Rule for the size of a Sample Set.", choices=("std", "epv"))
    sets_per_group: int = option(30, "Sample Sets between two decisions.", within="[1, inf)")
    bootstraps: int = option(999, "Bootstrap draws for a decision.", within="[1, 100000]")
    p_drop: float = option(0.99, "Certainty that Early Dropping needs.", within="(0, 1]")
    p_stop: float = option(0.99, "Certainty that Early Stopping needs.", within="(0, 1]")
    p_return: float = option(0.95, "Certainty that Early Return needs.", within="(0, 1]")
    return_tolerance: float = option(
        0.9, "Likelihood ratio that Early Return counts as just as good.", within="(0, 1]"
    )
    criterion: str = option(
        "ebic",
        "The information criterion.",
        choices=("aic", "bic", "ebic", "hdbic", "hdhqc"),
        heading=PASS,
    )
    gamma: float = option(1.0, "The gamma of ebic, the extended BIC.", within="[0, 1]")
    particles: int = option(64, "Particles, in swarms of 16.", within="[1, 1000000]")
    iterations: int = option(64, "Moves of each particle.", within="[1, inf)")
    forward_probs: str | Sequence[float] = option(
        "0.1,0.8,0.1", "Chances of each way to add.", "BEST,GREEDY,RANDOM"
    )
    backward_probs: str | Sequence[float] = option(
        "0.9,0.1", "Chances of each way to remove.", "GREEDY,RANDOM"
    )
    penalty_variants: int | None = option(
        None,
        "The p of the penalty, such as the variants before screening.",
        within="[1, inf)",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.move_chances()
        _check_holdout(self.holdout, self.holdout_by)
        if self.method == "pass" and self.combine == "fisher":
            raise InputError("--combine fisher belongs to --method pfbp, not to pass.")
        if self.mixed and (self.method == "pass" or self.combine == "fisher"):
            raise InputError("--mixed has its own search. Leave out --method and --combine.")
        if self.runs != "all" and not (str(self.runs).isdecimal() and int(self.runs) > 0):
            raise InputError(f"--runs must be a positive whole number or all, not {self.runs!r}.")
        if self.resume and self.out is None:
            raise InputError("--resume needs the --out of the run to go on from.")
        self._settle_defaults()

    def _settle_defaults(self) -> None:
        fisher = self.combine == "fisher"
        alpha = self.alpha or (MATRIX_ALPHA if self.matrix else GENOME_WIDE_ALPHA)
        if self.drop_alpha is not None and self.drop_alpha < alpha:
            raise InputError(f"--drop-alpha must be at least --alpha, which is {alpha:g}.")
        defaults = {
            "alpha": alpha,
            "drop_alpha": alpha if fisher else max(alpha, POOLED_DROP_ALPHA),
            "max_vars": MAX_VARS_FISHER_OR_PASS if fisher or self.method == "pass" else None,
        }
        for name, default in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)

    @property
    def swaps(self) -> bool:
        """With all three heuristics off, the result is that of plain forward-backward selection."""
        is_plain = self.no_early_drop and self.no_early_stop and self.no_early_return
        return not (self.no_swap or is_plain)

    def check_suits(self, family: str) -> None:
        is_limited = self.method == "pass" or self.combine == "fisher"
        if is_limited and family not in ("logistic", "linear"):
            what = "--method pass" if self.method == "pass" else "--combine fisher"
            raise InputError(
                f"{what} takes a logistic or linear trait, not {family}. Leave it out."
            )

    def move_chances(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        forward = _chances("--forward-probs", self.forward_probs, 3)
        backward = _chances("--backward-probs", self.backward_probs, 2)
        return forward, backward

    def deciding(self) -> dict[str, Any]:
        """The options that, with the data, decide what is selected."""
        general = {f.name for f in fields(SummaryOptions)} - {"mixed"}
        names = {f.name for f in fields(self)} - general - {"resume"}
        values = {name: getattr(self, name) for name in sorted(names | {"seed"})}
        forward, backward = self.move_chances()
        return values | {
            "runs": str(self.runs),
            "forward_probs": list(forward),
            "backward_probs": list(backward),
        }

    def pfbp_settings(self, room: int, memory: int) -> PfbpSettings:
        """`room` is the most variants that the samples can bear, and `memory` is in bytes."""
        affordable = min(room // SAMPLES_A_VARIANT, math.isqrt(memory // BYTES_A_PAIR))
        names = [f.name for f in fields(PfbpSettings)]
        same = {name: getattr(self, name) for name in names if hasattr(self, name)}
        runs = math.inf if self.runs == "all" else int(self.runs)
        derived: dict[str, Any] = {
            "max_vars": min(self.max_vars or max(affordable, LEAST_MAX_VARS), room),
            "runs": 1 if self.no_early_drop else runs,  # Further Runs only make up for dropping.
            "early_drop": not self.no_early_drop,
            "early_stop": not self.no_early_stop,
            "early_return": not self.no_early_return,
        }
        return PfbpSettings(**(same | derived))


@dataclass(frozen=True, kw_only=True)
class PolygenicOptions(ComponentOptions):
    prior: str = option(
        "mixture",
        "The effects' prior: a mixture of normals, or one normal, which is GBLUP.",
        choices=PRIORS,
        heading="The model",
    )
    holdout: float = option(0.0, "Share of samples kept aside to judge it.", within="[0, 1)")
    holdout_by: str | None = _holdout_by()
    resume: bool = option(False, "Go on from OUT.checkpoint.json, if there is one.")

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_holdout(self.holdout, self.holdout_by)
        if (self.grm_bfile or self.grm_extract) and not self.needs_background:
            raise InputError(
                "--grm-bfile and --grm-extract go with --pcs. Choose the model's variants with "
                "--extract."
            )
        if self.resume and self.out is None:
            raise InputError("--resume needs the --out of the run to go on from.")

    def deciding(self) -> dict[str, Any]:
        """The options that, with the data, decide the model."""
        return {name: getattr(self, name) for name in ("holdout", "holdout_by", "prior", "seed")}


@dataclass(frozen=True, kw_only=True)
class PredictOptions(RelatednessOptions, CohortOptions):
    model: object = option(
        None, "Model file from select or polygenic.", "FILE", required=True, heading="The model"
    )
    weights: str = option("joint", "Which coefficients to use.", choices=("joint", "comblr"))
    held_out: File | None = option(
        None, "Score only samples of this OUT.holdout.txt, whatever --keep lists.", "FILE"
    )
    at_time: float | None = option(
        None, "With Cox's model, add RISK: the chance of the event by then.", "T", within="[0, inf)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model is None:
            raise InputError("Give the model with --model OUT.model.json.")

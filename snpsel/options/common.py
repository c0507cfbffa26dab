"""How an option is declared and checked, and the options that commands share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from snpsel.errors import InputError

File = str | Path
Files = File | Sequence[File]
Names = str | Sequence[str]  # Comma-separated, or a list.
ALL = "all"  # In place of names.

# Headings that several classes use.
RUNNING = "Output and resources"
GENOTYPES = "Genotypes"
TRAIT = "Trait and covariates"
FILTERS = "Quality filters"
ANCESTRY = "Ancestry and relatives"

# The register of families: each is a module of stats/families/.
FAMILY_NAMES = (
    "logistic",
    "linear",
    "poisson",
    "negbin",
    "gamma",
    "beta",
    "weibull",
    "cox",
    "ordinal",
)


def option(default: Any, help: str, metavar: str | None = None, **rules: Any) -> Any:
    """Declare an option. `within` is an interval such as "(0, 1]"; `choices` lists the words.

    A flag that `repeats` gives a list. One that `adds_up` does so only if it is repeated. `also`
    has its other names. A `heading` in the help holds for this option and for those after it.
    """
    return field(default=default, metadata={"help": help, "metavar": metavar, **rules})


def headings(options: type) -> dict[str, str]:
    """Each option's heading, by its name."""
    found = {}
    heading = RUNNING
    for item in fields(options):
        heading = found[item.name] = item.metadata.get("heading", heading)
    return found


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str | Path | int | float) else list(value)


def split_names(value: Names | None, known: Sequence[str] = ()) -> list[str]:
    """Split at commas, except within a name that is known to hold one."""
    items = [str(item) for item in as_list(value)]
    parts = [part for item in items for part in ([item] if item in known else item.split(","))]
    return list(dict.fromkeys(part.strip() for part in parts))


def paths(files: Files | None) -> list[Path]:
    """Each once."""
    return list(dict.fromkeys(map(Path, as_list(files))))


def expand_names(value: Names | None, known: Sequence[str]) -> list[str]:
    """As `split_names`, with PC{1:4} counted out, and A-D as the known names from A to D.

    A name that is known stands for itself, whatever it looks like.
    """
    places = {name.lower(): k for k, name in reversed(list(enumerate(known)))}
    names = []
    for name in split_names(value, known):
        cuts = [k for k, character in enumerate(name) if character == "-"]
        runs = [(places.get(name[:k].lower()), places.get(name[k + 1 :].lower())) for k in cuts]
        ends = next(((a, b) for a, b in runs if a is not None and b is not None), None)
        if name.lower() in places:
            names.append(name)
        elif counted := re.fullmatch(r"(.*)\{(\d{1,5}):(\d{1,5})\}(.*)", name):
            first, last = sorted(map(int, counted.group(2, 3)))
            names += [f"{counted[1]}{k}{counted[4]}" for k in range(first, last + 1)]
        elif ends:
            names += known[min(ends) : max(ends) + 1]
        else:
            names.append(name)
    return list(dict.fromkeys(names))


def parse_size(size: str | float) -> int:
    """Bytes in a size such as 4G or 512MB. A bare number counts MiB, as in PLINK."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([KMGT])(?:I?B)?)?\s*", str(size).upper())
    if not match:
        raise InputError(f"--memory {size!r} is not a size. Write it like 4G or 1500M.")
    return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")))


def _within(value: float, interval: str) -> bool:
    low, high = map(float, interval[1:-1].split(","))
    above = value >= low if interval[0] == "[" else value > low
    return above and (value <= high if interval[-1] == "]" else value < high)


def _in_words(interval: str) -> str:
    low, high = interval[1:-1].split(", ")
    above = f"{'at least' if interval[0] == '[' else 'above'} {low}"
    below = f" and {'at most' if interval[-1] == ']' else 'below'} {high}"
    return above if high == "inf" else above + below


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Options of every command."""

    out: File | None = option(None, "Prefix of the output files.", "PREFIX", cli_default="snpsel")
    threads: int | None = option(
        None, "Threads in each process. Default: the CPUs allowed.", within="[1, 4096]"
    )
    memory: str | int | float | None = option(
        None, "Memory for each process, such as 4G. Default: what is allowed.", "SIZE"
    )
    scratch: File | None = option(
        None, "Folder for what does not fit in memory. Default: that of --out.", "DIR"
    )
    seed: int = option(1, "Seed of every random choice.", within="[0, 9e18]")
    quiet: bool = option(False, "Print errors only.")

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            rules = item.metadata
            if value is None:
                continue
            if "choices" in rules and value not in rules["choices"]:
                allowed = ", ".join(rules["choices"])
                raise InputError(f"{flag(item.name)} must be one of {allowed}, not {value!r}.")
            if "within" in rules and not _within(value, rules["within"]):
                allowed = _in_words(rules["within"])
                raise InputError(f"{flag(item.name)} must be {allowed}, not {value}.")
        if self.memory is not None:
            parse_size(self.memory)


# Flags that belong to some formats only: those formats' readers, and their flags.
COMPANIONS = {
    "sample": (["bgen"], "--bgen"),
    "vcf_min_dp": (["vcf"], "--vcf"),
    "vcf_min_gq": (["vcf"], "--vcf"),
    "bed": (["plink1"], "--bfile"),
    "bim": (["plink1", "plink2"], "--bfile or --pfile"),
    "fam": (["plink1", "plink2"], "--bfile or --pfile"),
}


class GenotypeSource(NamedTuple):
    flag: str
    reader: str  # A module of io/formats/.
    names: list[File]


@dataclass(frozen=True, kw_only=True)
class GenotypeOptions(RunOptions):
    """Where the genotypes are. The fields that name a `reader` are the register of formats."""

    bfile: File | Sequence[File] | None = option(
        None,
        "PLINK 1 fileset. In this and the next three, chr# stands for a file a chromosome.",
        "PREFIX",
        repeats=True,
        reader="plink1",
        heading=GENOTYPES,
    )
    pfile: File | Sequence[File] | None = option(
        None,
        "PLINK 2 fileset, with hard calls or dosages.",
        "PREFIX",
        repeats=True,
        reader="plink2",
    )
    bgen: File | Sequence[File] | None = option(
        None, "BGEN file. A1 is its second allele.", "FILE", repeats=True, reader="bgen"
    )
    sample: Files | None = option(
        None,
        "The samples of --bgen, once or once for each. Default: the IDs in it.",
        "FILE",
        adds_up=True,
    )
    vcf: File | Sequence[File] | None = option(
        None, "VCF or BCF file: DS where it has that, else GT.", "FILE", repeats=True, reader="vcf"
    )
    hard_calls: bool = option(False, "Take hard calls where a file has dosages too.")
    chr_set: int | None = option(
        None, "The species' autosomes, so that 23 to 26 can be among them.", within="[1, inf)"
    )
    bed: File | None = option(None, "In place of the fileset's .bed.", "FILE")
    bim: File | None = option(None, "In place of the fileset's .bim or .pvar.", "FILE")
    fam: Files | None = option(
        None, "In place of the .fam or .psam, once or once for each fileset.", "FILE", adds_up=True
    )
    matrix: File | None = option(
        None,
        "Instead of --bfile: Parquet with an IID column and numeric features.",
        "FILE",
        reader="matrix",
    )
    var_filter: bool = option(
        False, "Leave out records whose FILTER is neither PASS nor a dot.", heading=FILTERS
    )
    vcf_min_dp: int | None = option(
        None, "A call with a lower DP is missing. Default: one without reads.", within="[0, inf)"
    )
    vcf_min_gq: int | None = option(None, "A call with a lower GQ is missing.", within="[0, inf)")

    def __post_init__(self) -> None:
        super().__post_init__()
        reader = self.genotype_source.reader
        for name, (readers, flags) in COMPANIONS.items():
            if getattr(self, name) is not None and reader not in readers:
                raise InputError(f"{flag(name)} goes with {flags}.")

    @property
    def genotype_source(self) -> GenotypeSource:
        formats = [item for item in fields(self) if "reader" in item.metadata]
        given = [item for item in formats if as_list(getattr(self, item.name))]
        if not given and self.bed is not None:
            return GenotypeSource("--bed", "plink1", [str(self.bed).removesuffix(".bed")])
        if len(given) != 1:
            *ways, last = (f"{flag(item.name)} {item.metadata['metavar']}" for item in formats)
            raise InputError(f"Give the genotypes with either {', '.join(ways)} or {last}.")
        name = given[0].name
        return GenotypeSource(flag(name), given[0].metadata["reader"], as_list(getattr(self, name)))


@dataclass(frozen=True, kw_only=True)
class RelatednessOptions(GenotypeOptions):
    """The variants that components and relatedness are measured from."""

    grm_bfile: File | Sequence[File] | None = option(
        None,
        "Fileset to measure ancestry and relatedness from. Default: the input.",
        "PREFIX",
        repeats=True,
        heading=ANCESTRY,
    )
    grm_extract: File | None = option(None, "Measure them from these variants only.", "FILE")


@dataclass(frozen=True, kw_only=True)
class TraitOptions(GenotypeOptions):
    """The trait and the covariates."""

    pheno: Files | None = option(
        None,
        "Table of traits. Default: the .fam's sixth column.",
        "FILE",
        adds_up=True,
        heading=TRAIT,
    )
    pheno_name: Names | None = option(
        None, "The trait's column, or several: A,B or A-D or all.", "A[,B]", repeats=True
    )
    event_name: Names | None = option(
        None,
        "Column of 1 for an event and 0 if censored. The trait is then its time, for Cox's model.",
        "E[,F]",
        repeats=True,
    )
    entry_name: Names | None = option(
        None, "Column of the time at which observation began.", "S[,T]", repeats=True
    )
    covar: Files | None = option(
        None, "Table of covariates, held in every model.", "FILE", adds_up=True
    )
    covar_name: Names | None = option(
        None,
        "Covariates to use, such as AGE,PC1-PC4 or PC{1:4}. Default: all.",
        "A,B",
        repeats=True,
    )
    cat_covar_name: Names | None = option(
        None, "Covariates whose numbers are category codes.", "C", repeats=True
    )
    family: str = option(
        "auto", "The trait's model; auto is logistic or linear.", choices=("auto", *FAMILY_NAMES)
    )
    one: bool = option(False, "0 is a control and 1 a case, whatever else occurs.", also=["1"])
    rank_normal: bool = option(
        False, "Give a quantitative trait the normal scores of its ranks.", also=["apply_rint"]
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.event_name and self.family == "auto":
            object.__setattr__(self, "family", "cox")
        if self.event_name and self.family != "cox":
            raise InputError(f"--event-name goes with --family cox, not {self.family}.")
        if not self.event_name and (self.entry_name or self.family == "cox"):
            given = "--entry-name" if self.entry_name else "--family cox"
            raise InputError(f"{given} needs the column of events. Name it with --event-name.")


@dataclass(frozen=True, kw_only=True)
class SubsetOptions(GenotypeOptions):
    """Who and what to analyse."""

    keep: Files | None = option(
        None,
        "Analyse only these samples.",
        "FILE",
        adds_up=True,
        heading="Subsets of samples and variants",
    )
    remove: Files | None = option(None, "Leave these samples out.", "FILE", adds_up=True)
    extract: Files | None = option(None, "Analyse only these variants.", "FILE", adds_up=True)
    exclude: Files | None = option(None, "Leave these variants out.", "FILE", adds_up=True)
    chr: Names | int | None = option(None, "Chromosomes, such as 1-4,22,X.", "LIST", repeats=True)
    not_chr: Names | int | None = option(None, "Chromosomes to leave out.", "LIST", repeats=True)
    autosome: bool = option(False, "Analyse only the autosomes.")
    snps: Names | None = option(None, "Variants by ID, such as rs1,rs5-rs9.", "LIST", repeats=True)
    from_bp: int | None = option(None, "First position, on one chromosome.", within="[0, inf)")
    to_bp: int | None = option(None, "Last position, on one chromosome.", within="[0, inf)")
    extract_range: Files | None = option(
        None, "Analyse only these ranges: chromosome, first, last.", "FILE", adds_up=True
    )
    exclude_range: Files | None = option(None, "Leave these ranges out.", "FILE", adds_up=True)
    keep_unmapped: bool = option(False, "Analyse variants with a negative position too.")
    mind: float = option(
        1.0, "Largest share of missing calls in a sample.", within="[0, 1]", heading=FILTERS
    )
    king_cutoff: float | None = option(
        None, "Leave out samples until no pair's kinship is above K.", "K", within="[0, 0.5)"
    )
    hwe: float = option(0.0, "Least P of the Hardy-Weinberg exact test.", "P", within="[0, 1]")
    maf: float = option(0.0, "Least minor allele frequency.", within="[0, 0.5]")
    geno: float = option(1.0, "Largest share of missing calls in a variant.", within="[0, 1]")


@dataclass(frozen=True, kw_only=True)
class CohortOptions(SubsetOptions, TraitOptions):
    """All that describes a cohort with a trait."""

    mac: int = option(5, "Least minor allele count.", within="[0, inf)", heading=FILTERS)
    min_info: float = option(0.0, "Least imputation quality of dosages.", within="[0, 1]")
    xchr_model: int = option(
        2, "On X, men count 0/2, or with 1, 0/1.", "2|1", within="[1, 2]", heading=TRAIT
    )
    condition: Files | None = option(
        None, "Variants to hold in every model: a file of IDs, or IDs.", "FILE", adds_up=True
    )
    missing_values: Names | None = option(
        None, "Spellings of a missing value, in place of the usual ones.", "LIST", repeats=True
    )

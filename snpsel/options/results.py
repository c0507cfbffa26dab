"""Options of the commands that work on earlier results, and of the demo."""

from dataclasses import dataclass

from snpsel.options.common import File, Names, RunOptions, option


@dataclass(frozen=True, kw_only=True)
class DemoOptions:
    out: str = option("snpsel-demo", "Folder for the results.", "DIR")


@dataclass(frozen=True, kw_only=True)
class ResultsOptions(RunOptions):
    prefix: str = option(
        "", "The --out of the earlier run.", "PREFIX", required=True, positional=True
    )
    out: File | None = option(None, "Prefix of the new files. Default: the same.", "PREFIX")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "out", self.out or self.prefix)


@dataclass(frozen=True, kw_only=True)
class ReportOptions(ResultsOptions):
    alpha: float | None = option(
        None, "The P of a hit. Default: the run's.", "P", within="(0, 1)", heading="The report"
    )
    groups: File | None = option(
        None, "Table of each sample's group, for the components' colours. Default: the FID.", "FILE"
    )


@dataclass(frozen=True, kw_only=True)
class CatalogueOptions(ResultsOptions):
    """Of both exports."""

    genome_build: str = option(
        "NR",
        "The build of the positions, such as GRCh38; NR is unknown.",
        "NAME",
        heading="The export",
    )
    trait_description: str | None = option(None, "The trait in words. Default: its name.", "TEXT")
    chr_set: int | None = option(
        None, "The species' autosomes. Default: as in the earlier run.", within="[1, inf)"
    )


@dataclass(frozen=True, kw_only=True)
class ExportOptions(CatalogueOptions):
    """Of summary statistics."""

    genotyping_technology: Names | None = option(
        None, "Such as 'Genome-wide genotyping array'. Default: NR.", "TEXT", repeats=True
    )
    sample_ancestry_category: Names | None = option(
        None, "The GWAS Catalog's category, such as European. Default: NR.", "TEXT", repeats=True
    )


@dataclass(frozen=True, kw_only=True)
class ScoringFileOptions(CatalogueOptions):
    pgs_id: str | None = option(None, "The score's name. Default: the prefix.", "NAME")
    weights: str = option("joint", "Which coefficients to use.", choices=("joint", "comblr"))

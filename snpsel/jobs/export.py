"""snpsel export."""

import hashlib
import io
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from snpsel.cohort.species import declared_species
from snpsel.cohort.subsets import describe
from snpsel.errors import InputError, some
from snpsel.io.formats.model import read_model
from snpsel.io.formats.results import Results
from snpsel.io.text.lines import open_text
from snpsel.io.variants import Species, chromosomes
from snpsel.jobs.job import Job, running
from snpsel.journal import Journal
from snpsel.options.results import ExportOptions, ScoringFileOptions
from snpsel.output import exchange
from snpsel.output.tsv import DIGITS, write_tsv
from snpsel.words import counted

AUTOSOMES = frozenset(range(1, 23))
NO_PLACES = (
    "has no positions and alleles, which the format needs. Results of --matrix cannot be exported."
)


class Split(NamedTuple):
    """Numbers of samples in a run with --holdout."""

    trained: int
    held_out: int


def gwas_ssf(options: ExportOptions, journal: Journal) -> dict[str, Any]:
    results = Results(options.prefix, journal)
    with running("export gwas-ssf", options, journal, label="gwas-ssf.") as job:
        if not (paths := results.scan_paths()):
            raise results.absent("scan", "scan or select")
        for label, path in paths.items():
            _export_scan(job, results, label, path, options)
        _warn_of_unusual_effects(results.record().get("options", {}), journal)
        _ask_for_build(options, journal)
    return job.record


def _export_scan(
    job: Job, results: Results, label: str, path: Path, options: ExportOptions
) -> None:
    scan: pa.Table = results.table("scan", path)
    text = _text(_exportable(scan, path, results, options), DIGITS)
    trait, samples = _study(results.record(), label, scan)
    _warn_of_held_out_scan(results, path, scan)
    suffix = f"{label}.gwas-ssf.tsv".lstrip(".")
    name = f"{Path(str(options.out)).name}.{suffix}"
    md5 = hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()
    described = options.trait_description or trait
    job.write_text(suffix, text)
    metadata = exchange.ssf_metadata(name, md5, options.genome_build, described, samples)
    job.write_text(f"{suffix}-meta.yaml", metadata)


def _species(results: Results, names: list[str], options: ExportOptions) -> Species:
    """By --chr-set; or else by these chromosomes, and by what the run saw of the whole input."""
    if options.chr_set is not None:
        return declared_species(names, options.chr_set)
    record = results.record()
    before = Species() if record.get("human_chromosomes", True) else Species(None)
    seen = Species(**record["species"]) if "species" in record else before
    return Species.guess(names) if seen == Species() else seen


def _exportable(scan: pa.Table, path: Path, results: Results, options: ExportOptions) -> pa.Table:
    """The scan as a GWAS-SSF table, with a note of what that lacks."""
    journal = results.journal
    table, left_out = exchange.ssf_table(scan, _species(results, chromosomes(scan)[1], options))
    if not len(table):
        if scan["BP"].null_count:
            raise InputError(f"{path} {NO_PLACES}")
        raise InputError(f"{path} has no variant to export{describe(left_out)}.")
    say = journal.warn if set(left_out) - {"no test"} else journal.note
    say(f"{path}: {len(table):,} of {len(scan):,} variants exported{describe(left_out)}.")
    if absent := sorted(AUTOSOMES - set(table["chromosome"].unique().to_pylist())):
        journal.warn(
            f"The GWAS Catalog wants all 22 human autosomes, and {path} lacks {some(absent)}."
        )
    return table


def _warn_of_unusual_effects(scan_options: dict[str, Any], journal: Journal) -> None:
    if scan_options.get("condition"):
        journal.warn(
            "This scan used --condition, which the format cannot say. Tell whoever gets it."
        )
    if scan_options.get("test") == "pearson":
        journal.warn("With --test pearson, beta is a least-squares slope, also for a binary trait.")


def _held_out(results: Results) -> Split | None:
    """The samples trained on and left out, if the last select under the prefix had --holdout.

    A later command with the same --out replaces the run record, but leaves select's other files.
    """
    record = results.record()
    if record.get("command") == "select":
        held_out = record.get("held_out_samples")
        kept = sum(trait["kept"] for trait in record.get("samples", {}).values())
        return Split(kept - held_out, held_out) if held_out else None
    listed = Path(f"{results.prefix}.holdout.txt")
    model = Path(f"{results.prefix}.model.json")
    if not (listed.exists() and model.exists()):
        return None
    with open_text(results.journal.read(listed)) as file:
        held_out = len(file.read().splitlines()) - 1
    return Split(read_model(results.journal.read(model)).samples, held_out)


def _warn_of_holdout(path: Path, split: Split, journal: Journal) -> None:
    journal.warn(
        f"{path} comes from a run with --holdout: it was trained on {split.trained:,} samples, "
        f"and {split.held_out:,} were left out. To export the results of all, run again without "
        "--holdout."
    )


def _warn_of_held_out_scan(results: Results, path: Path, scan: pa.Table) -> None:
    """Unless a later scan has taken the place of select's."""
    record = results.record()
    written = [Path(name).name for name in record.get("outputs", [])]
    is_rescanned = record.get("command") == "scan" and path.name in written
    if is_rescanned or path != Path(f"{results.prefix}.scan.tsv"):
        return
    split = _held_out(results)
    if split and pc.max(scan["N"]).as_py() <= split.trained:
        _warn_of_holdout(path, split, results.journal)


def _study(record: dict[str, Any], label: str, scan: pa.Table) -> tuple[str, dict[str, Any]]:
    """The trait and its sample counts: from the run record, if that is about this scan."""
    traits = record.get("samples", {})
    most = pc.max(scan["N"]).as_py()
    trait = label or next(iter(traits), "NR")
    is_about_scan = "scan" in record and "held_out_samples" not in record and trait in traits
    return trait, traits[trait] if is_about_scan else {"kept": most}


def pgs_catalog(options: ScoringFileOptions, journal: Journal) -> dict[str, Any]:
    with running("export pgs-catalog", options, journal, label="pgs-catalog.") as job:
        results = Results(options.prefix, journal)
        path = Path(f"{options.prefix}.model.json")
        if not path.exists():
            raise results.absent("model", "select")
        model = read_model(journal.read(path))
        if not model.variants:
            raise InputError(f"{path} holds no variant, so there is no score to export.")
        if any(variant.position is None for variant in model.variants):
            raise InputError(f"{path} {NO_PLACES}")
        name = options.pgs_id or Path(options.prefix).name
        trait = options.trait_description or model.trait
        header = exchange.pgs_header(model, name, options.genome_build, trait)
        names = [variant.chr or "" for variant in model.variants]
        if (scan := results.table("scan")) is not None:
            names += chromosomes(scan)[1]
        table = exchange.pgs_table(model, options.weights, _species(results, names, options))
        job.write_text("pgs-catalog.txt", header + _text(table, None))
        journal.note(f"{path}: {counted(len(model.variants), 'variant')} exported.")
        if split := _held_out(results):
            _warn_of_holdout(path, split, journal)
        _ask_for_build(options, journal)
    return job.record


def _text(table: pa.Table, digits: int | None) -> str:
    write_tsv(buffer := io.BytesIO(), table, digits)
    return buffer.getvalue().decode()


def _ask_for_build(options: ExportOptions, journal: Journal) -> None:
    if options.genome_build == "NR":
        journal.warn(
            "The genome build is written as NR, not reported. Give --genome-build before passing "
            "this on."
        )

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
from snpsel.io.formats.model import Model, read_model
from snpsel.io.formats.results import Results
from snpsel.io.formats.runs import Run
from snpsel.io.text.lines import open_text
from snpsel.io.variants import Species, chromosomes
from snpsel.jobs.job import Job, running
from snpsel.journal import Journal
from snpsel.options.common import flag
from snpsel.options.results import CatalogueOptions, ExportOptions, ScoringFileOptions
from snpsel.output import exchange
from snpsel.output.tsv import DIGITS, write_tsv
from snpsel.words import counted, in_prose

AUTOSOMES = frozenset(range(1, 23))
NO_PLACES = (
    "has no positions and alleles, which the format needs. Results of --matrix cannot be exported."
)
UNSAID = "which the format cannot say. Tell whoever gets it."


class Split(NamedTuple):
    """Numbers of samples in a run with --holdout."""

    trained: int
    held_out: int


def gwas_ssf(options: ExportOptions, journal: Journal) -> dict[str, Any]:
    results = Results(options.prefix, journal)
    with running("export gwas-ssf", options, journal, "gwas-ssf.") as job, results.unchanged():
        if not (paths := results.scan_paths()):
            raise results.absent("scan", "scan or select")
        for path in paths.values():
            if (run := results.run_of(path)) and run.options.get("sumstats"):
                raise InputError(
                    f"{path} is part of another program's summary statistics, as select used "
                    "them. Pass on the original file."
                )
        for label, description in _descriptions(results, paths, options.trait_description).items():
            _export_scan(job, results, label, paths[label], description, options)
        _check_build(options, journal)
        _ask_for_study(options, journal)
    return job.record


def _descriptions(results: Results, paths: dict[str, Path], given: str | None) -> dict[str, str]:
    """Each scan's trait in words, by its label. What is given is for the last run that scanned."""
    runs = {label: results.run_of(path) for label, path in paths.items()}
    last = next((run for run in results.runs if run in runs.values()), None)
    is_one = list(runs.values()).count(last) == 1
    descriptions = {}
    for label, path in paths.items():
        trait = results.trait_of(label, path)
        if runs[label] is not last:
            results.journal.warn(
                f"{path} is of an earlier run ({runs[label] or 'not on record'}), and is exported "
                f"as {trait or exchange.NOT_REPORTED}. If it is out of date, remove it."
            )
        elif given:
            trait = given if is_one or not trait else f"{given} ({trait})"
        elif not trait:
            results.journal.warn(
                f"No run record says what trait {path} is of. Give --trait-description."
            )
        descriptions[label] = trait or exchange.NOT_REPORTED
    return descriptions


def _export_scan(
    job: Job, results: Results, label: str, path: Path, description: str, options: ExportOptions
) -> None:
    scan: pa.Table = results.table("scan", path)
    run = results.run_of(path)
    species = _species(run, chromosomes(scan)[1], options)
    samples = run.record.get("samples", {}).get(results.trait_of(label, path)) if run else None
    are_hazards = bool(run and "events" in (samples or {}) and run.options.get("test") != "pearson")
    text = _text(_exportable(scan, path, species, are_hazards, job.journal), DIGITS)
    most = pc.max(scan["N"]).as_py()
    split = _held_out(results, run) if path == Path(f"{results.prefix}.scan.tsv") else None
    if split and most <= split.trained:
        _warn_of_holdout(path, split, job.journal)
        samples = None
    if run:
        _warn_of_unusual_effects(path, run, species.named(chromosomes(scan)[1]), job.journal)
    suffix = f"{label}.gwas-ssf.tsv".lstrip(".")
    name = f"{Path(str(options.out)).name}.{suffix}"
    md5 = hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()
    job.write_text(suffix, text)
    metadata = exchange.ssf_metadata(name, md5, description, samples or {"kept": most}, options)
    job.write_text(f"{suffix}-meta.yaml", metadata)


def _species(run: Run | None, names: list[str], options: CatalogueOptions) -> Species:
    """By --chr-set; or else by these chromosomes, and by what the run saw of the whole input."""
    if options.chr_set is not None:
        return declared_species(names, options.chr_set)
    record = run.record if run else {}
    before = Species() if record.get("human_chromosomes", True) else Species(None)
    seen = Species(**record["species"]) if "species" in record else before
    return Species.guess(names) if seen == Species() else seen


def _exportable(
    scan: pa.Table, path: Path, species: Species, are_hazards: bool, journal: Journal
) -> pa.Table:
    """The scan as a GWAS-SSF table, with a note of what that lacks."""
    table, left_out = exchange.ssf_table(scan, species, are_hazards)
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


def _warn_of_unusual_effects(path: Path, run: Run, names: list[str], journal: Journal) -> None:
    if (coding := run.options.get("coding", "additive")) != "additive":
        raise InputError(f"{path} is of --coding {coding}, and GWAS-SSF holds additive effects.")
    if run.options.get("condition"):
        journal.warn(f"{path} was made with --condition, {UNSAID}")
    if run.options.get("xchr_model") == 1 and "X" in names:
        journal.warn(f"{path} was made with --xchr-model 1, so men count 0 or 1 on X, {UNSAID}")
    if run.options.get("test") == "pearson":
        journal.warn("With --test pearson, beta is a least-squares slope, also for a binary trait.")


def _held_out(results: Results, run: Run | None) -> Split | None:
    """The samples trained on and left out, if the run had --holdout.

    Where the run is not on record, select's other files tell.
    """
    if run:
        first: dict[str, Any] = next(iter(run.record.get("samples", {}).values()), {})
        held_out = run.record.get("held_out_samples") or first.get("held_out")
        kept = first.get("kept", 0)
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


def pgs_catalog(options: ScoringFileOptions, journal: Journal) -> dict[str, Any]:
    results = Results(options.prefix, journal)
    with (
        running("export pgs-catalog", options, journal, "pgs-catalog.") as job,
        results.unchanged(),
    ):
        if not (paths := results.model_paths()):
            raise results.absent("model", "select or polygenic")
        for label, path in paths.items():
            _export_model(job, results, label, path, options)
        _check_build(options, journal)
    return job.record


def _export_model(
    job: Job, results: Results, label: str, path: Path, options: ScoringFileOptions
) -> None:
    """`label` is the trait's part of the files' names, with its dot, if the run had several."""
    journal = job.journal
    model = read_model(journal.read(path))
    if not len(model.variants):
        raise InputError(f"{path} holds no variant, so there is no score to export.")
    if model.variants["BP"].null_count:
        raise InputError(f"{path} {NO_PLACES}")
    name = f"{options.pgs_id or Path(options.prefix).name}.{label}"[:-1]
    trait = options.trait_description or model.trait
    trait += f" ({model.trait})" if label and options.trait_description else ""
    header = exchange.pgs_header(model, name, options.genome_build, trait)
    names = chromosomes(model.variants)[1]
    run = results.run_of(path)
    is_own_scan = results.run_of(Path(f"{options.prefix}.scan.tsv")) is run
    if is_own_scan and (scan := results.table("scan")) is not None:
        names += chromosomes(scan)[1]
    table = exchange.pgs_table(model, options.weights, _species(run, names, options))
    job.look_for_formulas(f"{label}pgs-catalog.txt", table)
    job.write_text(f"{label}pgs-catalog.txt", header + _text(table, None))
    journal.note(f"{path}: {counted(len(model.variants), 'variant')} exported.")
    if not results.is_latest(path) and results.record().get("command") == "scan":
        journal.warn(f"{path}, of {model.trait}, is of an earlier run than the last scan.")
    split = _held_out(results, run)
    if label and run and (count := run.record["samples"][model.trait].get("held_out")):
        split = Split(model.samples, count)
    if split:
        _warn_of_holdout(path, split, journal)
    _warn_of_other_scores(model, journal)


def _warn_of_other_scores(model: Model, journal: Journal) -> None:
    """Wherever the file's readers would not get what predict gets."""
    if model.haploid:
        journal.warn(
            f"Men count 0 or 1 at {some(model.names(model.haploid))} (on Y, or on X with "
            "--xchr-model 1), which the "
            "format cannot say. A program that counts them 0 or 2, as plink2 does on X, gives men "
            "other scores than snpsel predict. Tell whoever gets it, or for X fit it again with "
            "--xchr-model 2."
        )
    for reason, ids in exchange.pgs_misfits(model).items():
        journal.warn(
            f"The PGS Catalog's tools refuse or drop variants with {reason}, and the score has "
            f"{len(ids):,}: {some(ids)}. Put those right in the genotypes' files, or --exclude "
            "them, and fit it again."
        )


def _text(table: pa.Table, digits: int | None) -> str:
    write_tsv(buffer := io.BytesIO(), table, digits)
    return buffer.getvalue().decode()


def _check_build(options: CatalogueOptions, journal: Journal) -> None:
    build = exchange.build_name(options.genome_build)
    if build == exchange.NOT_REPORTED:
        journal.warn(
            "The genome build is written as NR, not reported. Give --genome-build before passing "
            "this on."
        )
    elif build not in exchange.BUILDS:
        journal.warn(
            f"The genome build {build!r} is written as given, but the catalogues' tools refuse a "
            f"build that they do not know. They know {', '.join(exchange.BUILDS)}."
        )
    elif build != options.genome_build:
        journal.note(f"The genome build {options.genome_build} is written as {build}.")


def _ask_for_study(options: ExportOptions, journal: Journal) -> None:
    mandatory = ("genotyping_technology", "sample_ancestry_category")
    if absent := [name for name in mandatory if not getattr(options, name)]:
        journal.warn(
            f"GWAS-SSF requires {in_prose(absent)}, written here as NR, not reported. Give "
            f"{in_prose([flag(name) for name in absent])} before passing this on."
        )

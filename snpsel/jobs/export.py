"""snpsel export."""

import hashlib
import io
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snpsel.errors import InputError, some
from snpsel.io.formats.model import read_model
from snpsel.io.formats.results import Results
from snpsel.io.text.lines import open_text
from snpsel.io.variants import describe
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.options.results import ExportOptions, ScoringFileOptions
from snpsel.output import exchange
from snpsel.output.tsv import write_tsv

NO_PLACES = (
    "has no positions and alleles, which the format needs. Results of --matrix cannot be exported."
)


def gwas_ssf(options: ExportOptions, journal: Journal) -> dict[str, Any]:
    results = Results(options.prefix, journal)
    with running("export gwas-ssf", options, journal, label="gwas-ssf.") as job:
        if not (paths := results.scan_paths()):
            raise results.absent("scan", "scan or select")
        for label, path in paths.items():
            scan: pa.Table = results.table("scan", path)
            table, left_out = exchange.ssf_table(scan)
            if not len(table):
                problem = (
                    NO_PLACES
                    if scan["BP"].null_count
                    else f"has no variant to export{describe(left_out)}."
                )
                raise InputError(f"{path} {problem}")
            (journal.warn if set(left_out) - {"no test"} else journal.note)(
                f"{path}: {len(table):,} of {len(scan):,} variants exported{describe(left_out)}."
            )
            if absent := sorted(set(range(1, 23)) - set(table["chromosome"].unique().to_pylist())):
                journal.warn(
                    f"The GWAS Catalog wants all 22 human autosomes, and {path} lacks "
                    f"{some(absent)}."
                )
            suffix, text = f"{label}.gwas-ssf.tsv".lstrip("."), _text(table, 6)
            trait, samples = _study(results.record(), label, scan)
            name, md5 = (
                f"{Path(str(options.out)).name}.{suffix}",
                hashlib.md5(text.encode(), usedforsecurity=False),
            )
            _warn_of_held_out_scan(results, path, scan)
            described = options.trait_description or trait
            job.write_text(suffix, text)
            job.write_text(
                f"{suffix}-meta.yaml",
                exchange.ssf_metadata(
                    name, md5.hexdigest(), options.genome_build, described, samples
                ),
            )
        _warn_of_unusual_effects(results.record().get("options", {}), journal)
        _ask_for_build(options, journal)
    return job.record


def _warn_of_unusual_effects(scan_options: dict[str, Any], journal: Journal) -> None:
    if scan_options.get("condition"):
        journal.warn(
            "This scan used --condition, which the format cannot say. Tell whoever gets it."
        )
    if scan_options.get("test") == "pearson":
        journal.warn("With --test pearson, beta is a least-squares slope, also for a binary trait.")


def _held_out(results: Results) -> tuple[int, int] | None:
    """The samples trained on and left out, if the last select under the prefix had --holdout.

    A later command with the same --out replaces the run record, but leaves select's other files.
    """
    record = results.record()
    if record.get("command") == "select":
        held = record.get("held_out_samples")
        kept = sum(trait["kept"] for trait in record.get("samples", {}).values())
        return (kept - held, held) if held else None
    listed = Path(f"{results.prefix}.holdout.txt")
    model = Path(f"{results.prefix}.model.json")
    if not (listed.exists() and model.exists()):
        return None
    with open_text(results.journal.read(listed)) as file:
        held = len(file.read().splitlines()) - 1
    return read_model(results.journal.read(model)).samples, held


def _warn_of_holdout(path: Path, trained: int, held: int, journal: Journal) -> None:
    journal.warn(
        f"{path} comes from a run with --holdout: it was trained on {trained:,} samples, and "
        f"{held:,} were left out. To export the results of all, run again without --holdout."
    )


def _warn_of_held_out_scan(results: Results, path: Path, scan: pa.Table) -> None:
    """Unless a later scan has taken the place of select's."""
    record = results.record()
    written = [Path(name).name for name in record.get("outputs", [])]
    is_rescanned = record.get("command") == "scan" and path.name in written
    if is_rescanned or path != Path(f"{results.prefix}.scan.tsv"):
        return
    counts = _held_out(results)
    if counts and pc.max(scan["N"]).as_py() <= counts[0]:
        _warn_of_holdout(path, *counts, results.journal)


def _study(record: dict[str, Any], label: str, scan: pa.Table) -> tuple[str, dict[str, Any]]:
    """The trait and its sample counts: from the run record, if that is about this scan."""
    traits, most = record.get("samples", {}), pc.max(scan["N"]).as_py()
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
        name, trait = (
            options.pgs_id or Path(options.prefix).name,
            options.trait_description or model.trait,
        )
        header = exchange.pgs_header(model, name, options.genome_build, trait)
        job.write_text(
            "pgs-catalog.txt", header + _text(exchange.pgs_table(model, options.weights), None)
        )
        journal.note(f"{path}: {len(model.variants):,} variants exported.")
        if counts := _held_out(results):
            _warn_of_holdout(path, *counts, journal)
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

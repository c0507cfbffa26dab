"""GWAS-SSF 1.0 summary statistics, and PGS Catalog 2.0 scoring files."""

import json
import re
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from snpsel.cohort.subsets import apply_reasons
from snpsel.io.formats.model import Model
from snpsel.io.variants import HUMAN_AUTOSOMES, LETTERS, Species, bare_chromosome, chromosomes
from snpsel.options.common import as_list
from snpsel.options.results import ExportOptions
from snpsel.output.tsv import p_text
from snpsel.version import VERSION

SSF_CHROMOSOMES = {"X": 23, "XY": 23, "Y": 24, "MT": 25}  # Of humans.
SMALLEST_P = 300  # As -log10. Below it, readers would take a p-value for zero.
NOT_REPORTED = "NR"
BASES = "^[ACGT]+$"
# The builds that the PGS Catalog's tools know, each with a pattern of its other names.
BUILDS = {
    "GRCh38": r"(grch|ncbi|build|b|hs)?38(dh|d1|p\d+)?",
    "GRCh37": r"(grch|ncbi|build|b|hs|(human)?g1kv)?37(d5|p\d+)?",
    "NCBI36": r"(ncbi|build|b)?36",
    "NCBI35": r"(ncbi|build|b)?35",
    **{name: name for name in ("hg38", "hg19", "hg18", "hg17")},
    NOT_REPORTED: r"(nr|na|unknown)?",
}


def build_name(given: str) -> str:
    """As the catalogues spell it, or as it is given if they do not know it."""
    bare = re.sub(r"[ ._-]", "", given.lower())
    return next((name for name, others in BUILDS.items() if re.fullmatch(others, bare)), given)


def _rsids(names: Any) -> Any:
    """The first, where a field has several IDs; null where it has none."""
    return pc.struct_field(pc.extract_regex(names, r"(?:^|;)(?P<id>rs[0-9]+)(?:;|$)"), "id")


def ssf_table(
    scan: pa.Table, species: Species, are_hazards: bool
) -> tuple[pa.Table, dict[str, int]]:
    """The rows that the format can hold, and the counts of those that it cannot."""
    codes, names = chromosomes(scan)
    is_23_free = species.autosomes is not None and species.autosomes <= HUMAN_AUTOSOMES
    lettered = SSF_CHROMOSOMES if is_23_free else {}
    named = species.named(names)
    numbers = np.array([int(n) if n.isdecimal() else lettered.get(n, 0) for n in named], int)[codes]
    unplaced = (numbers == 0) | (scan["BP"].fill_null(0).to_numpy() < 1)
    a1, a2 = (pc.ascii_upper(scan[name]).fill_null("") for name in ("A1", "A2"))
    bases = pc.and_(*(pc.match_substring_regex(alleles, BASES) for alleles in (a1, a2)))
    reasons = {
        "no test": np.isnan(scan["NEG_LOG10_P"].to_numpy()),
        "a chromosome or position that the format lacks": unplaced,
        "alleles other than A, C, G and T": ~bases.to_numpy(),
    }
    kept, left_out = apply_reasons(len(scan), reasons)
    log_p = scan["NEG_LOG10_P"].to_numpy()
    p = scan["P"] if pa.types.is_string(scan["P"].type) else p_text(log_p)
    columns = {
        "chromosome": numbers,
        "base_pair_location": scan["BP"],
        "effect_allele": a1,
        "other_allele": a2,
        **({"hazard_ratio": pc.exp(scan["BETA"])} if are_hazards else {"beta": scan["BETA"]}),
        "standard_error": scan["SE"],
        "effect_allele_frequency": scan["A1_FREQ"],
        **({"neg_log_10_p_value": log_p} if (log_p > SMALLEST_P).any() else {"p_value": p}),
        "rsid": _rsids(scan["SNP"]),
        "n": scan["N"],
    }
    order = [("chromosome", "ascending"), ("base_pair_location", "ascending")]
    return pa.table(columns).take(kept).sort_by(order), left_out


def ssf_metadata(
    file_name: str, md5: str, trait: str, samples: dict[str, Any], options: ExportOptions
) -> str:
    """YAML, with each value written as JSON, which quotes any name safely."""
    study: dict[str, Any] = {
        "sample_size": samples["kept"],
        "sample_ancestry_category": as_list(options.sample_ancestry_category) or [NOT_REPORTED],
    }
    if "cases" in samples:
        study |= {
            "case_control_study": True,
            "case_count": samples["cases"],
            "control_count": samples["controls"],
        }
    fields = {
        "trait_description": [trait],
        "genome_assembly": build_name(options.genome_build),
        "coordinate_system": "1-based",
        "genotyping_technology": as_list(options.genotyping_technology) or [NOT_REPORTED],
        "samples": [study],
        "data_file_name": file_name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": md5,
        "analysis_software": f"snpsel {VERSION}",
        "is_harmonised": False,
        "is_sorted": True,
    }
    lines = (f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in fields.items())
    return f"date_metadata_last_modified: {date.today()}\n" + "".join(lines)


def pgs_header(model: Model, pgs_id: str, build: str, trait: str) -> str:
    fields = {
        "format_version": "2.0",
        "pgs_id": pgs_id,
        "trait_reported": trait,
        "genome_build": build_name(build),
        "variants_number": str(len(model.variants)),
        "weight_type": model.trait_family.effect,
    }
    # The format has no quoting.
    clean = {name: re.sub(r"[=\x00-\x1f]", " ", value) for name, value in fields.items()}
    return "".join(f"#{name}={value}\n" for name, value in clean.items())


def _are_bases(alleles: pa.ChunkedArray) -> NDArray:
    return pc.match_substring_regex(alleles.fill_null(""), BASES, ignore_case=True).to_numpy()


def pgs_misfits(model: Model) -> dict[str, pa.ChunkedArray]:
    """The IDs of variants that the catalogue's tools cannot score, by the reason."""
    variants = model.variants
    codes, names = chromosomes(variants)
    are_bases = _are_bases(variants["A1"]) & _are_bases(variants["A2"])
    is_unplaced = np.isin(list(map(bare_chromosome, names)), ["", "0"])[codes]
    is_unplaced |= variants["BP"].fill_null(0).to_numpy() < 1
    reasons = {
        "alleles other than A, C, G and T": ~are_bases,
        "no chromosome or position": are_bases & is_unplaced,
    }
    return {why: variants["SNP"].filter(marked) for why, marked in reasons.items() if marked.any()}


def pgs_table(model: Model, weights: str, species: Species) -> pa.Table:
    variants = model.variants
    codes, given = chromosomes(variants)
    named = zip(species.named(given), map(bare_chromosome, given), strict=True)
    names = [name.replace("XY", "X") if name in LETTERS else own for name, own in named]
    a1, a2 = (
        pc.if_else(_are_bases(each), pc.ascii_upper(each), each)
        for each in (variants["A1"], variants["A2"])
    )
    return pa.table(
        {
            "rsID": _rsids(variants["SNP"]).fill_null(""),
            "chr_name": pa.array(names).take(codes),
            "chr_position": variants["BP"],
            "effect_allele": a1,
            "other_allele": a2,
            "effect_weight": model.weights(weights).variants,
        }
    )

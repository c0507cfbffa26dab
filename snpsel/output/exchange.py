"""GWAS-SSF 1.0 summary statistics, and PGS Catalog 2.0 scoring files."""

import json
import re
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snpsel.cohort.subsets import apply_reasons
from snpsel.io.formats.model import Model
from snpsel.io.variants import HUMAN_AUTOSOMES, LETTERS, Species, bare_chromosome, chromosomes
from snpsel.output.tsv import p_text
from snpsel.version import VERSION

SSF_CHROMOSOMES = {"X": 23, "XY": 23, "Y": 24, "MT": 25}  # Of humans.
SMALLEST_P = 300  # As -log10. Below it, readers would take a p-value for zero.


def _rsids(names: Any) -> Any:
    return pc.if_else(pc.match_substring_regex(names, r"^rs[0-9]+$"), names, None)


def ssf_table(scan: pa.Table, species: Species) -> tuple[pa.Table, dict[str, int]]:
    """The rows that the format can hold, and the counts of those that it cannot."""
    codes, names = chromosomes(scan)
    is_23_free = species.autosomes is not None and species.autosomes <= HUMAN_AUTOSOMES
    lettered = SSF_CHROMOSOMES if is_23_free else {}
    named = species.named(names)
    numbers = np.array([int(n) if n.isdecimal() else lettered.get(n, 0) for n in named], int)[codes]
    unplaced = (numbers == 0) | (scan["BP"].fill_null(0).to_numpy() < 1)
    a1, a2 = (pc.ascii_upper(scan[name]).fill_null("") for name in ("A1", "A2"))
    bases = pc.and_(*(pc.match_substring_regex(alleles, "^[ACGT]+$") for alleles in (a1, a2)))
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
        "beta": scan["BETA"],
        "standard_error": scan["SE"],
        "effect_allele_frequency": scan["A1_FREQ"],
        **({"neg_log_10_p_value": log_p} if (log_p > SMALLEST_P).any() else {"p_value": p}),
        "rsid": _rsids(scan["SNP"]),
        "n": scan["N"],
    }
    order = [("chromosome", "ascending"), ("base_pair_location", "ascending")]
    return pa.table(columns).take(kept).sort_by(order), left_out


def ssf_metadata(file_name: str, md5: str, build: str, trait: str, samples: dict[str, Any]) -> str:
    """YAML, with each value written as JSON, which quotes any name safely."""
    study: dict[str, Any] = {"sample_size": samples["kept"]}
    if "cases" in samples:
        study |= {
            "case_control_study": True,
            "case_count": samples["cases"],
            "control_count": samples["controls"],
        }
    fields = {
        "trait_description": [trait],
        "genome_assembly": build,
        "coordinate_system": "1-based",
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
        "genome_build": build,
        "variants_number": str(len(model.variants)),
        "weight_type": "log(OR)" if model.family == "logistic" else "beta",
    }
    # The format has no quoting.
    clean = {name: re.sub(r"[=\x00-\x1f]", " ", value) for name, value in fields.items()}
    return "".join(f"#{name}={value}\n" for name, value in clean.items())


def pgs_table(model: Model, weights: str, species: Species) -> pa.Table:
    variants = model.variants
    given = [bare_chromosome(variant.chr or "") for variant in variants]
    named = zip(species.named(given), given, strict=True)
    names = [name if name in LETTERS else own for name, own in named]
    return pa.table(
        {
            "rsID": _rsids(pa.array([variant.id for variant in variants])).fill_null(""),
            "chr_name": ["X" if name == "XY" else name for name in names],
            "chr_position": [variant.position for variant in variants],
            "effect_allele": [variant.a1 for variant in variants],
            "other_allele": [variant.a2 for variant in variants],
            "effect_weight": model.coefficients[weights].variants,
        }
    )

"""Scans of .pgen and BGEN, against PLINK 2 and against the .bed."""

import os
import shutil

import numpy as np
from pgenlib import PgenWriter

from tests.benchmarks.timing import cohort, timed, with_covariates
from tests.figures import Figure, Findings
from tests.support import SNPSEL, flags, plink, read_genotypes

SAMPLES, VARIANTS = 30_000, 20_000


def blurred(bfile, samples, variants):
    """The prefixes of its hard calls as a .pgen, and of dosages up to 0.2 from them."""
    calls, dosages = (bfile.with_name(f"{bfile.name}-{kind}") for kind in ("calls", "dosages"))
    plink("plink2", "--bfile", bfile, "--make-pgen", "--out", calls)
    for end in ("pvar", "psam"):
        shutil.copy(f"{calls}.{end}", f"{dosages}.{end}")
    rng = np.random.default_rng(0)
    path = os.fsencode(f"{dosages}.pgen")
    with PgenWriter(path, samples, variants, nonref_flags=True, dosage_present=True) as writer:
        for first in range(0, variants, 500):
            g = np.ascontiguousarray(
                read_genotypes(bfile, np.s_[first : first + 500]).T, np.float32
            )
            g += 0.2 * rng.random(g.shape, np.float32) ** 3 * (1 - g)
            g += 0.02 * rng.random(g.shape, np.float32) * (g == 1)
            writer.append_dosages_batch(np.nan_to_num(g, nan=-9))
    return calls, dosages


def scan(folder, source, tables, repeats=5):
    usual = {"threads": 2, "out": folder / "formats"}
    return timed([*SNPSEL, "scan", *flags(source | tables | usual)], repeats)


def against_plink(folder, missing_rate):
    """The findings for dosages, the tables of traits and covariates, and the hard calls' files."""
    tables = with_covariates(cohort(folder, SAMPLES, VARIANTS, missing_rate))
    bfile = tables.pop("bfile")
    calls, dosages = blurred(bfile, SAMPLES, VARIANTS)
    plink(
        "plink2",
        "--pfile",
        dosages,
        "--export",
        "bgen-1.2",
        "bits=8",
        "ref-first",
        "--out",
        dosages,
    )
    bgen = {"bgen": f"{dosages}.bgen", "sample": f"{dosages}.sample"}

    def peer(*source):
        glm = ["--glm", "hide-covar", "cc-residualize", "--threads", 2, "--out", folder / "peer"]
        return timed(["plink2", *source, *flags(tables), *glm])

    runs = {
        ".pgen of dosages": scan(folder, {"pfile": dosages}, tables),
        "BGEN": scan(folder, bgen, tables),
        "PLINK 2 on the .pgen of dosages": peer("--pfile", dosages),
        "PLINK 2 on BGEN": peer("--bgen", bgen["bgen"], "ref-first", "--sample", bgen["sample"]),
    }
    on_pgen, on_bgen, peer_on_pgen, peer_on_bgen = (run.seconds for run in runs.values())
    figures = [
        Figure("times as fast on .pgen", peer_on_pgen / on_pgen, ">= 5"),
        Figure("times as fast on BGEN", peer_on_bgen / on_bgen, ">= 4"),
    ]
    return Findings(figures, rows(runs)), tables, {"bfile": bfile, "pfile": calls}


def rows(runs):
    return [{"input": name, "seconds": r.seconds, "MB": r.megabytes} for name, r in runs.items()]


def formats(folder):
    findings, tables, files = against_plink(folder, missing_rate=0)
    bed, pgen = (scan(folder, {flag: name}, tables) for flag, name in files.items())
    ratio = Figure("hard calls: .pgen's time over .bed's", pgen.seconds / bed.seconds, "<= 1.5")
    table = rows({".bed": bed, ".pgen of hard calls": pgen}) + findings.table
    return Findings([*findings.figures, ratio], table)


def formats_with_gaps(folder):
    return against_plink(folder, missing_rate=0.002)[0]


def format_memory(folder, samples=3000):
    """Both sizes fill whole blocks. The .bed shows what names and results take."""
    runs = {}
    for variants in (VARIANTS, 10 * VARIANTS):
        tables = cohort(folder, samples, variants)
        bfile = tables.pop("bfile")
        _, dosages = blurred(bfile, samples, variants)
        runs[f".bed, {variants:,} SNPs"] = scan(folder, {"bfile": bfile}, tables, 1)
        runs[f"dosages, {variants:,} SNPs"] = scan(folder, {"pfile": dosages}, tables, 1)
    bed, pgen, larger_bed, larger_pgen = (run.megabytes for run in runs.values())
    excess = (larger_pgen - pgen) - (larger_bed - bed)
    return Findings([Figure("MB of growth, beyond the .bed's", excess, "<= 50")], rows(runs))

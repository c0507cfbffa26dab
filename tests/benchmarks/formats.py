"""Scans of .pgen, BGEN and VCF, against PLINK 2 and against the .bed."""

import os
import shutil
import subprocess

import numpy as np
from pgenlib import PgenWriter

from tests.benchmarks.peers import LOGISTIC
from tests.benchmarks.timing import cohort, in_turns, ours_words, race, timed, with_covariates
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


def scan(folder, source, tables, repeats):
    usual = {"threads": 2, "out": folder / "formats"}
    return timed([*SNPSEL, "scan", *flags(source | tables | usual)], repeats)


def against_plink(folder, missing_rate, targets):
    """The findings for dosages in the formats that have targets; the tables; and the files."""
    tables = with_covariates(cohort(folder, SAMPLES, VARIANTS, missing_rate))
    bfile = tables.pop("bfile")
    calls, x = blurred(bfile, SAMPLES, VARIANTS)
    sources = {
        ".pgen": ({"pfile": x}, f"--pfile {x}", None),
        "BGEN": (
            {"bgen": f"{x}.bgen", "sample": f"{x}.sample"},
            f"--bgen {x}.bgen ref-first --sample {x}.sample",
            "bgen-1.2 bits=8 ref-first",
        ),
        ".vcf.gz": (
            {"vcf": f"{x}.vcf.gz"},
            f"--vcf {x}.vcf.gz dosage=DS --id-delim _",
            "vcf bgz vcf-dosage=DS-force",
        ),
    }
    glm = [*flags(tables), *LOGISTIC.split(), "--threads", 2, "--out", folder / "peer"]
    figures, table = [], []
    for name, target in targets.items():
        source, theirs, export = sources[name]
        if export:
            plink("plink2", "--pfile", x, "--export", *export.split(), "--out", x)
        memory = scan(folder, source, tables, 1).megabytes  # This compiles, too.
        commands = [ours_words("scan", source | tables), ["plink2", *theirs.split(), *glm]]
        own, peer = in_turns(commands, 3)
        figures.append(Figure(f"times as fast on {name}", peer / own, f">= {target}"))
        job = f"dosages in {name}, {f'{missing_rate:.1%}' if missing_rate else 'none'} missing"
        table.append(race(job, own, "PLINK 2", peer) | {"snpsel, MB": memory})
    return Findings(figures, table), tables, (bfile, calls, x)


def rows(runs):
    return [{"input": name, "seconds": r.seconds, "MB": r.megabytes} for name, r in runs.items()]


def formats(folder):
    targets = {".pgen": 1.8, "BGEN": 3, ".vcf.gz": 4}
    findings, tables, (bfile, calls, x) = against_plink(folder, 0, targets)
    subprocess.run(["bcftools", "index", "-t", f"{x}.vcf.gz"], check=True)
    chromosome, _, _, first, *_ = bfile.with_suffix(".bim").read_text().split("\n")[9000].split()
    region = {"chr": chromosome, "from_bp": first, "to_bp": int(first) + 10**6}
    sources = (
        {"bfile": bfile},
        {"pfile": calls},
        {"pfile": x} | region,
        {"vcf": f"{x}.vcf.gz"} | region,
    )
    bed, pgen, part, of_vcf = in_turns([ours_words("scan", each | tables) for each in sources], 5)
    figures = [
        Figure("hard calls: .pgen's time over .bed's", pgen / bed, "<= 1.5"),
        Figure("1 Mb: the indexed VCF's time over the .pgen's", of_vcf / part, "< 3"),
    ]
    return Findings(findings.figures + figures, findings.table)


def formats_with_gaps(folder):
    return against_plink(folder, 0.002, {".pgen": 5})[0]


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

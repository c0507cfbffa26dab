"""Scans of .pgen and BGEN, against PLINK 2 and against the .bed."""

import os
import shutil

import numpy as np
from pgenlib import PgenWriter

from tests.benchmarks.timing import cohort, timed, with_covariates
from tests.figures import Figure, Findings
from tests.support import SNPSEL, flags, plink, read_genotypes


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


def formats(folder, samples=30_000, variants=20_000):
    options = with_covariates(cohort(folder, samples, variants, missing_rate=0))
    bfile = options.pop("bfile")
    calls, dosages = blurred(bfile, samples, variants)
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
    tenth = with_covariates(cohort(folder, samples, variants // 10, missing_rate=0))
    _, fewer = blurred(tenth.pop("bfile"), samples, variants // 10)
    usual = {"threads": 2, "out": folder / "formats"}

    def ours(source, tables=options):
        return timed([*SNPSEL, "scan", *flags(source | tables | usual)], 5)

    def peer(*source):
        glm = ["--glm", "hide-covar", "cc-residualize"]
        return timed(["plink2", *source, *flags(options | usual), *glm])

    bgen = {"bgen": f"{dosages}.bgen", "sample": f"{dosages}.sample"}
    runs = {
        ".bed": ours({"bfile": bfile}),
        ".pgen of hard calls": ours({"pfile": calls}),
        ".pgen of dosages": ours({"pfile": dosages}),
        "the same, with a tenth of the SNPs": ours({"pfile": fewer}, tenth),
        "BGEN": ours(bgen),
        "PLINK 2 on the .pgen of dosages": peer("--pfile", dosages),
        "PLINK 2 on BGEN": peer("--bgen", bgen["bgen"], "ref-first", "--sample", bgen["sample"]),
    }
    bed, hard, pgen, small, ours_on_bgen, peer_on_pgen, peer_on_bgen = runs.values()
    return Findings(
        [
            Figure("times as fast on .pgen", peer_on_pgen.seconds / pgen.seconds, ">= 5"),
            Figure("times as fast on BGEN", peer_on_bgen.seconds / ours_on_bgen.seconds, ">= 4"),
            Figure("hard calls: .pgen's time over .bed's", hard.seconds / bed.seconds, "<= 1.5"),
            Figure("memory with ten times the SNPs", pgen.megabytes / small.megabytes, "<= 1.15"),
        ],
        [
            {"input": name, "seconds": run.seconds, "MB": run.megabytes}
            for name, run in runs.items()
        ],
    )

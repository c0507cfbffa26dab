"""Scans of ten binary traits, and of hundreds of quantitative ones."""

import numpy as np

from tests.benchmarks.release import checkout, in_turns
from tests.benchmarks.timing import cohort, ours, timed, with_covariates
from tests.figures import Figure, Findings
from tests.support import ROOT, SNPSEL, flags, read_tsv

RELEASE = "0274b2c"


def with_traits(options, make):
    """`make` gives the new traits' columns from the cohort's quantitative one."""
    given = read_tsv(options["pheno"])
    path = options["pheno"].with_suffix(".many")
    table = given.iloc[:, :2].join(given.from_dict(make(given["QUANT"])))
    table.to_csv(path, sep="\t", index=False)
    return options | {"pheno": path, "pheno_name": ",".join(table.columns[2:])}


def binary_traits(folder):
    rng = np.random.default_rng(0)
    options = with_traits(
        with_covariates(cohort(folder)),
        lambda y: {f"B{k}": 1 + (y + rng.normal(0, 2, len(y)) > 0.3 * k) for k in range(10)},
    )
    words = ["scan", *flags(options | {"threads": 2, "out": folder / "ten"})]
    environments = checkout(folder, RELEASE), {"PYTHONPATH": str(ROOT)}
    in_turns(words, environments, 1)  # So that no timing includes compiling.
    before, now = in_turns(words, environments, 3)
    gaps = []
    for name, env in zip("ab", environments, strict=True):
        in_turns([*words[:-1], folder / name], [env], 1)
    for k in range(10):
        a, b = (read_tsv(folder / f"{name}.B{k}.scan.tsv")["STAT"] for name in "ab")
        gaps.append((a - b).abs().max())
    return Findings(
        [
            Figure("seconds", now),
            Figure(f"times as fast as {RELEASE}", before / now, ">= 2"),
            Figure("largest change in z", max(gaps), "<= 0.002"),
        ]
    )


def expression_study(folder):
    rng = np.random.default_rng(0)
    options = with_traits(
        cohort(folder, 500, 200_000, 0),
        lambda y: {f"G{k}": y * (k % 50 == 0) + rng.normal(size=len(y)) for k in range(300)},
    )
    scan = ours("scan", options, 1, memory="2G", out=folder / "genes")
    report = timed([*SNPSEL, "report", scan.out])
    page = scan.out.with_suffix(".report.html").stat().st_size
    for path in folder.glob("genes.*"):
        path.unlink()
    return Findings(
        [
            Figure("scan, MB", scan.megabytes, "<= 2048"),
            Figure("the page, MB", page / 2**20),
        ],
        [
            {"job": "`scan --memory 2G`, 300 traits of 500 people at 200,000 SNPs", **scan.cost},
            {"job": "its `report`", **report.cost},
        ],
    )

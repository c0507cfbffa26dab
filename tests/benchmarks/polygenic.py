"""Traits with a thousand signals or more."""

import shutil

import numpy as np

import snpsel
from tests.benchmarks.release import RELEASE, SNPSEL, checkout
from tests.benchmarks.timing import cohort, ours, timed, with_covariates
from tests.figures import Figure, Findings
from tests.support import MPIEXEC, column, flags, read_tsv, run_simulator


def polygenic_trait(options, causal=2000, h2=0.6):
    """The options for a quantitative trait on a cohort's genotypes."""
    prefix = options["bfile"].with_name(f"{options['bfile'].name}-polygenic")
    if not prefix.with_suffix(".pheno").exists():
        run_simulator("phenotype", bfile=options["bfile"], causal=causal, h2=h2, out=prefix)
    return options | {"pheno": prefix.with_suffix(".pheno"), "pheno_name": "QUANT"}


def _row(job, run, options):
    scores = snpsel.predict(
        bfile=options["bfile"], covar=options.get("covar"), model=f"{run.out}.model.json"
    ).scores
    r = np.corrcoef(column(scores, "SCORE"), read_tsv(options["pheno"])["GENETIC"])[0, 1]
    row = {"job": job, **run.cost, "SNPs": run.record["selected"]}
    return row | {"r² with the genetic value": r**2}


def polygenic_against_release(folder):
    """The first release adds one variant at a time, so it is stopped at 250."""
    linear = polygenic_trait(cohort(folder))
    release = checkout(folder, RELEASE)
    usual = {"threads": 2, "out": folder / "release"}
    timed([*SNPSEL, "select", *flags(cohort(folder, 20_000, 1000) | usual)], env=release)
    before = timed([*SNPSEL, "select", *flags(linear | usual | {"max_vars": 250})], env=release)
    ratio = ours("select", linear, 1).seconds / before.seconds
    return Findings([Figure("time over the release's for 250", ratio, "< 1")])


def polygenic(folder):
    linear = polygenic_trait(cohort(folder))
    jobs = {
        "2,000 causal SNPs, linear": linear,
        "the same, binary, ten covariates": with_covariates(linear) | {"pheno_name": "BINARY"},
        "the same, linear, `--mixed`": linear | {"mixed": True},
    }
    table = []
    for job, options in jobs.items():
        run = ours("select", options, 1)
        table.append(_row(job, run, options))
    timings = run.record["timings"]
    mixed_scan = run.seconds - timings["search"] - timings["model"]
    seconds, binary_seconds, mixed_seconds = (row["seconds"] for row in table)
    return Findings(
        [
            Figure("linear: r²", table[0]["r² with the genetic value"], ">= 0.9"),
            Figure("linear: GB", table[0]["GB"], "< 3"),
            Figure("binary: time over the linear one's", binary_seconds / seconds, "<= 3"),
            Figure("`--mixed`: seconds for its null model and scan", mixed_scan),
            Figure(
                "`--mixed`: the rest, over the linear time",
                (mixed_seconds - mixed_scan) / seconds,
                "<= 3",
            ),
        ],
        table,
    )


def ranks(folder):
    """Ranks of one thread each."""
    small = with_covariates(cohort(folder, 40_000)) | {"pheno_name": "QUANT", "mixed": True}
    jobs = {
        "`select`, 2,000 causal SNPs": ("select", polygenic_trait(cohort(folder))),
        "`scan --mixed`, 40,000 people": ("scan", small),
    }
    table, figures = [], []
    for job, (command, options) in jobs.items():
        one, two = (ours(command, options, 1, [MPIEXEC, "-n", k], threads=1) for k in (1, 2))
        first = two.record["per_rank"][0]
        table.append(
            {"job": job, "one rank, s": one.seconds, "two ranks, s": two.seconds}
            | {"waiting, s": first["waiting_seconds"], "MB sent": first["bytes_sent"] / 1e6}
        )
        figures.append(Figure(f"{job}: times as fast", one.seconds / two.seconds, ">= 1.8"))
    return Findings(figures, table)


def polygenic_biobank(folder):
    assert shutil.disk_usage(folder).free > 45e9, f"This needs 45 GB free in {folder}."
    options = polygenic_trait(cohort(folder, 500_000, 200_000), causal=8500, h2=0.7)
    try:
        run = ours("select", options, 1, memory="16G")
        row = _row("", run, options)
    finally:
        options["bfile"].with_suffix(".bed").unlink()
    return Findings(
        [
            Figure("SNPs selected", row["SNPs"], ">= 5000"),
            Figure("r² with the genetic value", row["r² with the genetic value"]),
            Figure("core-hours, as CPU time", run.cpu_seconds / 3600),
            Figure("peak memory, GB", run.megabytes / 1024, "< 16"),
        ],
    )

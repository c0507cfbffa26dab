"""More traits, samples and variants."""

import shutil

import numpy as np

import snpsel
from tests.benchmarks.timing import SAMPLES, VARIANTS, cohort, ours, with_covariates
from tests.figures import Figure, Findings, Plot
from tests.support import column, read_tsv, run_simulator
from tests.validation.truth import Truth


def traits(folder):
    options, figures, rows = with_covariates(cohort(folder)), [], []
    table = read_tsv(options["pheno"])[["FID", "IID"]]
    for k in range(10):
        run_simulator("phenotype", bfile=options["bfile"], seed=k, out=folder / "trait")
        table[[f"binary{k}", f"linear{k}"]] = read_tsv(folder / "trait.pheno")[["BINARY", "QUANT"]]
    table.to_csv(folder / "traits.tsv", sep="\t", index=False)
    for kind, target in (("linear", "<= 4"), ("binary", "")):
        one, ten = (
            ours(
                "scan",
                options,
                1,
                pheno=folder / "traits.tsv",
                pheno_name=",".join(f"{kind}{k}" for k in range(count)),
            )
            for count in (1, 10)
        )
        figures.append(Figure(f"ten {kind} traits, over one", ten.seconds / one.seconds, target))
        rows.append({"job": f"`scan`, ten {kind} traits", **ten.cost})
    return Findings(figures, rows)


def growth_with_samples(folder):
    """A quantitative trait with ten covariates. The table has the two largest whole-genome fits."""
    sizes = [SAMPLES // 8, SAMPLES // 4, SAMPLES // 2, SAMPLES]
    jobs = {
        "polygenic": ("polygenic", {}),
        "scan --mixed": ("scan", {"mixed": True}),
        "select": ("select", {}),
        "scan": ("scan", {}),
    }
    runs = {}
    for job, (command, more) in jobs.items():
        _, *runs[job] = (  # The first compiles.
            ours(command, with_covariates(cohort(folder, n)), 1, pheno_name="QUANT", **more)
            for n in (sizes[0], *sizes)
        )
    seconds = {job: [run.seconds for run in each] for job, each in runs.items()}
    return Findings(
        [
            Figure(f"{job}: time for eight times the samples", each[-1] / each[0], "<= 8")
            for job, each in seconds.items()
        ],
        [{"job": f"`{job}`, linear", **runs[job][-1].cost} for job in list(jobs)[:2]],
        Plot("samples", "seconds", sizes, seconds),
    )


def growth(folder):
    shapes = {
        "full": (SAMPLES, VARIANTS),
        "samples": (SAMPLES // 10, VARIANTS),
        "variants": (SAMPLES, VARIANTS // 10),
    }
    jobs = {
        "scan": ("scan", {}),
        "select, pooled": ("select", {}),
        "select, Fisher, 30 SNPs": ("select", {"combine": "fisher", "max_vars": 30}),
    }
    table, figures = [], []
    for job, (command, more) in jobs.items():
        seconds = {}
        for name, shape in shapes.items():
            run = ours(command, cohort(folder, *shape), 1, **more)
            seconds[name] = run.seconds
            size = {"samples": f"{shape[0]:,}", "variants": f"{shape[1]:,}"}
            table.append(
                {
                    "job": job,
                    **size,
                    "seconds": run.seconds,
                    "SNPs selected": run.record.get("selected", ""),
                }
            )
        for name in ("samples", "variants"):
            figures.append(
                Figure(
                    f"{job}: time for ten times the {name}",
                    seconds["full"] / seconds[name],
                    "<= 10",
                )
            )
    return Findings(figures, table)


def biobank(folder):
    assert shutil.disk_usage(folder).free > 30e9, f"This needs 30 GB free in {folder}."
    options = cohort(folder, 500_000, 200_000)
    try:
        run = ours("select", options, 1, memory="4G", holdout=0.05)
        truth, record = Truth(options["bfile"]), run.record
        judged = truth.judge(read_tsv(f"{run.out}.selected.tsv")["SNP"])
        score = column(
            snpsel.predict(bfile=options["bfile"], model=f"{run.out}.model.json").scores, "SCORE"
        )
    finally:
        options["bfile"].with_suffix(".bed").unlink()
    best = np.mean((truth.pheno["GENETIC"] > 0) == (truth.pheno["BINARY"] == 2))
    return Findings(
        [
            Figure("seconds", run.seconds, "< 600", "54,000, on 64 cores"),
            Figure("core-hours", 2 * run.seconds / 3600, paper="960"),
            Figure("peak memory, MB", run.megabytes, "< 4096"),
            Figure("SNPs selected", record["selected"], paper="84"),
            Figure("causal SNPs tagged, of 100", int(judged.tagged.sum())),
            Figure("unrelated SNPs", judged.unrelated),
            Figure("r² with the genetic value", truth.r2(score)),
            Figure("held-out accuracy", record["held_out"]["end"]["ACCURACY"], paper="0.7762"),
            Figure("best possible accuracy, on all samples", best, paper="0.8142"),
        ],
        [{"stage": stage, "seconds": seconds} for stage, seconds in record["timings"].items()],
    )

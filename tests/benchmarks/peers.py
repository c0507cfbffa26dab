"""snpsel against PLINK and adelie."""

import json
import sys
from pathlib import Path
from timeit import timeit

import dcor
import numpy as np
import pandas as pd
from scipy import stats

import snpsel
from tests.benchmarks.timing import (
    SAMPLES,
    VARIANTS,
    cohort,
    in_turns,
    ours,
    ours_words,
    race,
    timed,
    with_covariates,
)
from tests.figures import Figure, Findings
from tests.support import (
    ROOT,
    column,
    flags,
    imputed,
    read_genotypes,
    read_tsv,
    run_simulator,
    thousand_genomes,
)
from tests.validation.truth import Truth

# Without the scaling, PLINK's fit of the covariates can fail to converge.
LOGISTIC = "--glm hide-covar cc-residualize --covar-variance-standardize"
FISHER = "`--combine fisher`"


def _plink(program, options, test, repeats=1):
    """Its time and its signed statistics."""
    out = options["bfile"].with_name("peer")
    run = timed([program, *flags(options), *test.split(), "--threads", 2, "--out", out], repeats)
    if program == "plink1.9":
        return run, pd.read_csv(f"{out}.model", sep=r"\s+")["CHISQ"] ** 0.5
    (path,) = out.parent.glob("peer.*.glm.*")
    table = pd.read_csv(path, sep="\t")
    path.unlink()
    return run, table.filter(like="_STAT").iloc[:, 0] * np.where(table["A1"] == table["ALT"], 1, -1)


def scans(folder):
    gaps, whole = cohort(folder), cohort(folder, missing_rate=0)
    jobs = [
        ("binary, 0.2% missing", with_covariates(gaps), "plink2", LOGISTIC, 25),
        ("binary, none missing", with_covariates(whole), "plink2", LOGISTIC, 5),
        (
            "linear, 0.2% missing",
            with_covariates(gaps) | {"pheno_name": "QUANT"},
            "plink2",
            "--glm hide-covar",
            30,
        ),
    ]
    return _against_plink(jobs)


def trend_test(folder):
    test = "--model trend-only --allow-no-sex"
    findings = _against_plink([("trend test, no covariates", cohort(folder), "plink1.9", test, 1)])
    libraries = "import numba, pyarrow.compute, pydantic.type_adapter, scipy.special, typer"
    floor = timed([sys.executable, "-c", libraries], 5).seconds
    return Findings(
        [*findings.figures, Figure("seconds to import the libraries", floor)], findings.table
    )


def scans_of_real_ld(folder):
    """All sites of a 3 Mb panel from the 1000 Genomes Project, with 100 causal ones among them.

    PLINK's z is Wald's, which falls short of the score test's where carriers are few.
    """
    jobs = []
    for name, rate in (("0.2% missing", 0.002), ("none missing", 0)):
        prefix = folder / f"real-{bool(rate)}"
        shape = {"samples": SAMPLES, "missing_rate": rate}
        run_simulator("genotypes", **thousand_genomes(), **shape, out=prefix)
        run_simulator("phenotype", bfile=prefix, covariates=10, out=prefix)
        options = {"bfile": prefix, "pheno": prefix.with_suffix(".pheno"), "pheno_name": "BINARY"}
        jobs.append((f"40% hits, {name}", with_covariates(options), "plink2", LOGISTIC, 5))
    findings = _against_plink(jobs)
    traits = read_tsv(options["pheno"])
    traits["BINARY"] = np.random.default_rng(0).permutation(traits["BINARY"])
    traits.to_csv(shuffled := folder / "shuffled.pheno", sep="\t", index=False)
    with_hits, without = in_turns(
        [ours_words("scan", with_covariates(options) | more) for more in ({}, {"pheno": shuffled})],
        5,
    )
    ratio = Figure("time with hits, over that with the trait shuffled", with_hits / without, "< 2")
    floor = Figure("seconds with the trait shuffled", without)
    return Findings([*findings.figures, ratio, floor], findings.table)


def _against_plink(jobs):
    table, figures = [], []
    for name, options, program, test, target in jobs:
        run = ours("scan", options)
        peer, theirs = _plink(program, options, test, repeats=3 if program == "plink1.9" else 1)
        scan = read_tsv(f"{run.out}.scan.tsv")
        z = scan["STAT"]
        z = z.abs() if program == "plink1.9" else z
        gap = (z - theirs).abs().where(z.abs() < 6)
        minor = 2 * scan["N"] * np.minimum(scan["A1_FREQ"], 1 - scan["A1_FREQ"])
        table.append(
            race(name, run.seconds, f"`{program} {test}`", peer.seconds)
            | {
                "peer, MB": peer.megabytes,
                "snpsel, MB": run.megabytes,
                "hits at 1e-4": int((scan["P"] < 1e-4).sum()),
                "correlation of z": f"{z.corr(theirs):.5f}",
                "largest gap in z, below 6": float(gap.max()),
                "the same, from 1,000 minor alleles": float(gap[minor >= 1000].max()),
            }
        )
        figures.append(Figure(f"times as fast: {name}", peer.seconds / run.seconds, f">= {target}"))
    return Findings(figures, table)


def selection(folder):
    options = cohort(folder)
    prefix, truth = options["bfile"], Truth(options["bfile"])
    runs, table = {}, []
    for name, more in {
        "`select`": options,
        "with ten covariates": with_covariates(options),
        FISHER: options | {"combine": "fisher"},
    }.items():
        run = runs[name] = ours("select", more, repeats=1 if name == FISHER else 3)
        score = column(snpsel.predict(bfile=prefix, model=f"{run.out}.model.json").scores, "SCORE")
        table.append(
            {
                "job": name,
                **run.cost,
                "SNPs": run.record["selected"],
                "r² with the genetic value": truth.r2(score),
            }
        )
    peer = timed([ROOT / ".venv-adelie/bin/python", Path(__file__).with_name("lasso.py"), prefix])
    lasso = json.loads(prefix.with_suffix(".lasso.json").read_text())
    name = f"adelie's lasso path, after {lasso['conversion']:.0f} s of conversion"
    table.append(
        dict(
            zip(
                table[0],
                (name, lasso["path"], peer.cost["GB"], lasso["snps"], lasso["r2"]),
                strict=True,
            )
        )
    )
    _, seconds, _, snps, r2 = table[0].values()
    return Findings(
        [
            Figure("times as fast as adelie's path alone", lasso["path"] / seconds, ">= 6"),
            Figure("SNPs, as a share of adelie's", snps / lasso["snps"], "<= 0.5"),
            Figure("r², less adelie's", r2 - lasso["r2"], ">= 0"),
            Figure(
                "time with covariates, over that without",
                runs["with ten covariates"].seconds / seconds,
                "<= 1.6",
            ),
            Figure("Fisher mode, seconds", runs[FISHER].seconds, "< 300"),
            Figure("peak memory, MB", max(run.megabytes for run in runs.values()), "< 1500"),
        ],
        table,
    )


def screening(folder):
    """The peers are timed on 20 decoded variants, and their time for all is a projection."""
    options, table = cohort(folder) | {"pheno_name": "QUANT"}, []
    y, g = (
        read_tsv(options["pheno"])["QUANT"].to_numpy(),
        imputed(read_genotypes(options["bfile"], np.arange(21))),
    )
    peers = {"kendall": stats.kendalltau, "sirs": None, "dcor": dcor.u_distance_correlation_sqr}
    for measure, peer in peers.items():
        row = {"measure": measure, "seconds": ours("screen", options, 1, measure=measure).seconds}
        row |= dict.fromkeys(["a loop over", "projected seconds", "times as fast"], "")
        if peer:
            peer(g[:, 0].copy(), y)  # dcor compiles on its first call.
            loop = (
                timeit(lambda peer=peer: [peer(x.copy(), y) for x in g.T[1:]], number=1)
                / 20
                * VARIANTS
            )
            name = (
                "`scipy.stats.kendalltau`"
                if measure == "kendall"
                else "`dcor.u_distance_correlation_sqr`"
            )
            row |= {
                "a loop over": name,
                "projected seconds": round(loop),
                "times as fast": round(loop / row["seconds"]),
            }
        table.append(row)
    return Findings(
        [Figure("the slowest measure, seconds", max(row["seconds"] for row in table), "< 60")],
        table,
    )

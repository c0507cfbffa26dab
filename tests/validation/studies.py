"""Interactions under unequal variances, thresholds from null scans, and the gain's interval."""

import numpy as np
import pandas as pd
from scipy import special

import snpsel
from snpsel.stats import accuracy
from snpsel.stats.families import FAMILIES
from snpsel.stats.tails import inflation
from tests.figures import Figure, Findings
from tests.reference.mixed import standardised
from tests.support import column, mice, read_genotypes, write_fileset, write_table


def between(name, value, low, high):
    return [Figure(name, value, f">= {low}"), Figure(name, value, f"<= {high}")]


def null_interactions(folder, small):
    """The variance is four times as large in the fifth of the samples that are exposed."""
    rng = np.random.default_rng(0)
    n, m = (1000, 6000) if small else (5000, 40_000)
    g = rng.binomial(2, rng.uniform(0.05, 0.5, m), (n, m)).astype(np.int8)
    e = (rng.random(n) < 0.2) * 1
    table = snpsel.scan(
        bfile=write_fileset(folder / "x", g),
        pheno=write_table(folder / "y", Y=e + (1 + e) * rng.normal(size=n)),
        covar=write_table(folder / "z", E=e),
        interaction="E",
    ).table
    p = column(table, "P_INT")
    tail = Figure("tests under 1e-3, over those expected", np.sum(p < 1e-3) / (m * 1e-3), "< 2")
    return Findings([*between("inflation of P_INT", inflation(np.log(p)), 0.9, 1.1), tail])


def thresholds_of_mice(folder, small):
    """Null traits have h2 0.5, spread over all markers. Each is judged by its own threshold."""
    prefix = mice(folder)
    rng = np.random.default_rng(0)
    fam = pd.read_csv(f"{prefix}.fam", sep=r"\s+", usecols=[0, 1], names=["FID", "IID"])
    bim = pd.read_csv(f"{prefix}.bim", sep=r"\s+", header=None)
    g = read_genotypes(prefix)
    x = standardised(g[:, (bim[3] >= 0) & (g.std(axis=0) > 0.15)])
    count = 400 if small else 1000
    options = {"bfile": prefix, "pheno": folder / "null.tsv", "pheno_name": "all"}

    def scan(y, **more):
        fam.join(pd.DataFrame(y).add_prefix("T")).to_csv(options["pheno"], sep="\t", index=False)
        return snpsel.scan(**options, **more).record["scan"].values()

    def is_hit(facts, threshold):
        return facts["strongest"]["NEG_LOG10_P"] >= -np.log10(threshold)

    noise = rng.normal(size=(len(x), count))
    (first,) = scan(noise[:, :1], perm=2000)
    rate = np.mean([is_hit(each, first["threshold"]) for each in scan(noise)])
    slack = 0.015 * small
    figures = between("share with a hit: no heritability", rate, 0.03 - slack, 0.07 + slack)
    if not small:
        y = noise + x @ rng.normal(size=(x.shape[1], count)) / np.sqrt(x.shape[1])
        y[::2] = np.nan  # Half of the mice take a fifth of the time.
        found = [
            each
            for k in range(0, 600, 20)
            for each in scan(y[:, k : k + 20], mixed=True, perm=199, seed=k)
        ]
        rate = np.mean([is_hit(each, each["threshold"]) for each in found])
        figures += between("share with a hit: h2 0.5, with `--mixed`", rate, 0.03, 0.07)
    return Findings(figures)


def gain_intervals(folder, small):
    """Fixed predictions are judged on cohorts of 500. The truth is their gain in 400,000."""
    rng = np.random.default_rng(0)

    def cohort(name, n):
        covariates, score = rng.normal(size=(2, n)) * [[0.7], [0.5]]
        eta = covariates + score
        if name == "linear":
            return eta + rng.normal(size=n), covariates, eta
        if name == "logistic":
            return (rng.random(n) < special.expit(eta - 1)) * 1.0, covariates, eta
        time, end = rng.exponential(np.exp(-eta)), rng.exponential(1, n)
        values = np.column_stack([np.minimum(time, end), time < end, np.zeros(n)])
        return FAMILIES[name].coded(values)[1], covariates, eta

    figures = []
    for name in ("linear",) if small else ("linear", "logistic", "cox"):
        judge = FAMILIES[name].accuracy
        y, alone, full = cohort(name, 400_000)
        *_, metric = judge(y, full)
        truth = judge(y, full)[metric] - judge(y, alone)[metric]
        found = [
            accuracy.gains(judge, *cohort(name, 500))[metric] for _ in range(400 if small else 2000)
        ]
        covered = np.mean([each["GAIN_LOW"] <= truth <= each["GAIN_HIGH"] for each in found])
        slack = 0.015 * small
        figures += between(f"coverage of the gain in {metric}", covered, 0.93 - slack, 0.97 + slack)
    return Findings(figures)

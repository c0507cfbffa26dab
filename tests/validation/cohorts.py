"""Selection on simulated cohorts, where the causal variants are known."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import snpsel
from snpsel.parallel.workers import Workers
from snpsel.simulate.genotypes import copiers
from snpsel.simulate.panel import own_panel
from snpsel.stats.accuracy import auc
from tests.figures import Figure, Findings
from tests.support import chosen, column, read_tsv, run_simulator, simulated, thousand_genomes
from tests.validation.truth import Truth

PLAIN = {"no_early_drop": True, "no_early_stop": True, "no_early_return": True}
METHODS = {"pooled": {}, "Fisher": {"combine": "fisher"}, "plain forward-backward": PLAIN}


def reference_cohort(folder, small):
    samples, variants, causal = (30_000, 3000, 20) if small else (100_000, 50_000, 100)
    options = simulated(folder / "x", samples, variants, causal=causal)
    truth, result = Truth(folder / "x"), snpsel.select(**options)
    judged, detectable = truth.judge(chosen(result)), truth.detectable()
    score = column(snpsel.predict(bfile=folder / "x", model=result.model).scores, "SCORE")
    null_selections = 0
    for seed in range(1 if small else 5):
        run_simulator(
            "phenotype", bfile=folder / "x", causal=0, seed=100 + seed, out=folder / "null"
        )
        for name in ("BINARY", "QUANT"):
            null_selections += len(
                snpsel.select(
                    bfile=folder / "x", pheno=folder / "null.pheno", pheno_name=name
                ).selected
            )
    return Findings(
        [
            Figure("causal SNPs that can be found", int(detectable.sum())),
            Figure("SNPs selected", len(result.selected)),
            Figure(
                "share of them tagged",
                judged.tagged[detectable].mean(),
                ">= 0.96",
            ),
            Figure("false", judged.unrelated, "<= 1"),
            Figure("r² of the score with the genetic value", truth.r2(score), ">= 0.995"),
            Figure("SNPs selected on the null traits", null_selections, "<= 0"),
        ]
    )


def two_populations(prefix, samples, variants, seed):
    """New genotypes: each half of the cohort copies its own 200 of the panel's haplotypes."""
    halves = []
    for half in (0, 1):
        own = slice(200 * half, 200 * half + 200)
        panel = [
            replace(c, haplotypes=200, words=lambda w, c=c, own=own: c.words(w)[:, own])
            for c in own_panel(variants, seed)
        ]
        people = np.arange(samples // 2) + half * samples
        pieces = (
            calls
            for copier in copiers(panel, 11418, seed, Workers())
            for _, calls in copier.pieces(people, range(-(-copier.chromosome.sites // 64)), 0.002)
        )
        halves.append(np.vstack(list(pieces)))
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + np.hstack(halves).tobytes())


def scenario(prefix, name, samples, variants, causal, seed):
    """The options for the training samples, and the covariates of all samples."""
    options = simulated(
        prefix,
        samples,
        variants,
        seed,
        causal=causal,
        prevalence=0.05 if name == "5% cases" else 0.5,
    )
    z = np.ones((samples, 1))
    if name == "two populations":
        two_populations(prefix, samples, variants, seed)
        run_simulator("phenotype", bfile=prefix, causal=causal, seed=seed, out=prefix)
        pheno, second = read_tsv(f"{prefix}.pheno"), np.arange(samples) >= samples // 2
        pheno["BINARY"] = 1 + (pheno["QUANT"] + second > 0.5)
        pheno.assign(POPULATION=np.where(second, "B", "A")).to_csv(
            f"{prefix}.pheno", sep="\t", index=False
        )
        options |= {"covar": f"{prefix}.pheno", "covar_name": "POPULATION"}
        z = np.column_stack([z, second])
    prefix.with_suffix(".test").write_text("".join(f"id{i + 1}\n" for i in range(0, samples, 5)))
    return options | {"remove": prefix.with_suffix(".test")}, z


def held_out(y, x):
    """Accuracy and AUC, on every fifth sample, of a logistic fit on the rest."""
    test = np.arange(len(y)) % 5 == 0
    risk = sm.Logit(y[~test], x[~test]).fit(disp=0).predict(x[test])
    return np.array([np.mean((risk > 0.5) == y[test]), auc(y[test], risk)])


def selections(options):
    """Each method's variants and seconds."""
    methods = METHODS | (
        {"pooled, covariate left out": {"covar": None, "covar_name": None}}
        if "covar" in options
        else {}
    )
    found = {}
    for method, more in methods.items():
        start = time.perf_counter()
        found[method] = chosen(snpsel.select(**(options | more))), time.perf_counter() - start
    start = time.perf_counter()
    scan = snpsel.scan(**options).table.to_pandas()
    found["top K of the scan"] = (
        list(scan.nlargest(len(found["pooled"][0]), "NEG_LOG10_P")["SNP"]),
        time.perf_counter() - start,
    )
    return found


def comparison(folder, small):
    shape, repeats = ((12_000, 1000, 10), 1) if small else ((50_000, 10_000, 40), 3)
    rows = []
    for name in ("half cases", "5% cases", "two populations"):
        for seed in range(repeats):
            options, z = scenario(folder / "x", name, *shape, seed)
            truth = Truth(folder / "x")
            y = truth.pheno["BINARY"].to_numpy() - 1
            best = held_out(y, np.column_stack([z, truth.pheno["GENETIC"]]))
            for method, (names, seconds) in selections(options).items():
                judged, x = truth.judge(names), np.column_stack([z, truth.genotypes(names)])
                shares = held_out(y, x[:, np.abs(np.linalg.qr(x, "r").diagonal()) > 1e-6]) / best
                figures = (
                    len(names),
                    judged.tagged.mean(),
                    judged.unrelated,
                    *shares,
                    round(seconds, 1),
                )
                rows.append((name, method, *figures))
    names = [
        "cohort",
        "method",
        "selected",
        "power",
        "false",
        "accuracy, of best",
        "AUC, of best",
        "seconds",
    ]
    means = pd.DataFrame(rows, columns=names).groupby(names[:2], sort=False).mean().reset_index()
    pooled, top = (
        means[means["method"] == method].reset_index() for method in ("pooled", "top K of the scan")
    )
    return Findings(
        [
            Figure(
                "pooled: least share of the best accuracy",
                pooled["accuracy, of best"].min(),
                ">= 0.953",
                "0.953 (77.62 of 81.42%)",
            ),
            Figure(
                "pooled: most false selections in a kind of cohort", pooled["false"].max(), "<= 1"
            ),
            Figure(
                "pooled: least lead in power over the top K",
                (pooled["power"] - top["power"]).min(),
                "> 0",
            ),
        ],
        means.round({"selected": 1, "false": 1, "seconds": 1}).to_dict("records"),
    )


def heuristics(folder, small):
    cohorts, shape = (2, (20_000, 1000)) if small else (20, (30_000, 3000))
    found = lost = gained = work = plain_work = 0
    for seed in range(cohorts):
        options = simulated(folder / "x", *shape, seed, causal=12 if small else 40)
        truth, pruned, plain = (
            Truth(folder / "x"),
            snpsel.select(**options),
            snpsel.select(**options, **PLAIN),
        )
        ours, theirs = (truth.judge(chosen(result)).tagged for result in (pruned, plain))
        found, lost, gained = (
            found + theirs.sum(),
            lost + (theirs & ~ours).sum(),
            gained + (ours & ~theirs).sum(),
        )
        work += pruned.record["pfbp"]["local_tests"]
        plain_work += plain.record["pfbp"]["local_tests"]
    return Findings(
        [
            Figure("causal SNPs that plain selection tags", int(found)),
            Figure("share of them that the heuristics lose", lost / found, "< 0.01"),
            Figure("causal SNPs tagged only with the heuristics", int(gained)),
            Figure("local tests, as a share of plain selection's", work / plain_work, "< 1"),
        ]
    )


def proxy_sets(folder, small):
    """On real haplotypes, where LD is strong."""
    prefix, held, sizes = folder / "x", [], []
    run_simulator(
        "genotypes",
        **thousand_genomes(),
        variants=12_000,
        samples=10_000,
        out=prefix,
    )
    for seed in range(10 if small else 200):
        run_simulator("phenotype", bfile=prefix, causal=3, h2=0.05, maf=0.05, seed=seed, out=prefix)
        name = ("BINARY", "QUANT")[seed % 2]
        proxies = snpsel.select(
            bfile=prefix, pheno=f"{prefix}.pheno", pheno_name=name
        ).proxies.to_pandas()
        causal = set(read_tsv(f"{prefix}.truth.tsv")["SNP"])
        for _, members in proxies.groupby("LEAD")["SNP"]:
            held.append(bool(causal & set(members)))
            sizes.append(len(members))
    least = int(stats.binom.ppf(0.01, len(held), 0.95))  # True 95% sets fall short once in 100.
    power = float(stats.binom.cdf(least - 1, len(held), 0.9))
    return Findings(
        [
            Figure("sets", len(held)),
            Figure("median size of a set", float(np.median(sizes)), "> 1"),
            Figure("share of the sets that hold a causal SNP", float(np.mean(held))),
            Figure("sets that hold one", sum(held), f">= {least}"),
            Figure("chance that 90% sets would miss that bound", power, "" if small else ">= 0.9"),
        ]
    )

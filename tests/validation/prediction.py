"""polygenic against the truth and against exact GBLUP, and the mixture prior's tests."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import logit

import snpsel
from tests.figures import Figure, Findings
from tests.lines import inbred_lines
from tests.reference.mixed import gblup
from tests.support import (
    column,
    imputed,
    mice,
    read_genotypes,
    read_tsv,
    sibships,
    variant_ids,
    write_fileset,
    write_table,
)
from tests.validation.reference import PolygenicTrait, mosaics
from tests.validation.relatives import inflation, on_even

TARGETS = {300: 0.965, 2000: 0.85, 10_000: 0.595}  # By the number of causal SNPs.
SMALL = {"samples": 3000, "variants": 3000}


def r2(a, b):
    return float(np.corrcoef(a, b)[0, 1] ** 2)


def whole_genome(folder, small):
    shape = SMALL if small else {"samples": 30_000}
    train = mosaics(folder / "train", **shape)
    others = mosaics(folder / "others", **shape | {"samples": 10_000}, seed=1)
    table, figures = [], []
    for causal, target in ({100: 0.85} if small else TARGETS).items():
        trait = PolygenicTrait.on(train, causal)
        (options, _), (judged, genetic) = trait.write(train), trait.write(others)
        mixture = snpsel.polygenic(**options)
        results = {
            "`select`": snpsel.select(**options),
            "`--prior normal`": snpsel.polygenic(**options, prior="normal"),
            "`polygenic`": mixture,
        }
        row = {
            name: r2(
                column(snpsel.predict(bfile=others, model=each.model).scores, "SCORE"), genetic
            )
            for name, each in results.items()
        }
        facts = mixture.record["polygenic"]["QUANT"]
        found = {
            "its h²": facts["h2"],
            "its count of causal SNPs": round(facts["effective_variants"]),
        }
        says = {"`select` names `polygenic`": results["`select`"].record["unexplained"]["is_much"]}
        table.append({"causal SNPs": causal} | row | found | says)
        figures.append(Figure(f"r², {causal:,} causal", row["`polygenic`"], f">= {target}"))
        if small or causal == 2000:
            model = snpsel.polygenic(**options | {"pheno_name": "BINARY"}).model
            risk = column(snpsel.predict(bfile=others, model=model).scores, "PREDICTION")
            y = read_tsv(judged["pheno"])["BINARY"] - 1
            slope = sm.Logit(y, sm.add_constant(logit(risk))).fit(disp=0).params.iloc[1]
            figures += [
                Figure("binary: calibration slope", slope, ">= 0.9"),
                Figure("binary: calibration slope", slope, "<= 1.1"),
                Figure("binary: gap in the mean risk", abs(risk.mean() - y.mean()), "<= 0.02"),
            ]
    return Findings(figures, table)


def against_gblup(folder, small):
    """Each row has the mean r^2 with the trait, in samples that were not trained on."""
    rng = np.random.default_rng(0)
    repeats = 1 if small else 10

    def compared(g, y, trained):
        options = {
            "bfile": write_fileset(folder / "x", g[:trained]),
            "pheno": write_table(folder / "y", Y=y[:trained]),
        }
        beta = gblup(g[:trained], y[:trained], np.ones((trained, 1)), None)[0]
        found = [r2(imputed(g)[trained:] @ beta, y[trained:])]
        for prior in ("normal", "mixture"):
            weights = snpsel.polygenic(**options, prior=prior).weights
            places = [int(name[1:]) for name in weights["SNP"].to_pylist()]
            found.append(r2(imputed(g)[trained:, places] @ column(weights, "BETA"), y[trained:]))
        return found

    rows = {}
    prefix = mice(folder)
    g = read_genotypes(prefix)[:, :: 5 if small else 1]
    fam = pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)
    for name, place in [("CD8", 5), ("MCH", 10)][: 1 if small else 2]:
        y = fam[place].to_numpy()
        splits = (rng.permutation(np.flatnonzero(~np.isnan(y))) for _ in range(repeats))
        rows[f"mice, {name}"] = [compared(g[at], y[at], len(at) * 4 // 5) for at in splits]
    for causal, h2 in [(1000, 0.6), (1000, 0.3), (1000, 0.85), (30, 0.6)][: 1 if small else 4]:
        own = rows[f"300 inbred lines, {causal:,} causal SNPs, h² {h2}"] = []
        for _ in range(repeats):
            g, _ = inbred_lines(rng, 1300, 2000 if small else 10_000)
            genetic = g[:, rng.choice(g.shape[1], causal, replace=False)] @ rng.normal(size=causal)
            y = np.sqrt(h2) * genetic / genetic.std() + np.sqrt(1 - h2) * rng.normal(size=len(g))
            own.append(compared(g, y, 300))
    names = ["exact GBLUP", "`--prior normal`", "`polygenic`"]
    means = {name: np.mean(each, axis=0) for name, each in rows.items()}
    least = min(mixture / exact for exact, _, mixture in means.values())
    return Findings(
        [Figure("least share of exact GBLUP's", least, ">= 0.97")],
        [{"cohort": name} | dict(zip(names, each, strict=True)) for name, each in means.items()],
    )


def mixture_prior(folder, small):
    """Power on the reference genotypes; and null tests there and in sibs, on even chromosomes."""
    prefix = mosaics(folder / "x", **SMALL if small else {"samples": 30_000})
    trait = PolygenicTrait.on(prefix, 100 if small else 2000)
    table = []

    def scanned(cohort, options, causal):
        """The gain at the causal SNPs, and the mixture's P on the even chromosomes."""
        normal, mixture = (
            snpsel.scan(**options, mixed=True, prior=prior).table for prior in ("normal", "mixture")
        )
        row = {"cohort": cohort}
        for name, found in (("normal", normal), ("mixture", mixture)):
            row[f"χ² - 1, {name}"] = np.nanmean(found.to_pandas()["STAT"][causal] ** 2) - 1
        for name, found in (("normal", normal), ("mixture", mixture)):
            row[f"null λ, {name}"] = inflation(on_even(found)["P"]) if table else ""
        row["null hits"] = int((on_even(mixture)["P"] < 5e-8).sum()) if table else ""
        table.append(row)

    covar = {"covar": f"{prefix}.covar"}
    scanned("reference", trait.write(prefix)[0] | covar, trait.causal)
    is_odd = pd.read_csv(f"{prefix}.bim", sep=r"\s+", header=None)[0][trait.causal] % 2 == 1
    odd = PolygenicTrait(trait.causal[is_odd], trait.effects[is_odd], trait.h2)
    for name in () if small else ("QUANT", "BINARY"):
        options = odd.write(prefix)[0] | covar | {"pheno_name": name}
        scanned(f"reference, odd chromosomes, {name}", options, odd.causal)
    shape = {"samples": 1600, "variants": 6000, "major": 5, "small": 1000} if small else {}
    for seed, name in [(1, "QUANT"), (2, "QUANT"), (3, "QUANT"), (1, "BINARY20")][
        : 1 if small else 4
    ]:
        options, majors = sibships(folder / "sibs", seed=seed, **shape)
        causal = np.isin(variant_ids(options["bfile"]), majors)
        scanned(f"sibs {seed}, {name}", options | {"pheno_name": name}, causal)
    in_sibs = float(np.mean([row["null λ, mixture"] for row in table if "sibs" in row["cohort"]]))
    slack = 0.15 if small else 0  # The small version has a twentieth of the null SNPs.
    gain = table[0]["χ² - 1, mixture"] / table[0]["χ² - 1, normal"]
    return Findings(
        [
            Figure("reference: mixture over normal", gain, ">= 1.05" if small else ">= 1.2"),
            Figure("sibs: mean null inflation", in_sibs, f">= {0.93 - slack:g}"),
            Figure("sibs: mean null inflation", in_sibs, f"<= {1.07 + slack:g}"),
            Figure("null hits", sum(row["null hits"] for row in table[1:]), "<= 0"),
        ],
        table,
    )

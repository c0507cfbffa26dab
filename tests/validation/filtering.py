"""The score tests' calibration (Tsagris et al.)."""

import numpy as np
from scipy import stats

import snpsel
from tests.figures import Figure, Findings
from tests.reference.families import DISTRIBUTIONS, draw
from tests.support import column, write_fileset, write_table


def unlinked(prefix, n, m, frequencies, rng):
    """Independent variants, so that each test is a trial of its own."""
    chance = rng.uniform(*frequencies, m).astype(np.float32)[:, None]
    genotypes = np.vstack(
        [
            sum(rng.random((len(p), n), np.float32) < p for _ in range(2)).astype(np.int8)
            for p in np.array_split(chance, 50)
        ]
    )
    return write_fileset(prefix, genotypes.T)


def score_tests(folder, small):
    rng, n, m, fitted = (
        np.random.default_rng(0),
        *((4000, 10_000, 100) if small else (20_000, 10_000, 500)),
    )
    z = rng.normal(size=(2, n))
    options = {
        "bfile": unlinked(folder / "x", n, m, (0.05, 0.5), rng),
        "covar": write_table(folder / "z", A=z[0], B=z[1]),
    }
    (folder / "some").write_text(" ".join(f"v{j}" for j in range(fitted)))
    table = []
    for family in DISTRIBUTIONS:
        options |= {
            "family": family,
            "pheno": write_table(folder / "y", Y=draw(family, [0.3, -0.2] @ z, rng)),
        }
        score, ratio = (
            snpsel.scan(**options),
            snpsel.scan(**options, test="lrt", extract=folder / "some"),
        )
        p, each = (
            column(score.table, "P"),
            [r.record["timings"]["scan"] / len(r.table) for r in (score, ratio)],
        )
        correlation = np.corrcoef(p[:fitted], column(ratio.table, "P"))[0, 1]
        table.append(
            {
                "family": family,
                "type I error": np.mean(p < 0.05),
                "correlation with the LRT's P": f"{correlation:.6f}",
                "times as fast as the LRT": "the same test"
                if family == "linear"
                else round(each[1] / each[0]),
            }
        )
    return Findings(
        [
            Figure(
                "largest distance of type I error from 0.05",
                max(abs(row["type I error"] - 0.05) for row in table),
                "<= 0.01",
                "0.007 (logistic)",
            ),
            Figure(
                "least correlation",
                min(float(row["correlation with the LRT's P"]) for row in table),
                ">= 0.999",
                "0.999",
            ),
        ],
        table,
    )


def few_cases(folder, small):
    rng, n, m, traits = (
        np.random.default_rng(0),
        *((10_000, 5000, 6) if small else (40_000, 10_000, 50)),
    )
    z = rng.normal(size=n)
    options = {
        "bfile": unlinked(folder / "x", n, m, (0.001, 0.01), rng),
        "covar": write_table(folder / "z", Z=z),
    }
    p, selected = {False: [], True: []}, 0
    for k in range(traits):
        options["pheno"] = write_table(folder / "y", Y=draw("logistic", -5.42 + 0.5 * z, rng))
        for no_spa in p:
            p[no_spa].append(column(snpsel.scan(**options, no_spa=no_spa).table, "P"))
        selected += len(snpsel.select(**options).selected) if k < (2 if small else 10) else 0
    tests, table, figures = np.isfinite(p[False]).sum(), [], []
    for level in (1e-2, 1e-3, 1e-4):
        found, normal = (int(np.less(p[no_spa], level).sum()) for no_spa in (False, True))
        table.append(
            {
                "level": level,
                "expected": round(tests * level),
                "with SPA": found,
                "with `--no-spa`": normal,
            }
        )
        most = stats.poisson.ppf(0.999, 1.25 * tests * level)  # A quarter too many, and chance.
        figures.append(Figure(f"P below {level:g}", found, f"<= {most:.0f}"))
    return Findings([*figures, Figure("SNPs selected", selected, "<= 0")], table)

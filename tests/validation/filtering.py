"""The score tests against the likelihood-ratio test (Tsagris et al.)."""

import numpy as np

import snpsel
from tests.figures import Figure, Findings
from tests.reference.families import DISTRIBUTIONS, draw
from tests.support import column, write_fileset, write_table


def unlinked(prefix, n, m, frequencies, rng):
    """Independent variants."""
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
        snpsel.scan(**options)  # So that the timing includes no compiling.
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
                "correlation with the LRT's P": f"{correlation:.6f}",
                "times as fast as the LRT": "the same test"
                if family == "linear"
                else round(each[1] / each[0]),
            }
        )
    return Findings(
        [
            Figure(
                "least correlation",
                min(float(row["correlation with the LRT's P"]) for row in table),
                ">= 0.999",
                "0.999",
            ),
        ],
        table,
    )

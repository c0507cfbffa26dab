"""The ACS paper's Examples 1 and 2 (Li et al.)."""

import numpy as np

import snpsel
from tests.figures import Figure, Findings
from tests.support import column, write_matrix

ESTIMATORS = {"SAS": {"aggregate": "sas"}, "ACS": {}, "rACS": {"repeats": 3}}


def omegas(options, **more):
    return column(snpsel.screen(**options, **more).table, "OMEGA")


def acs_example_1(folder, small):
    rng = np.random.default_rng(0)
    options = write_matrix(
        folder / "x", rng.normal(size=(2700, 100 if small else 500)), rng.normal(size=2700)
    )
    table, figures = [], []
    for measure in ("kendall", "sirs", "dcor"):
        errors = {
            name: {
                f"m = {m}": float(
                    np.sqrt(np.mean(omegas(options, measure=measure, segments=m, **more) ** 2))
                )
                for m in (1, 45, 90, 180)
            }
            for name, more in ESTIMATORS.items()
        }
        table += [{"measure": measure, "estimator": name} | row for name, row in errors.items()]
        last = {name: row["m = 180"] for name, row in errors.items()}
        figures.append(
            Figure(
                f"{measure}: error of SAS over that of ACS, at m = 180",
                last["SAS"] / last["ACS"],
                "> 4",
                "SAS grows with m",
            )
        )
        figures.append(
            Figure(
                f"{measure}: error of rACS over that of ACS",
                last["rACS"] / last["ACS"],
                "< 1",
                "below 1",
            )
        )
    return Findings(figures, table)


def design(model, n, p, rng):
    x = rng.normal(size=(p, n))
    for j in range(1, p):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    terms = [x[0], x[3], x[6], x[9]] if model == "b" else [x[0], x[3] ** 2, x[6] > 0, np.abs(x[9])]
    beta = (-1.0) ** rng.binomial(1, 0.6, 4) * (2 + np.abs(rng.normal(size=4)))
    return x.T, beta @ np.array(terms) + rng.normal(size=n)


def acs_example_2(folder, small):
    repeats, p = (3, 150) if small else (20, 1000)
    cases = {"b": (1200, "dcor", (20, 40)), "e": (4800, "dcor", (60, 120))}
    rng, relevant, table, figures = np.random.default_rng(0), [0, 3, 6, 9], [], []
    for model, (n, measure, counts) in cases.items():
        kept = {(m, name): [] for m in counts for name in ("SAS", "ACS")}
        for _ in range(repeats):
            options = write_matrix(folder / "x", *design(model, n, p, rng)) | {"measure": measure}
            threshold = 0.6 * omegas(options)[relevant].min()
            for m, name in kept:
                kept[m, name].append(omegas(options, segments=m, **ESTIMATORS[name]) >= threshold)
        sizes = {key: float(np.median(np.sum(marks, axis=1))) for key, marks in kept.items()}
        rates = {
            key: float(np.array(marks)[:, relevant].all(axis=1).mean())
            for key, marks in kept.items()
        }
        table += [
            {
                "model": f"({model}), {measure}",
                "m": m,
                "estimator": name,
                "all four kept": rates[m, name],
                "median kept": sizes[m, name],
            }
            for m, name in kept
        ]
        acs, sas = ((counts[-1], name) for name in ("ACS", "SAS"))
        paper = (
            ("0.94", "73 of 10,000", "all 10,000")
            if model == "e"
            else ("0.99", "7 of 1,500", "1,466 of 1,500")
        )
        figures += [
            Figure(
                f"({model}), m = {counts[-1]}: ACS keeps all four",
                rates[acs],
                ">= 0.6" if small else ">= 0.85",
                paper[0],
            ),
            Figure(
                f"({model}), m = {counts[-1]}: share of the features that ACS keeps",
                sizes[acs] / p,
                "< 0.15",
                paper[1],
            ),
            Figure(
                f"({model}), m = {counts[-1]}: share that SAS keeps",
                sizes[sas] / p,
                "> 0.5",
                paper[2],
            ),
        ]
    return Findings(figures, table)

"""The PFBP paper's Theorem 1 and Appendix A, on Bayesian networks."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import snpsel
from snpsel.options.simulate import NetworkOptions
from snpsel.simulate.network import Network
from tests.figures import Figure, Findings
from tests.reference import plain
from tests.support import read_tsv, run_simulator, write_matrix
from tests.validation.cohorts import PLAIN


def after_runs(path, runs):
    selected = set()
    for step in path.to_pylist():
        selected ^= {step["SNP"]} if step["RUN"] <= runs else set()
    return selected


def f1_score(found, blanket):
    return 2 * len(found & blanket) / (len(found) + len(blanket)) if found or blanket else 1


def dense_blanket(folder, small):
    """Where two Runs fall short, is it for want of samples, or of Runs?"""
    shape, sizes = (
        ({"features": 40}, (2000, 20_000))
        if small
        else ({"features": 100}, (10_000, 50_000, 250_000))
    )
    table = []
    for n in sizes:
        scores = []
        for seed in range(2 if small else 5):
            run_simulator(
                "network", **shape, connectivity=10, samples=n, seed=seed, out=folder / "x"
            )
            blanket = list(read_tsv(folder / "x.truth.tsv")["SNP"])
            path = snpsel.select(
                matrix=folder / "x.parquet", pheno=folder / "x.pheno", runs="all"
            ).path
            x = pd.read_parquet(folder / "x.parquet", columns=blanket).astype(float).assign(const=1)
            p = plain.fit(read_tsv(folder / "x.pheno")["BINARY"] - 1, x).pvalues[blanket]
            found = after_runs(path, 2), after_runs(path, np.inf), set(p.index[p <= 0.01])
            scores.append([f1_score(each, set(blanket)) for each in found])
        names = "F1 of two Runs", "of `--runs all`", "of the true model's significant features"
        table.append({"samples": f"{n:,}"} | dict(zip(names, np.mean(scores, axis=0), strict=True)))
    rise = table[-1]["F1 of two Runs"] - table[0]["F1 of two Runs"]
    return Findings([Figure("rise in the F1 of two Runs with the samples", rise, "> 0")], table)


def markov_blanket(folder, small):
    networks, shape = 3 if small else 20, {"features": 30, "connectivity": 4}
    scores = {(mode, runs): [] for mode in ("pooled", "fisher") for runs in (1, 2)}
    for seed in range(networks):
        run_simulator(
            "network", **shape, samples=30_000 if small else 100_000, seed=seed, out=folder / "x"
        )
        roles = dict(read_tsv(folder / "x.truth.tsv").to_numpy())
        spouses = {name for name, role in roles.items() if role == "spouse"}
        for mode in ("pooled", "fisher"):
            path = snpsel.select(
                matrix=folder / "x.parquet", pheno=folder / "x.pheno", combine=mode
            ).path
            for runs in (1, 2):
                found = after_runs(path, runs)
                f1 = f1_score(found, set(roles))
                scores[mode, runs].append(
                    (f1, len(spouses & found), len(spouses), len(found - set(roles)))
                )
    totals = {key: np.sum(values, axis=0) for key, values in scores.items()}
    table = [
        {
            "mode": mode,
            "Runs": runs,
            "mean F1": f1 / networks,
            "spouses found": f"{found:.0f} of {spouses:.0f}",
            "false, a network": false / networks,
        }
        for (mode, runs), (f1, found, spouses, false) in totals.items()
    ]
    figures = []
    for mode in ("pooled", "fisher"):
        one, two = totals[mode, 1], totals[mode, 2]
        figures.append(
            Figure(
                f"{mode}: mean F1 of two Runs",
                two[0] / networks,
                ">= 0.9",
                "1, with no errors of test",
            )
        )
        figures.append(
            Figure(f"{mode}: spouses that only the second Run finds", two[1] - one[1], "> 0")
        )
    return Findings(figures, table)


def global_choice(y, x, g):
    """The column of g with the largest score statistic on all samples, without snpsel's code."""
    risk = sm.GLM(y, x, sm.families.Binomial()).fit().fittedvalues
    root = np.sqrt(risk * (1 - risk))[:, None]
    left = root * (g - x @ np.linalg.lstsq(root * x, root * g)[0])
    variance = np.square(left).sum(axis=0)
    testable = [not plain.is_collinear(x, feature) for feature in g.T]
    return np.argmax(np.where(testable, ((y - risk) @ g) ** 2 / variance, 0))


def fisher_choice(folder, y, features, given, set_size):
    """The column that the first forward iteration adds, if any. The first columns are given."""
    (folder / "given").write_text("".join(f"X{j}\n" for j in range(given)))
    steps = snpsel.select(
        **write_matrix(folder / "x", features, y),
        **PLAIN,
        condition=folder / "given" if given else None,
        combine="fisher",
        set_size=set_size,
        max_vars=1,
        alpha=0.999999,
    ).path["SNP"]
    return int(steps[0].as_py()[1:]) if len(steps) else None


def agreement(folder, small):
    """One forward iteration, with a random prevalence, conditioning set and number of sets."""
    sizes, noises = ((2.5, 10), (1,)) if small else ((2.5, 5, 10, 20, 40), (0.01, 0.1, 1))
    agreed, rng = {(noise, c): [] for noise in noises for c in sizes}, np.random.default_rng(0)
    for seed in range(40 if small else 90):
        noise, prevalence = noises[seed % len(noises)], rng.choice([0.1, 0.2, 0.3, 0.4, 0.5])
        network = Network(NetworkOptions(noise_sd=noise, prevalence=prevalence, seed=seed))
        given, sets = (
            rng.permutation(list(network.blanket()))[: rng.integers(4)],
            rng.integers(2, 26),
        )
        others = np.setdiff1d(np.arange(network.size), [*given, network.target])
        for c in sizes:
            size = int(np.ceil((len(given) + 2) * c / np.sqrt(prevalence * (1 - prevalence))))
            values = np.hstack([part for _, part in network.sample(size * sets)]).astype(float)
            y = values[network.target]
            x = np.column_stack([np.ones(len(y)), values[given].T])
            best = len(given) + global_choice(y, x, values[others].T)
            features = values[[*given, *others]].T
            agreed[noise, c].append(fisher_choice(folder, y, features, len(given), size) == best)
    overall = {c: float(np.mean([agreed[noise, c] for noise in noises])) for c in sizes}
    table = [
        {"set size, as the STD rule's c": c}
        | {f"noise {noise}": float(np.mean(agreed[noise, c])) for noise in noises}
        | {"all": overall[c]}
        for c in sizes
    ]
    return Findings(
        [
            Figure(
                "agreement at the STD rule's size (c = 10)", overall[10], ">= 0.85", "about 0.9"
            ),
            Figure(
                "rise from the smallest size to the largest",
                overall[sizes[-1]] - overall[sizes[0]],
                "> 0",
                "rises",
            ),
        ],
        table,
    )

"""The PaSS paper's designs (Yang et al.)."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

import snpsel
from tests.figures import Figure, Findings
from tests.support import chosen, write_matrix


def rates(result, truth):
    """The positive selection rate and the false discovery rate."""
    found = {int(name[1:]) for name in chosen(result)}
    return len(found & truth) / len(truth), len(found - truth) / max(len(found), 1)


def ing_and_lai_options(folder, seed):
    """Of `snpsel.select`, on a data set of Ing and Lai's design."""
    rng = np.random.default_rng(seed)
    true = rng.normal(size=(400, 10))
    others = rng.normal(0, 0.5, (400, 3990)) + np.sqrt(3 / 40) * true.sum(axis=1, keepdims=True)
    y = true @ np.linspace(3, 9.75, 10) + rng.normal(size=400)
    search = {"method": "pass", "criterion": "hdbic", "particles": 256, "iterations": 16}
    return write_matrix(folder / "x", np.hstack([true, others]), y) | search | {"seed": seed}


def ing_and_lai(folder, small):
    psr, fdr = np.mean(
        [
            rates(snpsel.select(**ing_and_lai_options(folder, seed)), set(range(10)))
            for seed in range(2 if small else 30)
        ],
        axis=0,
    )
    return Findings(
        [Figure("PSR", psr, ">= 0.99", "1"), Figure("FDR", fdr, "<= 0.01", "0 to 0.001")]
    )


def hung_design(rng):
    """49 SNPs and their 1,176 products, of which five matter."""
    latent = (
        np.sqrt(0.7) * rng.normal(size=(200, 49))
        + np.sqrt(0.3) * rng.normal(size=(200, 10)).repeat(5, axis=1)[:, :49]
    )
    g = np.digitize(latent, ndtri([0.25, 0.75]))
    terms = [*((j,) for j in range(49)), *combinations(range(49), 2)]
    x = np.column_stack([g[:, term].prod(axis=1) for term in terms]).astype(float)
    truth = [terms.index(term) for term in ((4, 5), (9, 10), (14, 15), (19,), (20,))]
    return x, x[:, truth] @ [1, 0.8, 0.6, 2, 2] + rng.normal(size=200), set(truth)


def hung(folder, small):
    moves = {"greedy only": ("0,1,0", "1,0"), "random removal 0.8": ("0,1,0", "0.2,0.8")}
    results = {name: [] for name in moves}
    for seed in range(5 if small else 40):
        x, y, truth = hung_design(np.random.default_rng(seed))
        options = write_matrix(folder / "x", x, y) | {
            "method": "pass",
            "criterion": "hdhqc",
            "no_swap": True,
        }
        for name, (forward, backward) in moves.items():
            result = snpsel.select(
                **options,
                particles=16,
                iterations=256,
                forward_probs=forward,
                backward_probs=backward,
            )
            results[name].append((*rates(result, truth), result.record["pass"]["criterion"]))
    table = [
        {"moves": name} | dict(zip(("PSR", "FDR", "HDHQC"), np.mean(rows, axis=0), strict=True))
        for name, rows in results.items()
    ]
    greedy, random = (np.array(rows)[:, 2] for rows in results.values())
    return Findings(
        [
            Figure(
                "data sets where random removal finds a better model",
                int((random < greedy - 1e-6).sum()),
                "> 0",
            ),
            Figure("data sets where it finds a worse one", int((random > greedy + 1e-6).sum())),
            Figure("PSR with random removal", table[1]["PSR"], ">= 0.95", "0.9996"),
        ],
        table,
    )

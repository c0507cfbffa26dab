"""Null P-values of --mixed far into the tail: strong covariates, rare alleles and inbred lines."""

import itertools

import numpy as np
from scipy import special, stats

import snpsel
from tests.figures import Figure, Findings
from tests.lines import inbred_lines
from tests.reference.mixed import standardised
from tests.support import column, write_fileset, write_table
from tests.validation.calibration import LEVELS, write_traits

CHANCE = 1e-4  # That a binomial count is out of bounds.
# A trait's tests share its h2 and sigma, so their count varies a little more than a binomial one.
# And where few cases make P discrete, it may be cautious.
MOST_RATE = 1.1
LEAST_RATE = 0.7


def counts(p):
    """A cell's columns. Counts out of bounds are in bold."""
    tests = int(np.isfinite(p).sum())
    cell = {"tests": f"{tests:,}"}
    for name, level in LEVELS.items():
        count = int((p < level).sum())
        low = stats.binom.ppf(CHANCE, tests, LEAST_RATE * level)
        high = stats.binom.isf(CHANCE, tests, MOST_RATE * level)
        text = f"{count} / {tests * level:.{1 if tests * level < 100 else 0}f}"
        cell[f"P < {name}"] = text if low <= count <= high else f"**{text}**"
    return cell


def out_of_bounds(rows):
    return sum(any(str(text).startswith("**") for text in row.values()) for row in rows)


def sibling_calls(rng, families, size, frequencies):
    """(samples, variants), each inherited independently."""
    parents = rng.random((2, 2, families, 1, len(frequencies)), np.float32) < frequencies
    passed = rng.random((2, families, size, len(frequencies)), np.float32) < 0.5
    alleles = np.where(passed, parents[:, 0], parents[:, 1])
    return alleles.sum(axis=0, dtype=np.int8).reshape(families * size, -1)


def write_cohort(folder, markers, tested):
    """The options that test the null variants of a chromosome of their own."""
    m, k = markers.shape[1], tested.shape[1]
    names = np.append(1 + 2 * np.arange(m) // m, np.full(k, 3)).astype(str)
    write_fileset(folder / "g", np.hstack([markers, tested]), chromosome=names)
    (folder / "markers").write_text(" ".join(f"v{j}" for j in range(m)))
    files = {"bfile": folder / "g", "pheno": folder / "y", "grm_extract": folder / "markers"}
    return files | {"pheno_name": "all", "mixed": True, "chr": "3"}


def scanned(options, traits, name="P"):
    write_traits(options["pheno"], {f"Y{k}": y for k, y in enumerate(traits)})
    return np.array([column(table, name) for table in snpsel.scan(**options).tables.values()])


def binary_trait(setting, liability, age, group, rng):
    if setting == "1.5% cases":
        return liability > np.quantile(liability, 0.985)
    if setting == "a group without cases":
        return group & (liability > np.quantile(liability, 0.7))
    y = rng.random(len(age)) < special.expit(-2.5 + 2.5 * age + 1.5 * liability)
    y[age.argmin()] = True
    return y


def mixed_calibration(folder, small):
    """Up to 3,000 samples have the exact solver, and more have the iterative one."""
    m, k, traits = (1200, 2000, 1) if small else (3000, 8000, 12)
    settings = ("steep in age, with an unlikely case", "a group without cases", "1.5% cases")
    rng = np.random.default_rng(0)
    table = []
    for n, size in [(1200, 6)] if small else itertools.product((1800, 3600), (1, 6)):
        markers = sibling_calls(rng, n // size, size, rng.uniform(0.1, 0.5, m))
        frequencies = np.append(rng.uniform(0.05, 0.5, k // 2), rng.uniform(0.002, 0.02, k // 2))
        options = write_cohort(folder, markers, sibling_calls(rng, n // size, size, frequencies))
        age, group = rng.normal(size=n), rng.random(n) < 0.5
        options["covar"] = write_table(folder / "z", AGE=age, GROUP=group * 1)
        x = standardised(markers.astype(float))
        for setting in settings:
            genetic = stats.zscore(rng.normal(size=(traits, m)) @ x.T, axis=1)
            liability = np.sqrt(0.6) * genetic + np.sqrt(0.4) * rng.normal(size=genetic.shape)
            p = scanned(options, [binary_trait(setting, y, age, group, rng) * 1 for y in liability])
            cell = {"samples": f"{n:,} {'unrelated' if size == 1 else 'sibs'}", "trait": setting}
            for alleles, own in zip(("common", "rare"), np.split(p, 2, axis=1), strict=True):
                table.append(cell | {"alleles": alleles} | counts(own))
    failed = Figure(
        f"cells of {len(table)} with a count out of bounds", out_of_bounds(table), "<= 0"
    )
    return Findings([failed], table)


def inbred_tails(folder, small):
    """The t test against the reported P, which is the saddlepoint's where that is larger."""
    n, m, k, traits = (400, 2000, 4000, 2) if small else (400, 3000, 20_000, 60)
    rng = np.random.default_rng(0)
    g, _ = inbred_lines(rng, n, m + k, founders=20)
    options = write_cohort(folder, g[:, :m], g[:, m:])
    x = standardised(g[:, :m])
    maf = np.minimum(g.mean(axis=0), 2 - g.mean(axis=0))[m:] / 2
    table = []
    for trait in ("normal", "log-normal"):
        y = 0.8 * stats.zscore(rng.normal(size=(traits, m)) @ x.T, axis=1)
        y += 0.6 * rng.normal(size=y.shape)
        y = y if trait == "normal" else np.exp(y / 2)
        t, p = (scanned(options, y, name) for name in ("STAT", "P"))
        for alleles, at in (("common", maf >= 0.05), ("under 5%", maf < 0.05)):
            for test, values in (("t", 2 * stats.t.sf(np.abs(t), n - 2)), ("reported", p)):
                cell = {"trait": trait, "alleles": alleles, "test": test}
                table.append(cell | counts(values[:, at]))
    reported = [row for row in table if row["test"] == "reported"]
    return Findings(
        [Figure("reported cells out of bounds", out_of_bounds(reported), "<= 0")], table
    )

"""The scan's null P-values far into the tail, in every family and on awkward data."""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy import stats

import snpsel
from tests.figures import Figure, Findings, Plot
from tests.reference.families import DISTRIBUTIONS, draw
from tests.support import write_fileset, write_table

ALLELES = {"common": (0.05, 0.5), "rare": (0.001, 0.01)}
SETTINGS = ("clean", "skewed", "missing by batch", "confounded")
LEVELS = {"1e-2": 1e-2, "1e-4": 1e-4, "1e-5": 1e-5}
PLOTTED = [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
CELLS = len(DISTRIBUTIONS) * len(ALLELES) * len(SETTINGS)

# A calibrated scan fails the table once in a hundred. Each cell has its levels, and its signs.
CHANCE = 0.01 / (CELLS * (len(LEVELS) + 1))


@dataclass
class People:
    ancestry: np.ndarray  # A share, from 0 to 1.
    batch: np.ndarray  # True in the smaller of two batches. It is not a covariate.

    @property
    def z(self):
        """The covariate."""
        return stats.zscore(self.ancestry)


def genotypes(people, count, frequencies, setting, rng):
    """Independent SNPs, as (samples, SNPs), with -127 for a missing call.

    Every other SNP counts its major allele, so that either sign of STAT is as likely however
    lopsided the null distribution is. A confounded frequency is linear in the covariate: any
    other part would be shared by all of a trait's tests, and their count would not be binomial.
    """
    n = len(people.ancestry)
    calls = np.empty((count, n), np.int8)
    for j, frequency in enumerate(rng.uniform(*frequencies, count)):
        if setting == "confounded":
            frequency *= 2 * (people.ancestry if j // 2 % 2 else 1 - people.ancestry)
        minor = (rng.random((2, n), np.float32) < frequency).sum(axis=0)
        calls[j] = 2 - minor if j % 2 else minor
    if setting == "missing by batch":  # With both patterns, their errors could cancel.
        calls[:, ~people.batch] = -127
    return calls.T


def skewed(family, eta, rng):
    if family in ("linear", "gamma"):
        return rng.lognormal(eta)
    intercept = {"logistic": -4.64, "poisson": -3.04, "negbin": -3.04, "beta": -3, "weibull": 0}
    shape = 2 if family == "beta" else 0.5
    return DISTRIBUTIONS[family](intercept[family] + eta, shape).rvs(random_state=rng)


def null_trait(family, setting, people, rng):
    eta = 0.3 * people.z
    if setting == "clean":
        y = draw(family, eta, rng)
    elif setting == "skewed":
        y = skewed(family, eta, rng)
    elif setting == "missing by batch":
        wide, narrow = (2, 1) if family == "linear" else (1, 2)
        shape = np.where(people.batch, wide, narrow)
        y = DISTRIBUTIONS[family](eta - 2 * ~people.batch, shape).rvs(random_state=rng)
    else:
        y = draw(family, -4.8 + 1.5 * people.z if family == "logistic" else people.z, rng)
    return np.clip(y, 1e-300, 1 - 1e-15) if family == "beta" else y  # Draws can round to 0 or 1.


def by_chance(count, trials, rate):
    """Whether a count is within the two-sided binomial bound."""
    low, high = stats.binom.interval(1 - CHANCE, trials, rate)
    return low <= count <= high


def judge(scan):
    """A cell's columns. Counts beyond chance are in bold."""
    tests = int(scan["P"].notna().sum())
    cell = {"tests": f"{tests:,}"}
    for name, level in LEVELS.items():
        count = int((scan["P"] < level).sum())
        text = f"{count} / {tests * level:.{1 if tests * level < 100 else 0}f}"
        cell[f"P < {name}"] = text if by_chance(count, tests, level) else f"**{text}**"
    positive = scan["STAT"][scan["P"] < 1e-2] > 0
    text = f"{positive.sum()} : {(~positive).sum()}"
    is_even = by_chance(positive.sum(), len(positive), 0.5)
    return cell | {"signs, + : -": text if is_even else f"**{text}**"}


def write_traits(path, traits):
    """As `write_table` does, several times as fast."""
    ids = [f"i{i}" for i in range(len(next(iter(traits.values()))))]
    table = pa.table({"IID": ids} | traits)
    with path.open("wb") as file:
        file.write(",".join(table.column_names).encode() + b"\n")
        csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def calibration(folder, small):
    """A trait's tests share its sample variance, so the full run spreads them over many traits."""
    n, m, traits, selections = (3000, 2000, 1, 1) if small else (8000, 5000, 64, 3)
    rng = np.random.default_rng(0)
    people = People(rng.beta(0.5, 0.5, n), rng.random(n) < 0.4)
    names = [f"Y{k}" for k in range(traits)]
    options = {
        "bfile": folder / "x",
        "pheno": folder / "y",
        "covar": write_table(folder / "z", Z=people.z),
    }
    rows = {family: [] for family in DISTRIBUTIONS}
    tails = defaultdict(list)  # Each line of the plot has the P-values of all families.
    untested = 0
    selected = 0
    for alleles, setting in itertools.product(ALLELES, SETTINGS):
        if setting != "skewed":  # That one keeps the clean genotypes.
            write_fileset(folder / "x", genotypes(people, m, ALLELES[alleles], setting, rng))
        for family in DISTRIBUTIONS:
            drawn = {name: null_trait(family, setting, people, rng) for name in names}
            write_traits(folder / "y", drawn)
            tables = snpsel.scan(**options, family=family, pheno_name=names).tables.values()
            scan = pd.concat(
                [table.select(["STAT", "P", "NOTE"]).to_pandas() for table in tables],
                ignore_index=True,
            )
            cell = {"family": family, "alleles": alleles, "setting": setting}
            rows[family].append(cell | judge(scan))
            tested = scan.dropna(subset="P")
            tails[f"{alleles}, {setting}"].append(tested["P"])
            if (alleles, setting) == ("rare", "skewed"):
                tails["the same, by STAT alone"].append(2 * stats.norm.sf(tested["STAT"].abs()))
            too_rare = scan["NOTE"].isin(["under_mac", "monomorphic"])
            untested += int((scan["P"].isna() & ~too_rare).sum())

            is_lopsided = setting == "skewed" or (setting, family) == ("confounded", "logistic")
            if alleles == "rare" and is_lopsided:
                for name in names[:selections]:
                    result = snpsel.select(**options, family=family, pheno_name=name)
                    selected += len(result.selected)

    table = [row for cells in rows.values() for row in cells]
    failed = sum(any(text.startswith("**") for text in row.values()) for row in table)
    excess = {
        name: [np.mean(np.concatenate(p) < level) / level for level in PLOTTED]
        for name, p in tails.items()
    }
    return Findings(
        [
            Figure(f"cells of {CELLS} with a count beyond chance", failed, "<= 0"),
            Figure("tests with no P, of SNPs that pass `--mac`", untested, "<= 0"),
            Figure("SNPs selected on null traits", selected, "<= 0"),
        ],
        table,
        Plot("P", "tests under P, over those expected", PLOTTED, excess),
    )

"""Proxy sets where LD is dense, against SuSiE's credible sets on the same traits."""

import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import snpsel
from tests.figures import Figure, Findings
from tests.support import needs_file, needs_program, write_fileset, write_table
from tests.validation.truth import TAGS

COPIES = 3  # Of each person.
EXPLAINED = 0.15
COVERAGE = 0.94
POWER = 0.92
CHANCE = 0.001  # That the small run misses a bound although the rate is on target.

DUMP = """
data(N2finemapping, package = "susieR")
for (name in c("X", "allele_freq", "pos", "Y", "true_coef"))
    write.table(N2finemapping[[name]], name, row.names = FALSE, col.names = FALSE)
"""
# Prints a line for each trait: the seconds, and then each set's columns, counted from 0.
SUSIE = """
calls <- as.matrix(read.table("calls")) + 0
traits <- as.matrix(read.table("traits"))
typed <- as.matrix(read.table("typed")) == 1
invisible(susieR::susie(calls[, 1:20], traits[, 1], L = 5))  # Loading is not timed.
for (k in seq_len(ncol(traits))) {
    columns <- which(typed[, k])
    x <- calls[, columns]
    seconds <- system.time(fit <- susieR::susie(x, traits[, k], L = 5))[["elapsed"]]
    sets <- lapply(fit$sets$cs, function(set) paste(columns[set] - 1, collapse = ","))
    cat(seconds, unlist(sets), "\\n")
}
"""


def run_r(script, folder):
    needs_file("/usr/lib/R/site-library/susieR", "r-cran-susier")
    path = Path(folder) / "script.R"
    path.write_text(script)
    command = [needs_program("Rscript", "r-cran-susier"), "--vanilla", path.name]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


@dataclass
class Locus:
    calls: np.ndarray  # (574 people, 1,002 SNPs), each 0, 1 or 2.
    positions: np.ndarray  # On chromosome 8.
    traits: np.ndarray  # (people, 2)
    effects: np.ndarray  # (SNPs, 2)

    def write(self, prefix):
        """As a fileset whose SNPs are v0, v1, ..."""
        chromosome = ["8"] * len(self.positions)
        return write_fileset(prefix, self.calls, chromosome=chromosome, bp_position=self.positions)


def n2finemapping():
    """susieR's N2finemapping. The 0.25% of calls that it fills with the SNP's mean are rounded."""
    with tempfile.TemporaryDirectory() as folder:
        run_r(DUMP, folder)
        data = {
            name: np.loadtxt(Path(folder) / name)
            for name in ("X", "allele_freq", "pos", "Y", "true_coef")
        }
    calls = np.rint(data["X"] + 2 * data["allele_freq"]).astype(int).astype(float)
    assert np.isin(calls, (0, 1, 2)).all()
    return Locus(calls, data["pos"].astype(int), data["Y"], data["true_coef"])


def draw_trait(standardised, count, rng):
    """The causal SNPs, with effects of one size and random signs, and the trait."""
    while True:
        causal = rng.choice(standardised.shape[1], count, replace=False)
        genetic = standardised[:, causal] @ rng.choice([-1, 1], count)
        if genetic.std() > 1e-6:  # Two SNPs in perfect LD can cancel.
            break
    noise = rng.normal(scale=np.sqrt(1 - EXPLAINED), size=len(genetic))
    return causal, np.sqrt(EXPLAINED) * genetic / genetic.std() + noise


@dataclass
class Mapping:
    """One program's results."""

    sets: list  # For each trait, a list of sets of SNPs.
    seconds: list

    def __getitem__(self, traits):
        return Mapping(self.sets[traits], self.seconds[traits])

    def covering(self, wanted):
        """For each set, whether it holds one of the SNPs wanted for its trait."""
        return [
            not members.isdisjoint(snps)
            for sets, snps in zip(self.sets, wanted, strict=True)
            for members in sets
        ]

    def found(self, causal):
        """For each causal SNP, whether it is in a set."""
        return [
            any(snp in members for members in sets)
            for sets, snps in zip(self.sets, causal, strict=True)
            for snp in snps
        ]

    @property
    def sizes(self):
        return [len(members) for sets in self.sets for members in sets]


def by_snpsel(folder, locus, traits, untyped):
    options = {"bfile": locus.write(folder / "x"), "pheno": folder / "y"}
    write_table(folder / "y", Y=traits[0])
    snpsel.select(**options)  # Loading and compiling are not timed.
    mapping = Mapping([], [])
    for y, snps in zip(traits, untyped, strict=True):
        write_table(folder / "y", Y=y)
        (folder / "untyped").write_text("".join(f"v{j}\n" for j in snps))
        start = time.perf_counter()
        result = snpsel.select(**options, exclude=folder / "untyped" if len(snps) else None)
        mapping.seconds.append(time.perf_counter() - start)
        leads = result.proxies.to_pandas().groupby("LEAD")["SNP"]
        mapping.sets.append([{int(name[1:]) for name in members} for _, members in leads])
    return mapping


def by_susie(folder, locus, traits, untyped):
    typed = [~np.isin(np.arange(len(locus.positions)), snps) for snps in untyped]
    np.savetxt(folder / "calls", locus.calls, fmt="%d")
    np.savetxt(folder / "traits", np.transpose(traits))
    np.savetxt(folder / "typed", np.transpose(typed), fmt="%d")
    mapping = Mapping([], [])
    for line in run_r(SUSIE, folder).splitlines():
        seconds, *sets = line.split()
        mapping.seconds.append(float(seconds))
        mapping.sets.append([set(map(int, members.split(","))) for members in sets])
    return mapping


def tags(standardised, causal):
    """Among the other SNPs: each causal SNP's best tags, and all tags with r² above 0.8."""
    r2 = (standardised[:, causal].T @ standardised / len(standardised)) ** 2
    r2[:, causal] = 0
    best = r2 > r2.max(axis=1, keepdims=True) - 1e-9
    return np.flatnonzero(best.any(axis=0)), np.flatnonzero((r2 > TAGS).any(axis=0))


def share(name, successes, rate, small):
    """The small run has few trials, and passes unless it is beyond chance for the rate."""
    least = stats.binom.ppf(CHANCE, len(successes), rate) / len(successes) if small else rate
    return Figure(name, float(np.mean(successes)), f">= {np.floor(1000 * least) / 1000:g}")


def dense_ld(folder, small):
    """The small run gives SuSiE, which is slow, only its first traits."""
    count = 24 if small else 120
    for_susie = 2 if small else count
    rng = np.random.default_rng(0)
    locus = n2finemapping()
    locus.calls = np.tile(locus.calls, (COPIES, 1))
    standardised = stats.zscore(locus.calls)
    drawn = [draw_trait(standardised, 1 + k % 3, rng) for k in range(count)]
    causal, traits = zip(*drawn, strict=True)
    best_tags, close_tags = zip(*(tags(standardised, snps) for snps in causal), strict=True)

    mappings = {}
    table = []
    for name, program, k in (("snpsel", by_snpsel, count), ("SuSiE", by_susie, for_susie)):
        twice = program(folder, locus, traits[:k] * 2, [[]] * k + list(causal[:k]))
        typed = twice[:k]
        untyped = twice[k:]
        mappings[name] = typed
        table.append(
            {
                "program": name,
                "sets": len(typed.sizes),
                "coverage": np.mean(typed.covering(causal[:k])),
                "power": np.mean(typed.found(causal[:k])),
                "median size": np.median(typed.sizes),
                "seconds a trait": np.mean(typed.seconds),
                "untyped: holds a best tag": np.mean(untyped.covering(best_tags[:k])),
                "untyped: holds a tag at r² > 0.8": np.mean(untyped.covering(close_tags[:k])),
            }
        )

    ours, theirs = table
    size = ours["median size"] / theirs["median size"]
    seconds = ours["seconds a trait"] / theirs["seconds a trait"]
    return Findings(
        [
            share("coverage", mappings["snpsel"].covering(causal), COVERAGE, small),
            share("power", mappings["snpsel"].found(causal), POWER, small),
            Figure("median size, over SuSiE's", size, "" if small else "<= 1.5"),
            Figure("time, over SuSiE's", seconds, "" if small else "< 0.3333"),
        ],
        table,
    )

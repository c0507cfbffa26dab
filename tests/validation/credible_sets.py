"""Credible sets on real LD: under --mixed, and with a thousand signals."""

import os
import subprocess

import numpy as np
from scipy import stats

import snpsel
from tests.benchmarks.last_release import LAST_RELEASE
from tests.benchmarks.release import SNPSEL, checkout
from tests.figures import Figure, Findings
from tests.support import flags, imputed, mice, read_genotypes, read_tsv, variant_ids
from tests.validation.finemapping import share
from tests.validation.reference import PolygenicTrait, mosaics

COVERAGE = 0.93


def of_mice(folder, count):
    """For each trait: the options, the causal SNPs, and the SNPs whose sets are counted."""
    prefix = mice(folder)
    names = np.array(variant_ids(prefix))
    g = imputed(read_genotypes(prefix))
    is_analysed = np.loadtxt(f"{prefix}.bim", usecols=3) >= 0  # As in PLINK.
    is_common = is_analysed & (np.abs(g.mean(axis=0) - 1) < 0.9)
    x = stats.zscore(g[:, is_common])
    is_even = np.loadtxt(f"{prefix}.bim", str, usecols=0)[is_common].astype(int) % 2 == 0
    ids = np.loadtxt(f"{prefix}.fam", str, usecols=(0, 1))
    for seed in range(count):
        rng = np.random.default_rng(seed)
        causal = rng.choice(np.flatnonzero(is_even), 3, replace=False)
        parts = (
            x[:, causal] @ rng.choice([-1, 1], 3),
            x[:, ~is_even] @ rng.normal(size=np.count_nonzero(~is_even)),
            rng.normal(size=len(x)),
        )
        y = np.sqrt([0.15, 0.3, 0.55]) @ stats.zscore(parts, axis=1)
        np.savetxt(folder / "y", np.column_stack([ids, y]), "%s", header="FID IID Y", comments="")
        options = {"bfile": prefix, "pheno": folder / "y", "mixed": True}
        yield options, set(names[is_common][causal]), set(names[is_common][is_even])


def of_mosaics(folder, samples, variants, count, mixed):
    prefix = folder / "mosaics"
    if not prefix.with_suffix(".bed").exists():
        mosaics(prefix, samples, variants)
    trait = PolygenicTrait.on(prefix, count)
    names = np.array(variant_ids(prefix))
    options = trait.write(prefix)[0] | ({"mixed": True} if mixed else {})
    yield options, set(names[trait.causal]), set(names)


def sets_of(proxies, counted):
    return [set(members) for lead, members in proxies.groupby("LEAD")["SNP"] if lead in counted]


def by_release(folder, options):
    words = ["select", *flags(options | {"out": folder / "release"})]
    environment = os.environ | checkout(folder, LAST_RELEASE)
    subprocess.run([*SNPSEL, *words], env=environment, check=True, capture_output=True)
    return read_tsv(folder / "release.proxies.tsv")


def credible_sets_at_scale(folder, small):
    """The small run has a tenth of the signals, and leaves the release out."""
    shape = (20_000, 5400, 200) if small else (100_000, None, 2000)
    cohorts = {
        "a thousand signals": of_mosaics(folder, *shape, mixed=False),
        "the same, `--mixed`": of_mosaics(folder, *shape, mixed=True),
        "mice, `--mixed`": of_mice(folder, 2 if small else 40),
    }
    table, figures = [], []
    for name, traits in cohorts.items():
        held, sizes = ([], []), []
        for options, causal, counted in traits:
            now = sets_of(snpsel.select(**options).proxies.to_pandas(), counted)
            before = now if small else sets_of(by_release(folder, options), counted)
            for own, sets in zip(held, (now, before), strict=True):
                own += [not causal.isdisjoint(members) for members in sets]
            size = [{snp: len(s) for s in sets for snp in s & causal} for sets in (now, before)]
            sizes += [(size[0][snp], size[1][snp]) for snp in size[0].keys() & size[1].keys()]
        mean, earlier = np.mean(sizes, axis=0)
        table.append(
            {"cohort": name, "sets": len(held[0]), "coverage": np.mean(held[0]), "mean size": mean}
            | {"0274b2c: sets": len(held[1]), "its coverage": np.mean(held[1]), "its size": earlier}
        )
        figures.append(share(f"{name}: coverage", held[0], COVERAGE, small))
        figures += [] if small else [Figure(f"{name}: size over 0274b2c's", mean / earlier, "<= 1")]
    return Findings(figures, table)

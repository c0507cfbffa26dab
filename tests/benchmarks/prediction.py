"""polygenic and the mixed model, against the last release and BOLT-LMM's mixture."""

import numpy as np

from tests import support
from tests.benchmarks.last_release import LAST_RELEASE
from tests.benchmarks.release import SNPSEL, checkout
from tests.benchmarks.timing import SAMPLES, VARIANTS, cohort, ours, timed, with_covariates
from tests.figures import Figure, Findings
from tests.validation.reference import PolygenicTrait, mosaics


def reference(folder, samples=30_000, variants=None, causal=2000):
    """The options with ten covariates, and the causal SNPs' places."""
    prefix = folder / f"reference-{samples}-{variants}"
    if not prefix.with_suffix(".bed").exists():
        mosaics(prefix, samples, variants)
    trait = PolygenicTrait.on(prefix, causal)
    return with_covariates(trait.write(prefix)[0]), trait.causal


def warm_up(folder):
    """So that no timing includes compiling."""
    small = with_covariates(cohort(folder, 5000, 1000))
    ours("polygenic", small, 1)
    ours("scan", small, 1, mixed=True, prior="mixture")
    released_scan(folder, small)


def released_scan(folder, options):
    more = {"mixed": True, "threads": 2, "out": folder / "released"}
    command = [*SNPSEL, "scan", *support.flags(options | more)]
    return timed(command, env=checkout(folder, LAST_RELEASE))


def statistics(out):
    return support.read_tsv(f"{out}.scan.tsv")["STAT"]


def whole_genome_fit(folder):
    """The projection scales the fit by samples x variants, from the largest cohort."""
    warm_up(folder)
    options, _ = reference(folder)
    before = released_scan(folder, options)
    jobs = [
        ("linear", 30_000, None, {}),
        ("binary", 30_000, None, {"pheno_name": "BINARY"}),
        ("`--prior normal`", 30_000, None, {"prior": "normal"}),
        ("linear", 30_000, 5400, {}),
        ("linear", 3000, None, {}),
        ("linear", 300_000, None, {}),
    ]
    table = []
    for name, samples, variants, more in jobs:
        run = ours("polygenic", reference(folder, samples, variants)[0], 1, **more)
        (facts,) = run.record["polygenic"].values()
        row = {"trait": name, "samples": samples, "variants": facts["variants"]}
        table.append(row | {"passes": facts["passes"], "seconds": run.seconds, "MB": run.megabytes})
    larger = 400_000 * 1_000_000 / (300_000 * table[-1]["variants"])
    mixture = ours("scan", options, 1, mixed=True, prior="mixture")
    return Findings(
        [
            Figure("`scan --mixed --prior mixture` of the first, seconds", mixture.seconds),
            Figure("0274b2c's `scan --mixed` of the first, seconds", before.seconds),
            Figure("the first, over that", table[0]["seconds"] / before.seconds, "< 3"),
            Figure("the first, GB", table[0]["MB"] / 1024, "< 1.5"),
            Figure(
                "projection for 400,000 x 1,000,000, CPU-hours", 2 * run.seconds * larger / 3600
            ),
        ],
        table,
    )


def mixed_against_release(folder):
    warm_up(folder)
    cohorts = {
        "reference genotypes": lambda m: reference(folder, SAMPLES, None if m == VARIANTS else m)[
            0
        ],
        "reference cohort": lambda m: with_covariates(cohort(folder, SAMPLES, m)),
    }
    table, figures = [], []
    for name, options_for in cohorts.items():
        options, fewer = (
            options_for(m) | {"pheno_name": "QUANT"} for m in (VARIANTS, VARIANTS // 10)
        )
        tenth = ours("scan", fewer, 1, mixed=True)
        before, now = released_scan(folder, options), ours("scan", options, 1, mixed=True)
        r = statistics(now.out).corr(statistics(folder / "released"))
        times = {"release, s": before.seconds, "today, s": now.seconds}
        table.append({"cohort": name} | times | {"a tenth of the SNPs, s": tenth.seconds})
        figures += [
            Figure(f"{name}: times as fast", before.seconds / now.seconds, ">= 3"),
            Figure(f"{name}: correlation of t", r, ">= 0.999"),
            Figure(f"{name}: a tenth of the SNPs, over all", tenth.seconds / now.seconds, "< 1"),
        ]
    return Findings(figures, table)


def mixture_against_bolt(folder):
    """BOLT-LMM is made to use its mixture, with LD scores from these genotypes."""
    warm_up(folder)
    options, causal = reference(folder, 10_000, 18_000, 667)
    words = ["--bfile", options["bfile"], "--phenoFile", options["pheno"], "--phenoCol=QUANT"]
    words += ["--covarFile", options["covar"], "--qCovarCol=C{0:9}", "--lmmForceNonInf"]
    words += ["--LDscoresUseChip", "--numThreads=2", "--verboseStats"]
    runs = {}
    for prior in ("normal", "mixture"):
        run = ours("scan", options, 1, mixed=True, prior=prior)
        runs[f"`--prior {prior}`"] = statistics(run.out) ** 2
    timed(["bolt", *words, f"--statsFile={folder}/bolt.tsv"])
    runs["BOLT-LMM's mixture"] = support.read_tsv(folder / "bolt.tsv")["CHISQ_BOLT_LMM"]
    power = {name: float(np.nanmean(chi2[causal])) - 1 for name, chi2 in runs.items()}
    _, mixture, bolt = power.values()
    return Findings(
        [Figure("χ² - 1, over BOLT-LMM's", mixture / bolt, ">= 1")],
        [{"program": name, "χ² - 1 at the causal SNPs": value} for name, value in power.items()],
    )

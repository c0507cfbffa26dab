"""Today's code against the last release, on the kinds of job that the other benchmarks time."""

from tests import support
from tests.benchmarks.polygenic import polygenic_trait
from tests.benchmarks.release import checkout, in_turns
from tests.benchmarks.timing import cohort, with_covariates
from tests.figures import Figure, Findings
from tests.support import ROOT, flags

LAST_RELEASE = "0274b2c"


def small_mixed(folder, samples, variants, related):
    prefix = folder / f"small-{samples}-{variants}-{related}"
    family = {"sibs": 4, "populations": 3} if related else {}
    support.run_simulator("genotypes", samples=samples, variants=variants, **family, out=prefix)
    support.run_simulator("phenotype", bfile=prefix, out=prefix)
    return {"bfile": prefix, "pheno": f"{prefix}.pheno", "pheno_name": "QUANT", "mixed": True}


def jobs(folder):
    """Each one's name, command, options and rounds."""
    binary = cohort(folder)
    yield "scan, binary", "scan", binary, 5
    yield "scan, binary, 10 covariates", "scan", with_covariates(binary), 5
    yield "select, binary, 10 covariates", "select", with_covariates(binary), 3
    yield "select, 2,000 causal SNPs", "select", polygenic_trait(binary), 1
    sibs = support.sibships(folder / "sibships")[0] | {"pheno_name": "QUANT", "mixed": True}
    yield "`scan --mixed`, 12,000 sibs", "scan", sibs, 3
    unrelated = cohort(folder, 10_000) | {"pheno_name": "QUANT", "mixed": True}
    yield "`scan --mixed`, 10,000 unrelated", "scan", with_covariates(unrelated), 3
    for shape in (
        (400, 40_000, True),
        (3000, 10_000, True),
        (3000, 40_000, True),
        (3000, 40_000, False),
    ):
        options = small_mixed(folder, *shape)
        name = f"{shape[0]:,} {'sibs' if shape[2] else 'unrelated'} x {shape[1]:,}"
        yield f"`scan --mixed`, {name}", "scan", options, 3
        if shape[:2] == (3000, 10_000):
            yield f"`select --mixed`, {name}", "select", options, 3


def against_last_release(folder):
    environments = checkout(folder, LAST_RELEASE), {"PYTHONPATH": str(ROOT)}
    usual = {"threads": 2, "out": folder / "turns"}
    for more in ({}, {"mixed": True}):  # So that no timing includes compiling.
        in_turns(["select", *flags(cohort(folder, 20_000, 1000) | usual | more)], environments, 1)
    before, now = in_turns(["--help"], environments, 15)
    start_up = now - before
    table = []
    for name, command, options, rounds in jobs(folder):
        before, now = in_turns([command, *flags(options | usual)], environments, rounds)
        ratio = (now - start_up) / before
        table.append({"job": name, "release, s": before, "today, s": now, "ratio": ratio})
    figures = [
        Figure("seconds more at start-up", start_up, "<= 0.15"),
        Figure("largest ratio", max(row["ratio"] for row in table), "<= 1.1"),
    ]
    return Findings(figures, table)

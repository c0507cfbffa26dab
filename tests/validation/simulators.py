"""Do the simulators give what they were asked for?"""

import gzip

import numpy as np
import statsmodels.api as sm

from tests.figures import Figure, Findings
from tests.support import read_genotypes, read_tsv, run_simulator, thousand_genomes, variant_ids
from tests.validation.truth import Truth


def neighbouring_r2(values):
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    return (standard[:, 1:] * standard[:, :-1]).mean(axis=0) ** 2


def real_panel(folder, small):
    source = thousand_genomes()
    run_simulator("genotypes", **source, samples=1500 if small else 5000, out=folder / "x")
    with gzip.open(source["reference"], "rt") as file:
        rows = [line.split()[9:] for line in file if not line.startswith("#")]
    panel = np.array([list("".join(row).replace("|", "")) for row in rows]).T == "1"
    simulated, frequency = read_genotypes(folder / "x"), panel.mean(axis=0)
    figures = [
        Figure(
            "correlation of allele frequencies",
            np.corrcoef(frequency, simulated.mean(axis=0))[0, 1],
            "> 0.97",
        )
    ]
    for name, least in (("all polymorphic sites", 1e-9), ("sites with MAF of 5% or more", 0.05)):
        sites = (np.minimum(frequency, 1 - frequency) >= least) & (simulated.std(axis=0) > 0)
        r2 = neighbouring_r2(panel[:, sites]), neighbouring_r2(simulated[:, sites])
        figures.append(
            Figure(f"correlation of neighbouring r², {name}", np.corrcoef(*r2)[0, 1], "> 0.97")
        )
    return Findings(figures)


def disease_loci(folder, small):
    source, each = thousand_genomes() | {"variants": 1500}, 10_000 if small else 50_000
    run_simulator("genotypes", **source, out=folder / "x")
    common = np.flatnonzero(np.abs(read_genotypes(folder / "x").mean(axis=0) - 1) < 0.5)
    names = [variant_ids(folder / "x")[j] for j in common[[0, 1, -1]]]
    risks = [(1.5, 2.25), (1.0, 2.0), (0.7, 0.7)]
    loci = [f"{name}:{one}:{two}" for name, (one, two) in zip(names, risks, strict=True)]
    run_simulator(
        "genotypes", **source, cases=each, controls=each, disease_locus=loci, out=folder / "x"
    )
    g = read_genotypes(folder / "x", [variant_ids(folder / "x").index(name) for name in names])
    x = np.column_stack([g[:, j] == copies for j in range(3) for copies in (1, 2)])
    fit = sm.Logit(np.arange(2 * each) < each, sm.add_constant(x * 1.0)).fit(disp=0)
    found = np.exp(fit.params[1:]).reshape(3, 2)
    table = [
        {"locus": name, "asked (one copy, two)": f"{a:g}, {b:g}", "recovered": f"{c:.3f}, {d:.3f}"}
        for name, (a, b), (c, d) in zip(names, risks, found, strict=True)
    ]
    error = np.abs((fit.params[1:] - np.log(risks).ravel()) / fit.bse[1:]).max()
    return Findings([Figure("largest error, in standard errors", error, "< 3.5")], table)


def heritability(folder, small):
    run_simulator("genotypes", samples=5000 if small else 20_000, variants=2000, out=folder / "x")
    errors, prevalence_errors = [], []
    for h2, prevalence in ((0.1, 0.01), (0.4, 0.2), (0.7, 0.5), (0.95, 0.9)):
        run_simulator(
            "phenotype", bfile=folder / "x", h2=h2, prevalence=prevalence, out=folder / "x"
        )
        pheno = read_tsv(folder / "x.pheno")
        errors.append(
            sm.OLS(pheno["QUANT"], sm.add_constant(Truth(folder / "x").causal)).fit().rsquared_adj
            - h2
        )
        prevalence_errors.append((pheno["BINARY"] == 2).mean() - prevalence)
    return Findings(
        [
            Figure(
                "largest error in h², by regression on the causal SNPs",
                np.abs(errors).max(),
                "< 0.03",
            ),
            Figure("largest error in prevalence", np.abs(prevalence_errors).max(), "< 0.001"),
        ]
    )

"""The mixed model on sibships from three populations, where the even chromosomes have no effect."""

import numpy as np
from scipy import stats

import snpsel
from tests.figures import Figure, Findings
from tests.support import chosen, imputed, read_genotypes, run_simulator, sibships, variant_ids

TAGS = 0.8  # The r^2 at which a selected variant stands for a major one.


def inflation(p):
    return stats.chi2.isf(np.nanmedian(p), 1) / stats.chi2.isf(0.5, 1)


def on_even(table):
    table = table.to_pandas()
    return table[table["CHR"].astype(int) % 2 == 0]


def majors_found(prefix, majors, selected):
    index = {name: j for j, name in enumerate(variant_ids(prefix))}
    g = imputed(read_genotypes(prefix, np.array([index[name] for name in majors + selected])))
    r2 = np.corrcoef(g.T)[: len(majors), len(majors) :] ** 2
    return int((r2.max(axis=1) > TAGS).sum())


def relatives(folder, small):
    shape = {"samples": 3000, "variants": 8000, "major": 5, "small": 1000} if small else {}
    samples = shape.get("samples", 12_000)
    nulls = 20_000 if small else 200_000
    analyses = {
        "plain": ("QUANT", {}),
        "10 components": ("QUANT", {"pcs": 10}),
        "`--mixed`": ("QUANT", {"mixed": True}),
        "`--mixed`, 20% cases": ("BINARY20", {"mixed": True}),
        "`--mixed`, 1% cases": ("BINARY1", {"mixed": True}),
    }
    null_p = {name: [] for name in analyses}
    at_majors = {name: [] for name in analyses}
    found, false, rare_case_p = [], 0, []
    for seed in (1,) if small else (1, 2, 3):
        options, majors = sibships(folder / "sibships", seed=seed, **shape)
        for name, (trait, more) in analyses.items():
            table = snpsel.scan(**options, pheno_name=trait, out=folder / trait, **more).table
            null_p[name].append(on_even(table)["P"].to_numpy())
            at_majors[name] += list(table.to_pandas().set_index("SNP")["STAT"][majors] ** 2)

        result = snpsel.select(
            **options, pheno_name="QUANT", mixed=True, null=folder / "QUANT.null.npz"
        )
        found.append(majors_found(options["bfile"], majors, chosen(result)))
        false += len(on_even(result.selected))

        # Another genome on the same pedigree is null throughout, and as confounded.
        pedigree = {"samples": samples, "populations": 3, "fst": 0.007, "sibs": 4}
        run_simulator(
            "genotypes", **pedigree, variants=nulls, seed=100 + seed, out=folder / "other"
        )
        other = options | {"bfile": folder / "other", "null": folder / "BINARY1.null.npz"}
        rare_case_p.append(snpsel.scan(**other, pheno_name="BINARY1", mixed=True).table["P"])

    null_p = {name: np.concatenate(each) for name, each in null_p.items()}
    rare_case_p = np.concatenate(rare_case_p)
    tested = np.isfinite(rare_case_p).sum()
    level = 1e-3 if small else 1e-4
    excess = (rare_case_p < level).sum() / (level * tested)
    slack = 0.13 if small else 0  # The small version has a twelfth of the null SNPs.

    def within(name, value, low, high):
        return [Figure(name, value, f">= {low:g}"), Figure(name, value, f"<= {high:g}")]

    return Findings(
        [
            *within("inflation", inflation(null_p["`--mixed`"]), 0.93 - slack, 1.07 + slack),
            Figure("hits on even chromosomes", int((null_p["`--mixed`"] < 5e-8).sum()), "<= 0"),
            *within(
                "inflation with 20% cases",
                inflation(null_p["`--mixed`, 20% cases"]),
                0.9 - slack,
                1.1 + slack,
            ),
            *within(
                f"1% cases: P < {level:g}, over the {level * tested:.0f} expected", excess, 0.4, 1.6
            ),
            Figure("fewest major SNPs selected", min(found), f">= {0.9 * len(majors):g}"),
            Figure("selected on even chromosomes", false, "<= 0"),
        ],
        [
            {
                "analysis": name,
                "inflation on even chromosomes": inflation(null_p[name]),
                "hits there": int((null_p[name] < 5e-8).sum()),
                "mean χ² at the major SNPs": float(np.mean(at_majors[name])),
            }
            for name in analyses
        ],
    )

"""Null P-values of Cox's model and of proportional odds: rare alleles, and relatives."""

import numpy as np
from scipy import stats

import snpsel
from tests.figures import Figure, Findings
from tests.follow_up import draw_follow_up, draw_grades
from tests.support import read_tsv, sibships, write_fileset, write_table
from tests.validation.relatives import inflation, on_even

CHANCE = 0.001


def rare_events_and_grades(folder, small):
    """The small run is judged at 1e-2, and the full one at 1e-4 too."""
    n, m, traits = (10_000, 1500, 1) if small else (50_000, 10_000, 40)
    rng = np.random.default_rng(0)
    calls = np.zeros((m, n), np.int8)
    for row in calls:
        np.add.at(row, rng.integers(n, size=rng.binomial(2 * n, 0.003)), 1)
    z = rng.normal(size=n)
    columns = {}
    for k in range(traits):
        own = draw_follow_up(0.5 * z, rng, share=0.01)
        columns |= {f"T{k}": own["TIME"].round(3), f"E{k}": own["EVENT"]}
        columns[f"G{k}"] = draw_grades(0.5 * z, rng, (0.9, 0.96, 0.99))
    files = {"bfile": write_fileset(folder / "x", np.minimum(calls, 2).T)}
    files |= {
        "pheno": write_table(folder / "y", **columns),
        "covar": write_table(folder / "z", Z=z),
    }
    times, events, grades = ([f"{letter}{k}" for k in range(traits)] for letter in "TEG")
    kinds = {
        "Cox, 1% events": {"pheno_name": times, "event_name": events},
        "grades of 90, 6, 3 and 1%": {"pheno_name": grades, "family": "ordinal"},
    }
    table, figures = [], []
    for name, options in kinds.items():
        scans = snpsel.scan(**files, **options).tables.values()
        p, stat = (
            np.concatenate([each[key].to_numpy() for each in scans]) for key in ("P", "STAT")
        )
        for level in (1e-2,) if small else (1e-2, 1e-3, 1e-4):
            count = int((p < level).sum())
            normal = int((np.abs(stat) > stats.norm.isf(level / 2)).sum())
            table.append(
                {"trait": name, "level": level, "expected": round(len(p) * level)}
                | {"found": count, "with the normal tail": normal}
            )
        low, high = stats.binom.interval(1 - CHANCE, len(p), level)
        for bound in (f">= {low:g}", f"<= {high:g}"):
            figures.append(Figure(f"{name}: P under {level:g}", count, bound))
    return Findings(figures, table)


def events_and_grades_of_relatives(folder, small):
    """The sibships' quantitative trait decides the order of the events, and the grades.

    The small run's few null SNPs put an error of 0.07 on an inflation, much of which all three
    traits share. So it is judged against the quantitative trait's alone.
    """

    def mean_chi2(scan):
        return stats.chi2.isf(on_even(scan)["P"].dropna(), 1).mean()

    shape = {"samples": 2000, "variants": 8000, "major": 3, "small": 1000} if small else {}
    options, majors = sibships(folder / "sibships", **shape)
    pheno = read_tsv(options["pheno"])
    quant = pheno["QUANT"].to_numpy()
    onset, end = np.exp(-quant), np.random.default_rng(0).uniform(0.3, 0.9, len(quant))
    pheno = pheno.assign(TIME=np.minimum(onset, end), EVENT=(onset < end) * 1)
    pheno = pheno.assign(GRADE=np.searchsorted(np.quantile(quant, [0.4, 0.7, 0.9]), quant))
    pheno.to_csv(options["pheno"], sep="\t", index=False)
    kinds = {
        "Cox": {"pheno_name": "TIME", "event_name": "EVENT"},
        "grades": {"pheno_name": "GRADE", "family": "ordinal"},
    }
    linear = mean_chi2(snpsel.scan(**options, pheno_name="QUANT", mixed=True).table)
    table, figures = [], []
    for name, trait in kinds.items():
        plain = snpsel.scan(**options, **trait).table
        result = snpsel.select(**options, **trait, mixed=True)
        found = inflation(on_even(result.scan)["P"])
        null = len(on_even(result.selected))
        table.append(
            {"trait": name, "plain inflation": inflation(on_even(plain)["P"]), "`--mixed`": found}
            | {"major SNPs in a set": len(set(majors) & set(result.proxies["SNP"].to_pylist()))}
            | {"selected on even chromosomes": null}
        )
        ratio = mean_chi2(result.scan) / linear
        for bound in (">= 0.9", "<= 1.1"):
            figures.append(Figure(f"{name}: mean χ², over the quantitative trait's", ratio, bound))
            figures += [] if small else [Figure(f"{name}: inflation", found, bound)]
        figures.append(Figure(f"{name}: selected on even chromosomes", null, "<= 0"))
    return Findings(figures, table)

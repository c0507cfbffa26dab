"""Every command on seeded small cohorts in which a rank's own samples are unlike the whole.

    mpiexec -n RANKS python -m tests.parallel.small_cohorts FOLDER LABEL SEED...

runs them in one set of processes, as starting those takes longer than the work.
"""

import sys
from pathlib import Path

import numpy as np

import snpsel
from tests.follow_up import draw_follow_up
from tests.support import imputed, write_fileset, write_table

VARIANTS = 360
LOCUS = 120  # Variants on each chromosome.


def write_cohort(folder, seed):
    """Dense LD, near copies that differ in one sample, rare alleles, and the cases first."""
    rng = np.random.default_rng(seed)
    n = rng.integers(500, 1100)
    g = rng.binomial(2, rng.uniform(0.1, 0.5, VARIANTS), (n, VARIANTS)).astype(float)
    for j in range(1, LOCUS):
        g[:, j] = np.where(rng.random(n) < (0.3 if j % 8 == 0 else 1 / n), g[:, j], g[:, j - 1])
    g[:, 200:240] = rng.random((n, 40)) < rng.choice([2, 8, 25], 40) / n
    g[:, 200] = rng.random(n) < 0.03
    age = rng.normal(size=n)
    y = g[:, [20, 90, 200, 300]] @ [0.8, -0.7, 2.5, 0.6] + 0.3 * age + rng.normal(size=n)
    if seed % 2:
        g[rng.random(g.shape) < 0.02] = np.nan
        g[rng.random(n) < 0.5, 300:310] = np.nan
    order = np.argsort(-y)
    y = y[order]
    counts = rng.poisson(np.exp(imputed(g[order])[:, 20] * 0.5))
    prefix = folder / f"cohort{seed}"
    write_fileset(prefix, g[order])
    traits = {"Y": y.round(5), "CASE": (y > np.quantile(y, 0.7)) * 1, "COUNT": counts}
    traits |= {"GRADE": np.searchsorted(np.quantile(y, [0.4, 0.8, 0.995]), y)}
    write_table(f"{prefix}.pheno", **traits, **draw_follow_up(y / 2, rng))
    write_table(f"{prefix}.covar", AGE=age[order].round(3))


def run_all(folder, label, seed):
    prefix = folder / f"cohort{seed}"
    files = {"bfile": prefix, "pheno": f"{prefix}.pheno", "covar": f"{prefix}.covar"}
    one, other = ("CASE", "Y") if seed % 4 < 2 else ("Y", "CASE")
    sets = {"set_size": 64, "sets_per_group": 7}

    def run(command, name, **options):
        command(**options, threads=1, out=folder / f"{label}.{seed}.{name}")

    run(snpsel.select, "pooled", **files, pheno_name=one, **sets, holdout=0.1)
    run(snpsel.select, "counts", **files, pheno_name="COUNT", family="poisson")
    times = {"pheno_name": "TIME", "event_name": "EVENT"}
    grades = {"pheno_name": "GRADE", "family": "ordinal"}
    plain, related = (times, grades) if seed % 4 < 2 else (grades, times)
    run(snpsel.select, "wider", **files, **plain, **sets, holdout=0.1)
    run(snpsel.select, "wider-mixed", **files, **related, mixed=True)
    run(snpsel.select, "fisher", **files, pheno_name=other, combine="fisher", set_size=150)
    run(snpsel.select, "pass", **files, pheno_name=other, method="pass", iterations=6)
    run(snpsel.select, "mixed", **files, pheno_name=one, mixed=True)
    run(snpsel.scan, "mixture", **files, pheno_name=other, mixed=True, prior="mixture")
    prior = ("mixture", "normal")[seed % 2]
    run(snpsel.polygenic, "polygenic", **files, pheno_name=one, prior=prior, holdout=0.1)
    run(snpsel.scan, "scan", **files, pheno_name="Y,CASE", test="lrt")
    run(snpsel.screen, "screen", **files, pheno_name=one, segments=3)
    run(snpsel.pca, "pca", bfile=prefix, pcs=2)
    model = folder / f"alone.{seed}.pooled.model.json"
    run(snpsel.predict, "predict", **files, pheno_name=one, model=model)


if __name__ == "__main__":
    for number in sys.argv[3:]:
        run_all(Path(sys.argv[1]), sys.argv[2], int(number))

"""The simulator of genotypes, on the reference cohort's shape and on lopsided ones."""

from tests.benchmarks.timing import SAMPLES, VARIANTS, cohort, timed
from tests.figures import Figure, Findings
from tests.support import SNPSEL, flags

SHAPES = [(SAMPLES, VARIANTS), (5_000_000, 1000), (1000, 5_000_000)]
RATE = "billion genotypes a second"


def _row(folder, samples, variants):
    options = {"samples": samples, "variants": variants, "missing_rate": 0.002, "threads": 2}
    run = timed([*SNPSEL, "simulate", "genotypes", *flags(options), "--out", folder / "new"], 3)
    for suffix in ("bed", "bim", "fam"):
        (folder / f"new.{suffix}").unlink()
    return {
        "samples x variants": f"{samples:,} x {variants:,}",
        "seconds": run.seconds,
        "MB": run.megabytes,
        RATE: samples * variants / run.seconds / 1e9,
    }


def simulator(folder, shapes=SHAPES):
    cohort(folder, 1000, 1000)  # Compiles the simulator.
    usual, *lopsided = table = [_row(folder, *shape) for shape in shapes]
    shares = [
        Figure(
            f"share of that rate: {row['samples x variants']}", row[RATE] / usual[RATE], ">= 0.5"
        )
        for row in lopsided
    ]
    return Findings(
        [
            Figure(f"{RATE}: {usual['samples x variants']}", usual[RATE], ">= 0.5"),
            *shares,
            Figure("peak memory, MB", max(row["MB"] for row in table), "< 1000"),
        ],
        table,
    )

"""Start-up, the report, and each kernel against just reading the bytes."""

import time

import numpy as np

from snpsel.genotypes.columns import Columns
from snpsel.genotypes.features import Features
from snpsel.genotypes.levels import Levels
from snpsel.genotypes.packed import Packed
from snpsel.genotypes.storage import InMemory
from snpsel.genotypes.sums import SampleVectors
from snpsel.parallel.workers import Workers
from tests.benchmarks.timing import SAMPLES, cohort, timed
from tests.figures import Figure, Findings
from tests.output.test_report import write_large_scan
from tests.support import SNPSEL


def start_up(folder):
    demo, cache = (
        [*SNPSEL, "demo", "--out", folder / "demo"],
        {"NUMBA_CACHE_DIR": str(folder / "cache")},
    )
    write_large_scan(folder / "large")
    report = timed([*SNPSEL, "report", folder / "large"])
    return Findings(
        [
            Figure("`--help`, seconds", timed([*SNPSEL, "--help"], 9).seconds, "<= 0.3"),
            Figure("first demo, with compiling, seconds", timed(demo, env=cache).seconds, "< 30"),
            Figure("later demos, seconds", timed(demo, 3, cache).seconds, "<= 3"),
            Figure("`report` on a million variants, seconds", report.seconds, "< 15"),
            Figure("that report, MB", (folder / "large.report.html").stat().st_size / 1e6, "< 5"),
        ]
    )


def kernels(folder):
    rows, rng, workers = 8192, np.random.default_rng(0), Workers(threads=2)
    data = np.fromfile(
        cohort(folder)["bfile"].with_suffix(".bed"), np.uint8, rows * SAMPLES // 4, offset=3
    )
    block, ones = Packed.of(data.reshape(rows, -1), np.arange(rows), SAMPLES), np.ones(rows)
    order, bins, everyone = (
        rng.permutation(SAMPLES),
        rng.integers(64, size=SAMPLES),
        np.ones(SAMPLES, bool),
    )

    def products(width):
        probe = SampleVectors(rng.random(SAMPLES), rng.random((width - 1, SAMPLES)))
        return lambda: block.score_sums(ones, ones, probe, workers)

    def decode(first):
        fill, out = (
            Packed.of(block.data, np.arange(first, first + 64), SAMPLES).decoder(
                ones[:64], ones[:64]
            ),
            np.empty((64, 4000)),
        )
        for start in range(0, SAMPLES, 4000):
            fill(slice(start, start + 4000), out)

    features = Features(Packed, [InMemory(block.data)], SAMPLES, workers, are_genotypes=True)
    levels = Levels.of(Columns.of(features, block.rows, np.arange(SAMPLES)), np.arange(SAMPLES))
    vectors, weights = levels.own(rng.random((12, SAMPLES))), rng.random((rows, 12))
    jobs = {
        "only reading the bytes": lambda: workers.map(
            np.bitwise_xor.reduce, np.split(data.view(np.uint64), 2)
        ),
        "counting calls": lambda: block.summarise(everyone, workers),
        "products with 4 columns": products(4),
        "products with 8 columns": products(8),
        "products with 13 columns": products(13),
        "integer X'v, 2 vectors of 16 bits": lambda: levels.products(vectors[:2], 2),
        "integer X'v, 12 vectors": lambda: levels.products(vectors, 2),
        "integer Xw, 2 vectors": lambda: levels.combinations(weights[:, :2], 2),
        "integer Xw, 12 vectors": lambda: levels.combinations(weights, 2),
        "regrouping samples": lambda: block.take(order, workers),
        "decoding to float64": lambda: workers.map(decode, range(0, rows, 64)),
        "counting calls by risk": lambda: block.genotype_counts(ones, bins, workers),
    }

    def rate(job):
        start = time.perf_counter()
        job()
        return rows * SAMPLES / (time.perf_counter() - start) / 1e9

    rates = {name: max(rate(job) for _ in range(4)) for name, job in jobs.items()}
    limit = rates["only reading the bytes"]
    return Findings(
        [],
        [
            {"pass": name, "billion genotypes a second": r, "of reading": f"{r / limit:.0%}"}
            for name, r in rates.items()
        ],
    )

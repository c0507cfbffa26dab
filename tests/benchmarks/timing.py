"""Timing a process, and the cohorts to time it on."""

import json
import os
import statistics
import subprocess
import time
from dataclasses import dataclass, replace
from pathlib import Path

from tests.support import SNPSEL, cli, flags

SAMPLES, VARIANTS = 100_000, 54_000


@dataclass
class Timed:
    seconds: float
    megabytes: int
    cpu_seconds: float
    out: Path | None = None

    @property
    def cost(self):
        """As the columns of a table."""
        return {"seconds": self.seconds, "GB": self.megabytes / 1024}

    @property
    def record(self):
        return json.loads(Path(f"{self.out}.run.json").read_text())


def timed(command, repeats=1, env=None):
    """The median of some runs. GNU time gives the peak memory, free of this process's own."""
    env, runs = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (env or {}), []
    for _ in range(repeats):
        start = time.perf_counter()
        done = subprocess.run(
            ["time", "-f", "%U %S %M", *map(str, command)], env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        user, system, kilobytes = map(float, done.stderr.split()[-3:])
        runs.append((time.perf_counter() - start, int(kilobytes) // 1024, user + system))
    seconds, megabytes, cpu_seconds = zip(*runs, strict=True)
    return Timed(statistics.median(seconds), max(megabytes), statistics.median(cpu_seconds))


def in_turns(commands, rounds, environments=None):
    """Each command's median seconds. They take turns, as a machine's speed drifts."""
    pairs = list(zip(commands, environments or [None] * len(commands), strict=True))
    runs = [[timed(command, env=env).seconds for command, env in pairs] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*runs, strict=True)]


def race(job, seconds, peer, peer_seconds):
    """The first columns of a table that compares snpsel with a peer."""
    row = {"job": job, "snpsel, s": seconds, "peer": peer, "peer, s": peer_seconds}
    return row | {"times as fast": peer_seconds / seconds}


def ours_words(command, options):
    return [
        *SNPSEL,
        command,
        *flags({"threads": 2, "out": options["pheno"].with_name("ours")} | options),
    ]


def ours(command, options, repeats=3, launcher=(), **more):
    options = {"threads": 2, "out": options["bfile"].with_name("ours")} | options | more
    return replace(
        timed([*launcher, *SNPSEL, command, *flags(options)], repeats), out=options["out"]
    )


def cohort(folder, samples=SAMPLES, variants=VARIANTS, missing_rate=0.002):
    """The options for its binary trait. It is made once, and read once to warm the cache."""
    prefix = folder / f"cohort-{samples}-{variants}-{'gaps' if missing_rate else 'whole'}"
    if not prefix.with_suffix(".pheno").exists():
        cli(
            "simulate",
            "genotypes",
            samples=samples,
            variants=variants,
            missing_rate=missing_rate,
            out=prefix,
        )
        cli("simulate", "phenotype", bfile=prefix, covariates=10, out=prefix)
    if samples * variants < 4e10:
        subprocess.run(["cat", prefix.with_suffix(".bed")], stdout=subprocess.DEVNULL, check=True)
    return {"bfile": prefix, "pheno": prefix.with_suffix(".pheno"), "pheno_name": "BINARY"}


def with_covariates(options):
    return options | {"covar": options["bfile"].with_suffix(".covar")}

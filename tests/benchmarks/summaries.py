"""Selection from summary statistics, at the size of an imputed genome."""

import numpy as np
import pyarrow as pa
from bed_reader import open_bed
from pyarrow import csv
from scipy import special

from tests.benchmarks.timing import ours
from tests.figures import Figure, Findings
from tests.support import read_tsv, run_simulator

STUDY, PANEL = 100_000, 5000
ROWS_A_VARIANT = 5
VARIANTS_A_SIGNAL = 2000
AT_ONCE = 20_000


def write_study(prefix, variants):
    """A panel, and REGENIE's file for a study that has its LD. Returns the causal variants' IDs.

    z = X'(X b + e) / sqrt(n), with X the panel's standardised genotypes and e standard normal, has
    the covariance R. Each part of the genome draws its own e. The other rows lie between these.
    """
    run_simulator("genotypes", samples=PANEL, variants=variants, out=prefix)
    types = {"CHROM": pa.string(), "ID": pa.string()}
    bim = csv.read_csv(
        f"{prefix}.bim",
        csv.ReadOptions(column_names=["CHROM", "ID", "CM", "GENPOS", "ALLELE1", "ALLELE0"]),
        csv.ParseOptions(delimiter="\t"),
        csv.ConvertOptions(column_types=types),
    )
    rng = np.random.default_rng(0)
    z, frequency = np.empty((2, variants))
    causal = np.arange(VARIANTS_A_SIGNAL // 2, variants, VARIANTS_A_SIGNAL)
    with open_bed(f"{prefix}.bed", PANEL, variants) as bed:
        for start in range(0, variants, AT_ONCE):
            g = bed.read(np.s_[:, start : start + AT_ONCE], dtype="float32")
            frequency[start : start + AT_ONCE] = g.mean(axis=0) / 2
            g -= g.mean(axis=0)
            g /= np.maximum(np.sqrt(np.einsum("ij,ij->j", g, g)), 1e-9)
            z[start : start + AT_ONCE] = rng.standard_normal(PANEL, np.float32) @ g
            for j in causal[(causal >= start) & (causal < start + AT_ONCE)] - start:
                near = slice(j - VARIANTS_A_SIGNAL // 4, j + VARIANTS_A_SIGNAL // 4)
                size = rng.choice([-1, 1]) * (8 + rng.exponential(4))
                z[start:][near] += size * (g[:, j] @ g[:, near])

    rows = np.repeat(np.arange(variants), ROWS_A_VARIANT)
    shift = np.tile(np.arange(ROWS_A_VARIANT), variants)
    z = np.where(shift, rng.standard_normal(len(rows)), z[rows])
    frequency = np.clip(frequency[rows], 1e-4, 1 - 1e-4)
    se = 1 / np.sqrt(2 * STUDY * frequency * (1 - frequency))
    own = bim.take(rows)
    others = pa.compute.binary_join_element_wise(
        "x", pa.array(np.arange(len(rows))).cast("str"), ""
    )
    columns = {
        "CHROM": own["CHROM"],
        "GENPOS": own["GENPOS"].to_numpy() + shift,
        "ID": pa.compute.if_else(shift > 0, others, own["ID"]),
        "ALLELE0": own["ALLELE0"],
        "ALLELE1": own["ALLELE1"],
        "A1FREQ": frequency.round(6),
        "N": np.full(len(rows), STUDY),
        "TEST": pa.repeat("ADD", len(rows)),
        "BETA": (z * se).round(8),
        "SE": se.round(8),
        "CHISQ": (z**2).round(5),
        "LOG10P": (-(np.log(2) + special.log_ndtr(-np.abs(z))) / np.log(10)).round(6),
        "EXTRA": pa.repeat("NA", len(rows)),
    }
    with prefix.with_suffix(".regenie").open("wb") as file:
        file.write(" ".join(columns).encode() + b"\n")
        writing = csv.WriteOptions(include_header=False, delimiter=" ", quoting_style="none")
        csv.write_csv(pa.table(columns), file, writing)
    return set(bim["ID"].take(causal).to_pylist())


def from_summaries(folder):
    table = []
    for variants in (200_000, 2_000_000):
        prefix = folder / f"panel{variants}"
        causal = write_study(prefix, variants)
        options = {"bfile": prefix, "sumstats": prefix.with_suffix(".regenie")}
        run = ours("select", options, 1 if table else 3)
        in_sets = causal & set(read_tsv(f"{run.out}.proxies.tsv")["SNP"])
        table.append(
            {"job": f"`select --sumstats`, {ROWS_A_VARIANT * variants:,} rows"}
            | {"signals": len(causal), "selected": run.record["selected"]}
            | {"causal in a set": len(in_sets), **run.cost}
        )
    small, large = table
    figures = [
        Figure("seconds", large["seconds"], "< 120"),
        Figure("peak memory, GB", large["GB"], "< 4"),
        Figure("time for ten times as much", large["seconds"] / small["seconds"], "<= 11"),
    ]
    return Findings(figures, table)

"""The reference genotypes: mosaics of the 379 real people in BOLT-LMM's example."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bed_reader import open_bed

from tests.support import european_subset, read_genotypes, write_table

STRETCH = 60  # The mean number of SNPs that a sample copies from one person.
MISSING = 0.002
CODES = np.array([3, 2, 0, 1], np.uint8)  # A .bed's, for 0, 1 and 2 copies and for no call.


def mosaics(prefix, samples, variants=None, seed=0):
    """Write a fileset of a multiple of four samples, at so many of the SNPs, evenly spread."""
    source = european_subset(prefix.parent)
    lines = Path(f"{source}.bim").read_text().splitlines(keepends=True)
    kept = np.arange(variants or len(lines)) * len(lines) // (variants or len(lines))
    codes = CODES[np.nan_to_num(read_genotypes(source, kept).T, nan=3).astype(int)]
    rng = np.random.default_rng(seed)
    person = rng.integers(codes.shape[1], size=samples)
    with Path(f"{prefix}.bed").open("wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for row in codes:
            moving = rng.integers(samples, size=rng.binomial(samples, 1 / STRETCH))
            person[moving] = rng.integers(len(row), size=len(moving))
            calls = row[person]
            calls[rng.integers(samples, size=rng.binomial(samples, MISSING))] = CODES[3]
            bed.write(calls[::4] | calls[1::4] << 2 | calls[2::4] << 4 | calls[3::4] << 6)
    Path(f"{prefix}.bim").write_text("".join(lines[j] for j in kept))
    Path(f"{prefix}.fam").write_text("".join(f"f{i} i{i} 0 0 0 -9\n" for i in range(samples)))
    write_table(
        f"{prefix}.covar", **{f"C{k}": rng.normal(size=samples).round(4) for k in range(10)}
    )
    return prefix


@dataclass
class PolygenicTrait:
    """Normal effects on standardised genotypes, at random SNPs. The top 30% are cases."""

    causal: np.ndarray
    effects: np.ndarray
    h2: float

    @classmethod
    def on(cls, prefix, count, h2=0.6, seed=0):
        rng = np.random.default_rng([seed, count])
        variants = len(Path(f"{prefix}.bim").read_text().splitlines())
        return cls(np.sort(rng.choice(variants, count, replace=False)), rng.normal(size=count), h2)

    def write(self, prefix, seed=0):
        """The options for these genotypes with the trait, and the samples' genetic values."""
        genetic = 0
        with open_bed(f"{prefix}.bed", num_threads=1) as bed:
            for part in np.array_split(np.arange(len(self.causal)), 1 + len(self.causal) // 200):
                g = bed.read(np.s_[:, self.causal[part]], dtype="float32")
                g = np.nan_to_num(g - np.nanmean(g, axis=0))
                genetic = genetic + g @ (self.effects[part] / np.maximum(g.std(axis=0), 1e-3))
        genetic *= np.sqrt(self.h2) / genetic.std()
        noise = np.random.default_rng([seed, len(genetic)]).normal(size=len(genetic))
        y = genetic + np.sqrt(1 - self.h2) * noise
        path = f"{prefix}.{len(self.causal)}.pheno"
        write_table(path, QUANT=y.round(6), BINARY=1 + (y > np.quantile(y, 0.7)), GENETIC=genetic)
        return {"bfile": prefix, "pheno": path, "pheno_name": "QUANT"}, genetic

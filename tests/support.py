"""Making inputs and reading outputs without snpsel's own code."""

import gzip
import importlib
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from bed_reader import open_bed, to_bed
from scipy.special import ndtri

from snpsel.journal import Journal
from snpsel.options import simulate

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "example_data" / "example"
MPIEXEC = Path(sys.executable).with_name("mpiexec")  # From the mpich wheel.
SNPSEL = [sys.executable, "-m", "snpsel"]


def needs_file(path, package):
    if not Path(path).exists():
        pytest.skip(f"needs Debian's package {package}")
    return Path(path)


def needs_program(name, package=None):
    return shutil.which(name) or pytest.skip(f"needs Debian's package {package or name}")


def needs_tool(environment, name):
    """A program from one of the environments that `make test` sets up beside .venv."""
    folder = ROOT / f".venv-{environment}"
    return (
        folder / "bin" / name
        if (folder / "installed").exists()
        else pytest.skip(f"needs {folder.name}: see make test")
    )


def flags(options):
    """Keyword arguments as a command line."""
    words = []
    for name, value in options.items():
        for item in value if isinstance(value, list) else [value]:
            words += ["--" + name.replace("_", "-"), *([] if item is True else [str(item)])]
    return words


def cli(*words, status=0, launcher=(), env=None, cwd=None, **options):
    command = [*launcher, *SNPSEL, *map(str, words), *flags(options)]
    done = subprocess.run(command, capture_output=True, text=True, env=env, cwd=cwd, timeout=600)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def plink(program, *words):
    done = subprocess.run(
        [needs_program(program), *map(str, words)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def read_tsv(path):
    text = dict.fromkeys(["CHR", "SNP", "FID", "IID", "A1", "A2"], str)
    return pd.read_csv(path, sep="\t", dtype=text, keep_default_na=False, na_values=["NA"])


def read_genotypes(prefix, columns=np.s_[:]):
    """(samples, variants) A1 counts, with NaN for a missing call."""
    n, m = (len(Path(f"{prefix}.{end}").read_text().splitlines()) for end in ("fam", "bim"))
    with open_bed(f"{prefix}.bed", iid_count=n, sid_count=m, num_threads=1) as bed:
        return bed.read(np.s_[:, columns], dtype="float64")


def variant_ids(prefix):
    return [line.split()[1] for line in Path(f"{prefix}.bim").read_text().splitlines()]


def write_fileset(prefix, genotypes, **properties):
    n, m = genotypes.shape
    defaults = {
        "fid": [f"f{i}" for i in range(n)],
        "iid": [f"i{i}" for i in range(n)],
        "sid": [f"v{j}" for j in range(m)],
        "chromosome": [str(1 + 3 * j // m) for j in range(m)],
        "bp_position": 1000 * np.arange(1, m + 1),
        "allele_1": ["A"] * m,
        "allele_2": ["G"] * m,
    }
    to_bed(
        f"{prefix}.bed",
        np.ascontiguousarray(genotypes),
        properties=defaults | properties,
        num_threads=1,
    )
    return prefix


def write_table(path, **columns):
    n = len(next(iter(columns.values())))
    ids = {"FID": [f"f{i}" for i in range(n)], "IID": [f"i{i}" for i in range(n)]}
    pd.DataFrame(ids | columns).to_csv(path, sep="\t", index=False, na_rep="NA")
    return path


def random_genotypes(rng, n, m, missing=0.01, ld=0.8):
    latent = rng.normal(size=(m, 2, n))
    for j in range(1, m):
        if j % 6:
            latent[j] = ld * latent[j - 1] + np.sqrt(1 - ld**2) * latent[j]
    genotypes = (
        (latent < ndtri(rng.uniform(0.1, 0.9, m))[:, None, None]).sum(axis=1).T.astype(float)
    )
    genotypes[rng.random((n, m)) < missing] = np.nan
    return genotypes


def imputed(genotypes):
    return np.where(np.isnan(genotypes), np.nanmean(genotypes, axis=0), genotypes)


@dataclass
class Study:
    prefix: Path
    genotypes: np.ndarray
    traits: dict
    covariates: dict

    @property
    def z(self):
        """The intercept and the coded covariates."""
        site = self.covariates["SITE"]
        return np.column_stack(
            [np.ones(len(site)), self.covariates["AGE"], site == "b", site == "c"]
        )

    def options(self, trait="BINARY", **more):
        files = {
            "bfile": self.prefix,
            "pheno": f"{self.prefix}.pheno",
            "covar": f"{self.prefix}.covar",
        }
        return files | {"pheno_name": trait} | more


def make_study(prefix, n, m, seed, causal=None):
    rng = np.random.default_rng(seed)
    genotypes = random_genotypes(rng, n, m)
    covariates = {"AGE": rng.integers(30, 70, n), "SITE": rng.choice(list("abc"), n)}
    causal = [2, 4, m // 3, m // 2, m - 3] if causal is None else causal
    signal = imputed(genotypes[:, causal]) @ np.resize([0.9, -0.8, 0.7, 0.6, -0.5], len(causal))
    signal += 0.03 * covariates["AGE"] + 0.5 * (covariates["SITE"] == "b")
    signal -= signal.mean()
    traits = {
        "BINARY": (signal + rng.logistic(size=n) > 0.3).astype(int),
        "QUANT": (10 + signal + 1.5 * rng.normal(size=n)).round(6),
    }
    write_fileset(prefix, genotypes)
    write_table(f"{prefix}.pheno", **traits)
    write_table(f"{prefix}.covar", **covariates)
    return Study(prefix, genotypes, traits, covariates)


def polygenic_study(prefix, n=12000, m=900, seed=0):
    """A signal in every other block of LD, and second ones in some."""
    study = make_study(prefix, n, m, seed)
    rng, g = np.random.default_rng(seed), imputed(study.genotypes)
    causal = np.append(np.arange(2, m, 12), np.arange(4, m, 60))
    effects = rng.choice([-1, 1], len(causal)) * (0.15 + rng.exponential(0.1, len(causal)))
    signal = (g[:, causal] - g[:, causal].mean(axis=0)) / g[:, causal].std(axis=0) @ effects
    signal += 0.03 * (study.covariates["AGE"] - 50)
    study.traits = {
        "BINARY": (signal + 0.5 * rng.logistic(size=n) > 0.5).astype(int),
        "QUANT": (10 + signal + 2 * rng.normal(size=n)).round(6),
    }
    write_table(f"{prefix}.pheno", **study.traits)
    return study


def simulated(prefix, samples, variants, seed=1, **trait):
    """A cohort from snpsel's own simulators, and the options that analyse its binary trait."""
    run_simulator(
        "genotypes", samples=samples, variants=variants, missing_rate=0.002, seed=seed, out=prefix
    )
    run_simulator("phenotype", bfile=prefix, seed=seed, out=prefix, **trait)
    return {"bfile": prefix, "pheno": f"{prefix}.pheno", "pheno_name": "BINARY"}


def sibships(prefix, samples=12000, variants=30000, seed=1, major=20, small=4000, fst=0.007):
    """Sibships of four from three populations, with effects on the odd chromosomes only.

    The major variants have equal shares of h2 0.15, the small ones 0.35 in all, and a shift between
    the populations has 0.1. The traits are QUANT, and BINARY20 and BINARY1, whose cases are its top
    20% and 1%. Returns the options (bfile and pheno), and the major variants' IDs.
    """
    shape = {"samples": samples, "variants": variants, "populations": 3, "fst": fst, "sibs": 4}
    run_simulator("genotypes", **shape, seed=seed, out=prefix)
    bim = pd.read_csv(f"{prefix}.bim", sep="\t", names=["CHR", "SNP", "CM", "BP", "A1", "A2"])
    bim.assign(CM=0).to_csv(f"{prefix}.bim", sep="\t", header=False, index=False)
    fam = pd.read_csv(f"{prefix}.fam", sep="\t", usecols=[0, 1], names=["FID", "IID"])
    rng = np.random.default_rng(seed)

    def standard(values):
        return (values - values.mean(axis=0)) / values.std(axis=0)

    def chunks(rows):
        with open_bed(f"{prefix}.bed", samples, variants, num_threads=1) as bed:
            for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * samples // 2**22):
                yield part, bed.read(np.s_[:, rows[part]], dtype="float32")

    def genetic(rows, effects):
        return standard(sum(standard(g) @ effects[part] for part, g in chunks(rows)))

    odd = np.flatnonzero(bim["CHR"] % 2)
    frequency = np.concatenate([g.mean(axis=0) / 2 for _, g in chunks(odd)])
    maf = np.minimum(frequency, 1 - frequency)
    # One from the middle third of each of equal stretches, so that no two are in LD.
    thirds = np.array_split(odd[maf >= 0.2], 3 * major)
    majors = np.array([rng.choice(third) for third in thirds[1::3]])
    smalls = np.sort(rng.choice(np.setdiff1d(odd[maf >= 0.01], majors), small, replace=False))
    quant = (
        np.sqrt(0.15) * genetic(majors, rng.choice([-1.0, 1.0], major))
        + np.sqrt(0.35) * genetic(smalls, rng.normal(size=small))
        + np.sqrt(0.1) * standard(populations_of(fam["FID"]))
        + np.sqrt(0.4) * standard(rng.normal(size=samples))
    )
    cases = {f"BINARY{top}": 1 + (quant > np.percentile(quant, 100 - top)) for top in (20, 1)}
    fam.assign(QUANT=quant.round(6), **cases).to_csv(f"{prefix}.pheno", sep="\t", index=False)
    return {"bfile": prefix, "pheno": f"{prefix}.pheno"}, bim["SNP"][majors].tolist()


def populations_of(fids):
    """The numbers in simulated FIDs such as pop2_fam17."""
    return np.array([int(fid.split("_")[0].removeprefix("pop")) for fid in fids])


def column(table, name):
    return table[name].to_numpy()


def chosen(result):
    return result.selected["SNP"].to_pylist()


def run_simulator(kind, **options):
    """In this process, for speed."""
    classes = {
        "genotypes": simulate.CohortSimulationOptions,
        "phenotype": simulate.PhenotypeOptions,
    }
    job = importlib.import_module(f"snpsel.jobs.simulate.{kind}")
    return job.run(classes.get(kind, simulate.NetworkOptions)(**options), Journal())


def mice(folder):
    """The prefix of mouse_hs1940: 1,940 mice and 12,226 SNPs."""
    for suffix in ("bed", "bim", "fam"):
        packed = needs_file(f"/usr/share/doc/gemma/example/mouse_hs1940.{suffix}.gz", "gemma-doc")
        (folder / f"mouse.{suffix}").write_bytes(gzip.decompress(packed.read_bytes()))
    return folder / "mouse"


def european_subset(folder):
    """The prefix of EUR_subset: 379 people of 1000 Genomes and 54,051 SNPs."""
    archive = needs_file("/usr/share/doc/bolt-lmm/examples/examples.tar.xz", "bolt-lmm-example")
    if not (folder / "EUR_subset.bed").exists():
        with tarfile.open(archive) as tar:
            for member in tar:
                if member.isfile():
                    (folder / Path(member.name).name).write_bytes(tar.extractfile(member).read())
    return folder / "EUR_subset"


def thousand_genomes():
    """The options that simulate from 600 real haplotypes of chromosome 20."""
    folder = "/usr/share/doc/shapeit4/examples/test"
    files = {"reference": "reference.vcf.gz", "map": "chr20.b37.gmap.gz"}
    return {
        name: needs_file(f"{folder}/{file}", "shapeit4-example") for name, file in files.items()
    }


def write_matrix(prefix, x, y):
    """The options for features X0, X1, ... and a trait."""
    ids = [f"i{i}" for i in range(len(y))]
    table = pa.table(
        {"IID": ids} | {f"X{j}": values for j, values in enumerate(np.ascontiguousarray(x.T))}
    )
    pq.write_table(
        table, f"{prefix}.parquet", use_dictionary=False, compression="none", write_statistics=False
    )
    return {"matrix": f"{prefix}.parquet", "pheno": write_table(f"{prefix}.pheno", Y=y)}

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, fields
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.options.analysis import ScanOptions, SelectOptions
from snpsel.options.common import flag
from tests.support import EXAMPLE, ROOT, chosen, column, needs_tool, plink, read_tsv

TRAITS = {"BINARY": 'it\'s "sick", $(touch x); {a} *', "QUANT": "-größe (cm) a/b"}


@dataclass
class Awkward:
    """The example, under a path with spaces and with odd names for its traits."""

    folder: Path
    files: dict
    traits: list
    env: dict

    def snakemake(self, *words, snakefile=ROOT / "workflows/snakemake/Snakefile", **config):
        path = self.folder / "config.json"
        config = self.files | {"traits": self.traits, "results": "the results"} | config
        path.write_text(json.dumps({key: v for key, v in config.items() if v is not None}))
        command = [needs_tool("tools", "snakemake"), "-s", snakefile, "--configfile", path, *words]
        return subprocess.run(
            command, cwd=self.folder, env=self.env, capture_output=True, text=True, timeout=900
        )

    def split(self, kind):
        """Chromosomes 1, 2 and 10, a file each. Returns the option that names them all."""
        export, ending = {
            "pfile": (["--make-pgen", "vzs"], ""),
            "vcf": (["--export", "vcf", "bgz"], ".vcf.gz"),
            "bgen": (["--export", "bgen-1.2", "ref-first"], ".bgen"),
        }[kind]
        for name in ("1", "2", "10"):
            source = ["--bfile", self.files["bfile"], "--chr", name]
            plink("plink2", *source, *export, "--out", self.folder / f"part chr{name}")
        return {kind: f"{self.folder}/part chr#{ending}"}

    def assert_scanned(self, path, **options):
        """It has what one mixed scan of the second trait gives."""
        whole = snpsel.scan(
            **self.files | {"bfile": None} | options, pheno_name=self.traits[1], mixed=True
        ).table
        joined = read_tsv(path)
        assert list(joined["SNP"]) == whole["SNP"].to_pylist()
        assert_allclose(joined["STAT"], column(whole, "STAT"), atol=1e-4)

    def whole_study(self):
        """The settings for a run with summary statistics, which are of the second trait."""
        snpsel.scan(**self.files, pheno_name=self.traits[1], out=self.folder / "a study")
        return {"qc": True, "sumstats": str(self.folder / "a study.scan.tsv")}

    def assert_whole_study(self, qc, sumstats, polygenic, times, grades):
        """They are prefixes. Every later job has left out the samples that failed qc."""
        left = 2000 - len(read_tsv(f"{qc}.remove.txt"))
        assert 1900 < left < 2000
        assert len(read_tsv(f"{sumstats}.selected.tsv"))
        assert f"{left:,} of 2,000" in Path(f"{sumstats}.log").read_text()
        for prefix, family in ((polygenic, "linear"), (times, "cox"), (grades, "ordinal")):
            model = json.loads(Path(f"{prefix}.model.json").read_text())
            assert model["family"] == family
            assert model["samples"] + len(read_tsv(f"{prefix}.holdout.txt")) == left

    def assert_selected(self, paths):
        """They hold each trait's selection, with a tenth of the samples held out."""
        expected = [
            chosen(snpsel.select(**self.files, pheno_name=name, holdout=0.1))
            for name in self.traits
        ]
        assert all(expected)
        assert sorted(list(read_tsv(path)["SNP"]) for path in paths) == sorted(expected)


@pytest.fixture
def named_files(awkward):
    """Words that give each flag which takes a file or a fileset one of its own; and those files."""
    words, files = [], []
    for field in {f.name: f for f in (*fields(ScanOptions), *fields(SelectOptions))}.values():
        if field.metadata["metavar"] in ("FILE", "PREFIX") and field.name != "out":
            ends = (
                [".pgen", ".pvar", ".psam"] if field.name == "pfile" else [".bed", ".bim", ".fam"]
            )
            name = f"of_{field.name}"
            files += [name + end for end in (ends if field.metadata["metavar"] != "FILE" else [""])]
            pair = [flag(field.name), name]
            words += pair if len(files) % 2 else ["=".join(pair)]
    for name in files:
        (awkward.folder / name).touch()
    return words, files


@pytest.fixture
def awkward(tmp_path):
    (folder := tmp_path / "my data").mkdir()
    for suffix in ("bed", "bim", "fam", "covar"):
        shutil.copy(f"{EXAMPLE}.{suffix}", folder / f"a cohort.{suffix}")
    read_tsv(f"{EXAMPLE}.pheno").rename(columns=TRAITS).to_csv(
        folder / "the traits.csv", index=False
    )
    files = {
        "bfile": folder / "a cohort",
        "pheno": folder / "the traits.csv",
        "covar": folder / "a cohort.covar",
    }
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    return Awkward(
        folder, {name: str(path) for name, path in files.items()}, list(TRAITS.values()), env
    )

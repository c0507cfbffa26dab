import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

import snpsel
from tests.support import EXAMPLE, chosen, read_tsv

TRAITS = {"BINARY": 'it\'s "sick", $(touch x); {a} *', "QUANT": "-größe (cm) a/b"}


@dataclass
class Awkward:
    """The example, under a path with spaces and with odd names for its traits."""

    folder: Path
    files: dict
    traits: list
    env: dict

    def assert_selected(self, paths):
        """They hold each trait's selection, with a tenth of the samples held out."""
        expected = [
            chosen(snpsel.select(**self.files, pheno_name=name, holdout=0.1))
            for name in self.traits
        ]
        assert all(expected)
        assert sorted(list(read_tsv(path)["SNP"]) for path in paths) == sorted(expected)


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

import os

import numpy as np
import pytest
from hypothesis import Phase, settings

from tests.ancestry import populations
from tests.families import make_families
from tests.inputs import IDS
from tests.support import european_subset, make_study, mice, random_genotypes, write_fileset

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
os.environ["SNPSEL_CHECK_RANKS"] = "1"  # For every MPI run that a test starts.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("SNPSEL_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"Skipped, which SNPSEL_NO_SKIPS forbids: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def mouse(tmp_path_factory):
    return mice(tmp_path_factory.mktemp("mouse"))


@pytest.fixture(scope="session")
def eur(tmp_path_factory):
    return european_subset(tmp_path_factory.mktemp("eur"))


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A small cohort with LD, missing calls, covariates and a few strong variants."""
    return make_study(tmp_path_factory.mktemp("study") / "study", n=1501, m=60, seed=0)


@pytest.fixture(scope="session")
def ancestry(tmp_path_factory):
    """A small cohort of four populations."""
    return populations(tmp_path_factory.mktemp("ancestry") / "x", n=501, m=900, seed=0)


@pytest.fixture
def tiny(tmp_path):
    prefix = write_fileset(
        tmp_path / "tiny", random_genotypes(np.random.default_rng(0), len(IDS), 5)
    )
    fam = "".join(f"f{k} {iid} 0 0 1 {k % 2 + 1}\n" for k, iid in enumerate(IDS))
    prefix.with_suffix(".fam").write_text(fam, encoding="utf-8")
    return prefix


@pytest.fixture(scope="session")
def families(tmp_path_factory):
    """800 siblings from two populations, at 2,400 SNPs."""
    return make_families(tmp_path_factory.mktemp("families") / "families")

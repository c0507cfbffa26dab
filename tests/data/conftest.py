import numpy as np
import pytest

from tests.data.inputs import IDS
from tests.support import random_genotypes, write_fileset


@pytest.fixture
def tiny(tmp_path):
    prefix = write_fileset(
        tmp_path / "tiny", random_genotypes(np.random.default_rng(0), len(IDS), 5)
    )
    fam = "".join(f"f{k} {iid} 0 0 1 {k % 2 + 1}\n" for k, iid in enumerate(IDS))
    prefix.with_suffix(".fam").write_text(fam, encoding="utf-8")
    return prefix

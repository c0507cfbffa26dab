import numpy as np
import pytest
from scipy.special import softmax

import snpsel
from tests.reference import plain
from tests.support import chosen, imputed, random_genotypes, write_fileset, write_table


def near_copies(rng, g, count, rate):
    """Each differs from g in a share of the samples."""
    return np.column_stack(
        [np.where(rng.random(len(g)) < rate, rng.permutation(g), g) for _ in range(count)]
    )


@pytest.mark.parametrize("binary", [False, True])
def test_chances_are_the_normalised_likelihoods_of_each_swap(tmp_path, binary):
    rng = np.random.default_rng(0)
    base = imputed(random_genotypes(rng, 3000, 2, missing=0, ld=0))
    g = np.column_stack(
        [base[:, 0], near_copies(rng, base[:, 0], 8, 0.01), 2 - base[:, 0], base[:, 1]]
    )
    y = base @ [0.6, 0.8] + rng.logistic(size=3000)
    y = (y > np.median(y)) * 1 if binary else y
    bfile = write_fileset(tmp_path / "x", g, chromosome=["1"] * 11)
    result = snpsel.select(bfile=bfile, pheno=write_table(tmp_path / "y", Y=y))
    chances = softmax(
        [plain.fit(y, np.column_stack([np.ones(3000), g[:, [j, 10]]])).llf for j in range(10)]
    )
    lead = f"v{np.argmax(chances.round(9))}"
    assert sorted(chosen(result)) == sorted([lead, "v10"])
    found = result.proxies.to_pandas().query("LEAD == @lead")
    listed = [int(name[1:]) for name in found["SNP"]]
    assert list(found["PROBABILITY"]) == pytest.approx(
        chances[listed], rel=0.02 if binary else 1e-6
    )
    assert list(found["R2"]) == pytest.approx(np.corrcoef(g.T)[listed[0], listed] ** 2, abs=1e-5)
    assert chances[listed].sum() >= 0.95 > chances[chances > chances[listed].min() * 1.001].sum()
    assert len(listed) > 2


def test_a_neighbour_that_fits_better_becomes_the_lead(tmp_path):
    """v0 is v1 with a little of v2 mixed in, so it wins at first, but not once v2 is in."""
    rng = np.random.default_rng(0)
    a, b = rng.binomial(2, 0.5, (2, 20000)) * 1.0
    mixed = np.where(rng.random(20000) < 0.12, np.clip(a + b - 1, 0, 2), a)
    bfile = write_fileset(tmp_path / "x", np.column_stack([mixed, a, b]), chromosome=["1"] * 3)
    options = {
        "bfile": bfile,
        "pheno": write_table(tmp_path / "y", Y=0.2 * a + 0.19 * b + rng.normal(size=20000)),
    }
    assert sorted(chosen(snpsel.select(**options, no_swap=True, alpha=1e-20))) == ["v0", "v2"]
    result = snpsel.select(**options, alpha=1e-20)
    assert chosen(result) == ["v2", "v1"]
    assert result.path["ACTION"].to_pylist() == ["add", "add", "remove", "add"]

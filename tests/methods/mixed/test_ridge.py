"""The iterative solver's two ways against the exact one, where samples far outnumber markers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.methods.mixed import exact, iterative
from snpsel.methods.relatedness import relationship
from tests.support import column, imputed, random_genotypes, write_fileset, write_table


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("trait", ["Y", "CASE"])
@pytest.mark.parametrize("pays", [0, np.inf], ids=["by blocks", "on V"])
def test_py_is_the_exact_solvers(tmp_path, monkeypatch, pays, trait, replicates):
    rng = np.random.default_rng(0)
    n, m = 1500, 600
    g = random_genotypes(rng, n // replicates, m, ld=0.97)
    g[:, 20:120] = np.where(rng.random((len(g), 100)) < 0.9, g[:, [20]], g[:, 20:120])
    genetic = imputed(g) @ rng.normal(size=m)
    genetic = genetic / genetic.std() + (replicates > 1) * rng.normal(size=len(g))
    age = rng.normal(size=n)
    y = genetic.repeat(replicates) + age + 0.7 * rng.normal(size=n)
    options = {
        "bfile": write_fileset(tmp_path / "x", g.repeat(replicates, axis=0)),
        "pheno": write_table(tmp_path / "y", Y=y, CASE=(y > np.quantile(y, 0.7)) * 1),
        "covar": write_table(tmp_path / "z", AGE=age),
        "pheno_name": trait,
        "mixed": True,
    }
    expected = snpsel.scan(**options, out=tmp_path / "exact")
    monkeypatch.setattr(exact, "MOST_SAMPLES", 0)
    monkeypatch.setattr(relationship, "MANY_CALLS", 0)  # So that vectors are rounded as at scale.
    monkeypatch.setattr(iterative, "RIDGE_PAYS", pays)
    monkeypatch.setattr(iterative.Iterative, "reml", exact.Exact.reml)
    found = snpsel.scan(**options, out=tmp_path / "found")
    facts = found.record["mixed"][trait]
    assert facts["solver"] == "iterative" and bool(facts["line_share"]) == (replicates > 1)
    a, b = (np.load(tmp_path / f"{name}.null.npz")["0.solved"] for name in ("found", "exact"))
    g = imputed(g).repeat(replicates, axis=0)
    x = ((g - g.mean(axis=0)) / g.std(axis=0)).T / np.linalg.norm(b[0])
    z, exact_z = ((solved[np.arange(m) * 3 // m] * x).sum(axis=1) for solved in (a, b))
    assert_allclose(z, exact_z, atol=0.05 if pays else 0.02)  # On V, LD gathers the error.
    assert np.corrcoef(*(column(each.table, "STAT") for each in (found, expected)))[0, 1] > 0.995

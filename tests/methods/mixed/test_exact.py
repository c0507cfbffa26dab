"""Small cohorts get the exact model, whose twin in `reference` forms and inverts each matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.methods.mixed import exact as exact_solver
from snpsel.methods.mixed.genome import Genome
from tests.lines import inbred_lines
from tests.reference import mixed as exact
from tests.support import column, read_genotypes, write_fileset, write_table

Z_ERROR = 0.002


def exact_z(g, chromosomes, y, z):
    h2 = exact.reml(exact.kinship(g), y, z)
    beta, se, _ = exact.leaving_one_out(g, chromosomes, y, z, h2)
    return beta / se


def assert_z(result, expected, error=Z_ERROR):
    z = column(result.table, "STAT")
    assert np.isnan(z).mean() < 0.2
    assert np.nanmax(np.abs(z - expected)) < error


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    """The options of a scan of inbred lines with missing calls, and its true z."""
    folder, rng = tmp_path_factory.mktemp("panel"), np.random.default_rng(0)
    g, population = inbred_lines(rng, 400, 3000, fst=0.6, founders=4)
    chromosomes = 1 + 6 * np.arange(3000) // 3000
    genetic = exact.standardised(g) @ rng.normal(size=3000)
    site = rng.integers(2, size=400)
    y = genetic / genetic.std() + 0.4 * rng.normal(size=400) + 0.2 * population + site
    g[rng.random(g.shape) < 0.002] = np.nan
    options = {
        "bfile": write_fileset(folder / "g", g, chromosome=chromosomes.astype(str)),
        "pheno": write_table(folder / "y", Y=y),
        "covar": write_table(folder / "z", SITE=site),
        "mixed": True,
    }
    return options, exact_z(g, chromosomes, y, np.column_stack([np.ones(400), site]))


def test_inbred_lines_of_diverged_populations(panel, monkeypatch):
    options, expected = panel
    result = snpsel.scan(**options)
    assert result.record["mixed"]["Y"]["solver"] == "exact"
    assert_z(result, expected)
    monkeypatch.setattr(exact_solver, "MOST_SAMPLES", 0)
    assert np.nanmax(np.abs(column(snpsel.scan(**options).table, "STAT") - expected)) > 0.1


def test_the_real_mice(mouse):
    y = pd.read_csv(f"{mouse}.fam", sep=r"\s+", header=None)[5].to_numpy()
    bim = pd.read_csv(f"{mouse}.bim", sep=r"\s+", header=None)
    mapped, known = (bim[3] >= 0).to_numpy(), ~np.isnan(y)
    g = read_genotypes(mouse)[known][:, mapped]
    result = snpsel.scan(bfile=mouse, mixed=True)
    assert_z(result, exact_z(g, bim[0][mapped].to_numpy(), y[known], np.ones((len(g), 1))))
    (warning,) = result.record["warnings"]
    assert "has the genotypes of 6 samples" in warning


def test_unrelated_people_whose_weak_tests_are_not_solved_for(tmp_path):
    rng = np.random.default_rng(1)
    g = rng.binomial(2, rng.uniform(0.005, 0.5, 6000), (900, 6000)) * 1.0
    y = exact.standardised(g) @ rng.normal(size=6000) / 80 + rng.normal(size=900)
    options = {"bfile": write_fileset(tmp_path / "g", g), "pheno": write_table(tmp_path / "y", Y=y)}
    result = snpsel.scan(**options, mixed=True)
    assert 0 < result.record["mixed"]["Y"]["spread"] < 0.02
    assert_z(result, exact_z(g, 3 * np.arange(6000) // 6000, y, np.ones((900, 1))), error=0.025)


def test_each_chromosomes_job_is_exact_too(panel, tmp_path):
    options, expected = panel
    snpsel.scan(**options, null_only=True, out=tmp_path / "o")
    assert_z(snpsel.scan(**options, null=tmp_path / "o.null.npz", chr_index=2), expected[500:1000])


def test_room_for_one_factor_gives_the_same_bits(panel, monkeypatch):
    expected = snpsel.select(**panel[0], alpha=1e-3, threads=1)
    monkeypatch.setattr(Genome, "room", 1)
    result = snpsel.select(**panel[0], alpha=1e-3, threads=3)
    assert len(result.selected) and result.scan.equals(expected.scan)
    assert result.proxies.equals(expected.proxies)


def test_too_little_memory_for_it_is_no_error_and_no_secret(panel, monkeypatch):
    monkeypatch.setattr(exact_solver, "MATRICES", 1000)
    record = snpsel.scan(**panel[0], memory="600M").record
    assert record["mixed"]["Y"]["solver"] == "iterative"
    assert "too little memory for the exact mixed model" in record["warnings"][0]


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_traits_unit_is_no_matter(panel, tmp_path, unit):
    options, _ = panel
    y = pd.read_csv(options["pheno"], sep="\t")["Y"]
    scaled = options | {"pheno": write_table(tmp_path / "y", Y=unit * y)}
    h2 = [snpsel.scan(**each).record["mixed"]["Y"]["h2"] for each in (options, scaled)]
    assert_allclose(*h2, atol=1e-4)

"""Data on which a mixed model can go wrong without a sign, with either solver."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import snpsel
from snpsel.methods.mixed import fit
from snpsel.methods.mixed.duplicates import find_lines
from tests.families import sibling_genotypes
from tests.lines import inbred_lines
from tests.reference import mixed as exact
from tests.support import chosen, column, read_tsv, write_fileset, write_table

pytestmark = pytest.mark.usefixtures("solver")


def study(folder, g, y, chromosomes=None, **covariates):
    """The options of --mixed, by default on eight chromosomes."""
    m = g.shape[1]
    chromosomes = 1 + 8 * np.arange(m) // m if chromosomes is None else chromosomes
    return {
        "bfile": write_fileset(folder / "g", g, chromosome=np.array(chromosomes, str)),
        "pheno": write_table(folder / "y", Y=y),
        "covar": write_table(folder / "z", **covariates) if covariates else None,
        "mixed": True,
    }


def unrelated(rng, n, m):
    return rng.binomial(2, rng.uniform(0.15, 0.5, m), (n, m)) * 1.0


def sibs(rng, families, m, size=4):
    """At independent variants."""
    return sibling_genotypes(rng, families, m, size, fst=1e-4, ld=0.0)[0]


def polygenic(rng, g):
    return stats.zscore(exact.standardised(g) @ rng.normal(size=g.shape[1]))


def z_of(result):
    return column(result.table, "STAT")


def test_an_unlikely_case_weakens_no_test(tmp_path):
    rng = np.random.default_rng(0)
    g, age = unrelated(rng, 1000, 1600), rng.normal(size=1000)
    y = (rng.random(1000) < special.expit(-2.5 + 2.5 * age + 1.2 * g[:, 5])) * 1
    age[0], y[0] = -5, 1
    options = study(tmp_path, g, y, AGE=age)
    plain, mixed = (z_of(snpsel.scan(**options | {"mixed": each})) for each in (False, True))
    assert plain[5] > 7 and mixed[5] == pytest.approx(plain[5], rel=0.05)
    assert np.mean(mixed**2) == pytest.approx(np.mean(plain**2), rel=0.03)
    assert chosen(snpsel.select(**options)) == ["v5"]


def test_a_stored_model_that_such_a_case_swamped_is_warned_of(tmp_path):
    rng = np.random.default_rng(0)
    g, age = unrelated(rng, 400, 800), rng.normal(size=400)
    y = (rng.random(400) < special.expit(2.5 * age)) * 1
    age[0], y[0] = -5, 1
    options, null = study(tmp_path, g, y, AGE=age), tmp_path / "o.null.npz"
    snpsel.scan(**options, null_only=True, out=tmp_path / "o")
    assert "Fit it again" not in str(snpsel.scan(**options, null=null).record["warnings"])
    np.savez(null, **dict(np.load(null)) | {"format_version": 1})
    assert "Fit it again" in str(snpsel.scan(**options, null=null).record["warnings"])


def test_an_unlikely_case_hides_no_heritability(tmp_path):
    rng = np.random.default_rng(1)
    g, age = sibs(rng, 200, 2400, size=6), rng.normal(size=1200)
    y = (2 * polygenic(rng, g[:, :1200]) + 2 * age + rng.normal(size=1200) > 1) * 1
    usual = snpsel.scan(**study(tmp_path, g, y, AGE=age))
    age[0], y[0] = -8, 1
    result = snpsel.scan(**study(tmp_path, g, y, AGE=age))
    h2 = [each.record["mixed"]["Y"]["h2"] for each in (usual, result)]
    assert h2[0] > 0.3 and h2[1] == pytest.approx(h2[0], abs=0.05)
    assert np.mean(z_of(result)[1200:] ** 2) == pytest.approx(1, abs=0.13)


def test_a_disease_of_one_sex_gives_the_tests_of_that_sex_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "ANCESTRY_CHI2", np.inf)  # The two cohorts have other components.
    rng = np.random.default_rng(2)
    g, sex = sibs(rng, 150, 2400, size=8), np.arange(1200) % 2
    y = sex * (1.5 * polygenic(rng, g[:, :1200]) + rng.normal(size=1200) > 0.8)
    both = z_of(snpsel.scan(**study(tmp_path, g, y, SEX=sex)))
    alone = z_of(snpsel.scan(**study(tmp_path, g[sex == 1], y[sex == 1])))
    assert np.sqrt(np.mean((both - alone) ** 2)) < 0.08
    assert np.mean(both[1200:] ** 2) == pytest.approx(1, abs=0.13)


def test_without_heritability_a_binary_test_is_the_plain_one(tmp_path):
    """Sibs are made unlike each other, which drives h2 to 0."""
    rng = np.random.default_rng(3)
    g, age = sibs(rng, 200, 1200), rng.normal(size=800)
    y = np.tile([1, 0, 0, 1], 200) * (age > -1.5)
    options = study(tmp_path, g, y, AGE=age)
    result = snpsel.scan(**options)
    assert result.record["mixed"]["Y"]["h2"] == 0
    assert_allclose(z_of(result), z_of(snpsel.scan(**options | {"mixed": False})), atol=1e-4)


def test_lines_in_several_plots_count_once(tmp_path):
    rng = np.random.default_rng(4)
    lines = 2.0 * rng.binomial(1, rng.uniform(0.1, 0.5, 640), (400, 640))
    y = rng.normal(size=400).repeat(3) + 0.7 * rng.normal(size=1200)
    options = study(tmp_path, lines.repeat(3, axis=0), y)
    result = snpsel.scan(**options, out=tmp_path / "o")
    means = y.reshape(400, 3).mean(axis=1)
    r = exact.standardised(lines).T @ stats.zscore(means) / 400
    assert result.record["mixed"]["Y"]["line_share"] >= 0.8
    assert np.sqrt(np.mean((z_of(result) - r * np.sqrt(398 / (1 - r**2))) ** 2)) < 0.15
    assert snpsel.scan(**options, null=tmp_path / "o.null.npz").table.equals(result.table)


@pytest.mark.parametrize(("markers", "warns"), [(360, True), (7200, False)])
def test_too_few_markers_for_the_relatives_draw_a_warning(tmp_path, markers, warns):
    rng = np.random.default_rng(5)
    g = sibs(rng, 100, markers + 1800, size=10)
    y = 2 * polygenic(rng, g[:, markers:]) + rng.normal(size=1000)
    result = snpsel.scan(**study(tmp_path, g[:, :markers], y))
    assert (np.mean(z_of(result) ** 2) > 1.3) == warns
    assert ("more alike in Y than the mixed" in str(result.record["warnings"])) == warns


@pytest.mark.parametrize("kind", ["one sib typed", "MT"])
def test_variants_that_relatives_share_in_another_way(tmp_path, kind):
    rng = np.random.default_rng(6)
    g, tested = sibs(rng, 120, 2400, size=6), sibs(rng, 120, 600, size=6)
    y = 1.7 * polygenic(rng, g) + rng.normal(size=720)
    if kind == "MT":
        tested = 2.0 * (tested[::6] > 1).repeat(6, axis=0)
    else:
        tested[np.arange(720) % 6 > 0] = np.nan
    names = [*(1 + np.arange(2400) // 300), *["MT" if kind == "MT" else 9] * 600]
    options = study(tmp_path, np.hstack([g, tested]), y, names)
    result = snpsel.scan(**options)
    h2 = result.record["mixed"]["Y"]["h2"]
    chi2 = exact.score_tests(exact.kinship(g), h2, y, np.ones((720, 1)), exact.imputed(tested))[2]
    assert np.nanmean(z_of(result)[2400:] ** 2) == pytest.approx(chi2.mean(), rel=0.06)
    selected = snpsel.select(**options, alpha=1e-3, chr=str(names[-1]), max_vars=1, no_swap=True)
    assert len(selected.selected) == (chi2.max() > 10.9)


def test_a_fully_penetrant_allele_has_a_finite_effect(tmp_path):
    g = sibs(np.random.default_rng(7), 300, 600)
    traits = {f"T{j}": (g[:, j] > 0) * 1 for j in range(0, 48, 6)}
    options = study(tmp_path, g, g[:, 0]) | {"pheno": write_table(tmp_path / "t", **traits)}
    for name, table in snpsel.scan(**options, pheno_name="all").tables.items():
        row = table.slice(int(name[1:]), 1).to_pylist()[0]
        assert "Firth" in row["NOTE"] and 8 < row["BETA"] < 25


@pytest.mark.parametrize("binary", [False, True])
def test_a_held_variant_has_the_weight_that_it_has_when_selected(tmp_path, binary):
    rng = np.random.default_rng(8)
    g, population = sibling_genotypes(rng, 1200, 1800, sibs=1, fst=0.15, ld=0.0)
    g[:, 5] = rng.binomial(2, 0.2 + 0.5 * population)
    y = 0.7 * g[:, 5] + 0.6 * g[:, 100] + 1.5 * population + rng.normal(size=1200)
    options = study(tmp_path, g, (y > np.median(y)) * 1 if binary else y)
    (tmp_path / "known").write_text("v5")
    selected, held = (
        snpsel.select(**options, condition=each).weights.to_pandas().set_index("SNP")["BETA"]
        for each in (None, tmp_path / "known")
    )
    assert_allclose(held[["v5", "v100"]], selected[["v5", "v100"]], rtol=0.1 if binary else 0.02)


@pytest.mark.parametrize("noise", [2e-2, 1e-4])
def test_a_variant_that_explains_nearly_everything(families, tmp_path, noise):
    g = families.genotypes
    y = g[:, 30] + noise * families.background
    options = families.options(tmp_path, y)
    result = snpsel.select(**options)
    k = exact.kinship(g[:, families.chromosomes != "1"])
    white = np.linalg.inv(np.linalg.cholesky(0.99 * k + 0.01 * np.eye(len(y))))
    x = np.column_stack([families.z, g[:, 30]])
    se = sm.OLS(white @ y, white @ x).fit().bse[-1]
    assert result.record["mixed"]["Y"]["h2"] == 0.99 and chosen(result) == ["v30"]
    assert_allclose(
        [column(result.scan, "SE")[30], column(result.selected, "SE")[0]], se, rtol=1e-3
    )
    plain = snpsel.scan(**options | {"mixed": False}).table
    assert column(plain, "SE")[30] == pytest.approx(sm.OLS(y, x).fit().bse[-1], rel=1e-4)


def test_a_large_effect_with_normal_noise_keeps_its_t_test(tmp_path):
    """Its carriers make the residuals skewed, which is no fault of the test."""
    rng = np.random.default_rng(9)
    g, _ = inbred_lines(rng, 400, 1600)
    g[:, 50] = 2.0 * (rng.random(400) < 0.12)
    y = 0.7 * polygenic(rng, g) + 0.6 * rng.normal(size=400) + 1.2 * g[:, 50]
    for mixed in (True, False):
        result = snpsel.select(**study(tmp_path, g, y) | {"mixed": mixed}, max_vars=1)
        t = column(result.scan, "STAT")[50]
        expected = -np.log10(2 * stats.t.sf(t, 398))
        found = column(result.scan, "NEG_LOG10_P")[50], column(result.selected, "NEG_LOG10_P")[0]
        assert t > 12 and found == pytest.approx([expected] * 2, rel=0.03)


def test_three_cases_in_one_family_are_no_finding(tmp_path):
    """A private allele's P is at least the chance that it falls on the family with most cases."""
    rng = np.random.default_rng(10)
    g = sibs(rng, 300, 1200, size=6)
    liability = 3 * polygenic(rng, g) + rng.normal(size=1800)
    y = (liability > np.quantile(liability, 0.97)) * 1
    private = np.eye(300).repeat(6, axis=0)  # An allele for each family.
    names = [*(1 + np.arange(1200) // 300), *[5] * 300]
    result = snpsel.scan(**study(tmp_path, np.hstack([g, private]), y, names))
    assert (private.T @ y).max() >= 3
    assert column(result.table, "P")[1200:].min() > 0.05 / 300


def test_a_set_holds_every_copy_in_an_inversion(families, tmp_path):
    g = np.hstack([families.genotypes[:, [30]].repeat(700, axis=1), families.genotypes])
    names = ["1"] * 700 + list(families.chromosomes)
    (tmp_path / "markers").write_text(" ".join(f"v{j}" for j in range(700, 3100)))
    options = study(tmp_path, g, families.background + 0.8 * g[:, 0], names)
    proxies = snpsel.select(**options, grm_extract=tmp_path / "markers").proxies.to_pandas()
    assert set(proxies["SNP"]) == {f"v{j}" for j in [*range(700), 730]}
    assert_allclose(proxies["PROBABILITY"], 1 / 701, rtol=1e-3)


def test_each_step_of_the_path_is_judged_with_its_own_effects(families, tmp_path):
    """Two variants in LD with opposite effects: alone, either joint effect is far too big."""
    rng = np.random.default_rng(11)
    g = families.genotypes.copy()
    g[:, 31] = np.where(rng.random(len(g)) < 0.15, rng.permutation(g[:, 30]), g[:, 30])
    y = families.background + 3 * g[:, 30] - 2.4 * g[:, 31]
    options = families.options(tmp_path, y, g, holdout=0.3)
    snpsel.select(**options, out=tmp_path / "o")
    first = snpsel.select(**options, max_vars=1, no_swap=True).record["held_out"]["end"]["R2"]
    path = read_tsv(tmp_path / "o.path.tsv")
    assert {"v30", "v31"} <= set(path["SNP"])
    assert path.filter(like="R2").iloc[0, 0] == pytest.approx(first, abs=0.005)


def test_sums_that_agree_by_chance_make_no_lines(families, tmp_path, monkeypatch):
    """With a dozen sums that happens among 100,000 people, and with one among a few."""
    monkeypatch.setattr("snpsel.methods.mixed.genome.PANEL", 1)
    found = []
    monkeypatch.setattr(fit, "find_lines", lambda genome: found.append(find_lines(genome)))
    monkeypatch.setattr(fit, "measure_left_over", lambda *_: (1.0, 0.0))
    snpsel.scan(**families.options(tmp_path, families.background))
    assert len(found) == 1 and found[0] is None

"""select --mixed against least squares in the exact metric."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import snpsel
from tests.reference import mixed as exact
from tests.support import chosen, column, imputed, read_tsv

pytestmark = pytest.mark.usefixtures("solver")
CAUSAL = [30, 33, 200, 1500]  # The first two are in LD.


def trait(families, g):
    return families.background + g[:, CAUSAL] @ [1.0, -0.8, 0.6, 0.6]


def places(result):
    return [int(name[1:]) for name in chosen(result)]


def given_others(families, result, y, variants, chromosome):
    """The exact effects and errors of these variants, given all the other selected ones."""
    g = families.genotypes
    own = families.chromosomes == chromosome
    h2 = result.record["mixed"]["Y"]["h2"]
    k = exact.kinship(g[:, ~own])
    return exact.given_members(k, h2, y, families.z, g, places(result), own, variants)


@pytest.fixture(scope="module")
def found(families, tmp_path_factory, solver):
    y = trait(families, families.genotypes)
    options = families.options(tmp_path_factory.mktemp("found"), y)
    return y, options, snpsel.select(**options, runs="all")


def test_the_true_variants_are_found_with_their_exact_effects(families, found, solver):
    y, options, result = found
    error = 1e-5 if solver == "exact" else 0.005
    assert sorted(places(result)) == CAUSAL
    assert len(chosen(snpsel.select(**options | {"mixed": False}))) > len(CAUSAL)
    for variant, row in zip(places(result), result.selected.to_pylist(), strict=True):
        beta, se = given_others(families, result, y, [variant], row["CHR"])[:, 0]
        assert (row["BETA"], row["SE"]) == pytest.approx((beta, se), rel=error)
        log_p = np.log10(2) + stats.t.logsf(abs(row["BETA"] / row["SE"]), len(y) - 6) / np.log(10)
        assert row["NEG_LOG10_P"] == pytest.approx(-log_p, rel=1e-6)


def test_no_other_variant_passes(families, found):
    y, _, result = found
    for chromosome in np.unique(families.chromosomes):
        rest = np.setdiff1d(np.flatnonzero(families.chromosomes == chromosome), places(result))
        beta, se = given_others(families, result, y, list(rest), chromosome)
        assert np.max((beta / se) ** 2) < 30


def test_proxies_have_nearly_the_exact_probabilities(families, tmp_path):
    rng = np.random.default_rng(0)
    g = families.genotypes.copy()
    for j, changed in ((31, 0.01), (32, 0.02), (33, 0)):
        g[:, j] = np.where(rng.random(len(g)) < changed, rng.permutation(g[:, 30]), g[:, 30])
    y = families.background + 0.55 * g[:, 30]
    result = snpsel.select(**families.options(tmp_path, y, g))
    h2 = result.record["mixed"]["Y"]["h2"]
    k = exact.kinship(g[:, families.chromosomes != "1"])
    chi2 = exact.score_tests(k, h2, y, families.z, g[:, 30:36])[2]
    likelihood = (1 + chi2 / len(y)) ** (len(y) / 2)
    proxies = result.proxies.to_pandas()
    expected = (likelihood / likelihood.sum())[proxies.SNP.str[1:].astype(int) - 30]
    assert len(chosen(result)) == 1 and len(proxies) >= 3 and expected.sum() > 0.94
    # What sets a proxy apart from its lead is rare, so its variance is known to about a tenth.
    odds = proxies.PROBABILITY / proxies.PROBABILITY[0]
    assert_allclose(np.log(odds), np.log(expected / expected[0]), rtol=0.15, atol=1e-6)


def test_a_pair_takes_the_place_of_the_variant_that_tags_both(families, tmp_path):
    g = families.genotypes.copy()
    both = g[:, 30] + g[:, 60]
    g[:, 45] = np.digitize(both, np.quantile(both, [0.3, 0.7]), right=True)
    options = families.options(tmp_path, families.background + 0.6 * both, g)
    assert places(snpsel.select(**options, no_swap=True)) == [45]
    assert sorted(places(snpsel.select(**options))) == [30, 60]


def test_copies_are_one_signal(families, tmp_path):
    """Whether a lead lacks calls, or its copy lies on another chromosome."""
    rng = np.random.default_rng(1)
    g = families.genotypes.copy()
    y = families.background + 3 * g[:, 30] + 1.2 * g[:, 700]
    g[:, 31:34] = g[:, [30]]
    g[:, 30:34] = np.where(rng.random((len(g), 4)) < 0.15, np.nan, g[:, 30:34])
    g[:, 2000] = np.where(rng.random(len(g)) < 0.05, g[:, 2000], g[:, 700])
    selected = sorted(places(snpsel.select(**families.options(tmp_path, y, g))))
    assert selected[0] in range(30, 34) and selected[1:] == [700]


@pytest.mark.parametrize("binary", [False, True])
def test_the_model_scores_held_out_samples(families, tmp_path, binary):
    g = families.genotypes
    y = trait(families, g) + g[:, 200]
    y = (y > np.median(y)).astype(int) if binary else y
    options = families.options(tmp_path, y)
    result = snpsel.select(**options, holdout=0.2, out=tmp_path / "o")
    del options["mixed"]
    scored = snpsel.predict(
        **options, model=tmp_path / "o.model.json", keep=tmp_path / "o.holdout.txt"
    )
    held_out = read_tsv(tmp_path / "o.holdout.txt").IID.str[1:].astype(int)
    score = g[np.ix_(held_out, places(result))] @ column(result.selected, "BETA")
    assert_allclose(column(scored.scores, "SCORE"), score)
    assert scored.metrics == pytest.approx(result.record["held_out"]["end"])
    assert scored.metrics["AUC" if binary else "R2"] > (0.8 if binary else 0.4)
    assert set(places(result)) <= set(CAUSAL)


@pytest.mark.parametrize("kind", ["nothing", "mendelian", "the genotype itself"])
def test_extremes(families, tmp_path, kind):
    g = imputed(families.genotypes)[:, 30]
    y = {
        "nothing": np.random.default_rng(3).normal(size=len(g)),
        "mendelian": (g > 1).astype(int),
        "the genotype itself": g + 0.5,
    }[kind]
    result = snpsel.select(**families.options(tmp_path, y, holdout=0.1))
    assert places(result) == ([] if kind == "nothing" else [30])


def test_a_null_serves_only_with_its_markers(families, found, tmp_path):
    _, options, result = found
    snpsel.scan(**options, out=tmp_path / "o")
    again = options | {"null": tmp_path / "o.null.npz", "runs": "all"}
    assert snpsel.select(**again).selected.equals(result.selected)
    (tmp_path / "half").write_text("\n".join(f"v{j}" for j in range(0, 2400, 2)))
    with pytest.raises(snpsel.InputError, match="select needs the variants that"):
        snpsel.select(**again, grm_extract=tmp_path / "half")

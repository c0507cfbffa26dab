from itertools import combinations

import numpy as np
import pytest
from scipy.special import softmax

import snpsel
from tests.reference import plain
from tests.support import (
    chosen,
    column,
    imputed,
    random_genotypes,
    read_genotypes,
    variant_ids,
    write_fileset,
    write_table,
)
from tests.validation.finemapping import n2finemapping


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


def tagged_pair(folder, binary, effects, n=8000):
    """v0 follows the sum of the causal v1 and v2. v3 and v4 are near copies of those."""
    rng = np.random.default_rng(0)
    a, b = rng.binomial(2, 0.08, (2, n)) * 1.0
    tag = np.where(rng.random(n) < 0.12, rng.permutation(a), np.minimum(a + b, 2))
    g = np.column_stack([tag, a, b, *(near_copies(rng, each, 1, 0.01) for each in (a, b))])
    y = g[:, 1:3] @ effects + rng.logistic(size=n)
    y = (y > 0) * 1 if binary else y
    bfile = write_fileset(folder / "x", g, chromosome=["1"] * 5)
    return g, y, {"bfile": bfile, "pheno": write_table(folder / "y", Y=y)}


def swap_chances(y, g, held, candidates):
    ones = np.ones(len(y))
    return softmax(
        [plain.fit(y, np.column_stack([ones, g[:, [*held, j]]])).llf for j in candidates]
    )


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("combine", ["pooled", "fisher"])
def test_a_pair_takes_the_place_of_the_variant_that_tags_both(tmp_path, binary, combine):
    g, y, options = tagged_pair(tmp_path, binary, [0.75, 0.75])
    options |= {"combine": combine, "alpha": 1e-15, "set_size": 4000}
    assert chosen(snpsel.select(**options, no_swap=True)) == ["v0"]
    assert len(chosen(snpsel.select(**options, max_vars=1))) == 1
    result, ones = snpsel.select(**options), np.ones(len(y))
    best = max(
        combinations(range(5), 2),
        key=lambda pair: plain.fit(y, np.column_stack([ones, g[:, pair]])).llf,
    )
    assert sorted(chosen(result)) == [f"v{j}" for j in best]
    assert 0 not in best
    for row in result.proxies.to_pylist():
        (other,) = set(best) - {int(row["LEAD"][1:])}
        candidates = [j for j in range(5) if j != other]
        chances = dict(zip(candidates, swap_chances(y, g, [other], candidates), strict=True))
        assert row["PROBABILITY"] == pytest.approx(chances[int(row["SNP"][1:])], abs=0.01)


def test_a_signal_short_of_alpha_is_held_for_its_neighbours_set(tmp_path):
    g, y, options = tagged_pair(tmp_path, False, [0.9, 0.65])
    result = snpsel.select(**options, alpha=1e-50)
    assert chosen(result) == ["v0"]
    chances = result.proxies.to_pandas().set_index("SNP")["PROBABILITY"]
    weaker = 2 + 2 * swap_chances(y, g, [1], [2, 4]).argmax()
    assert chances["v1"] == pytest.approx(swap_chances(y, g, [weaker], [1, 3])[0], abs=1e-3)
    assert chances["v0"] < 0.01


def test_chances_are_those_of_the_model_after_its_swaps(mouse):
    result = snpsel.select(bfile=mouse)
    assert result.path["ACTION"].to_pylist().count("remove") > 3
    assert column(result.selected, "P").max() < 5e-8
    y = np.genfromtxt(f"{mouse}.fam", usecols=5)
    g, y = read_genotypes(mouse)[~np.isnan(y)], y[~np.isnan(y)]
    index = {name: j for j, name in enumerate(variant_ids(mouse))}
    exact = []
    for lead, members in result.proxies.to_pandas().groupby("LEAD"):
        held = [index[name] for name in chosen(result) if name != lead]
        expected = swap_chances(y, g, held, [index[name] for name in members["SNP"]])
        found = members["PROBABILITY"] / members["PROBABILITY"].sum()
        exact.append(np.allclose(found, expected, atol=1e-6))
    assert sum(exact) >= len(exact) - 2  # The others are beside a signal that is short of alpha.


def test_the_two_causes_of_a_sequenced_locus_are_found(tmp_path):
    locus = n2finemapping()
    pheno = write_table(tmp_path / "y", Y=locus.traits[:, 0])
    result = snpsel.select(bfile=locus.write(tmp_path / "x"), pheno=pheno)
    sets = result.proxies.to_pandas().groupby("LEAD")["SNP"]
    causal = {f"v{j}" for j in np.flatnonzero(locus.effects[:, 0])}
    assert sorted(sorted(causal & set(members)) for _, members in sets) == [["v336"], ["v998"]]

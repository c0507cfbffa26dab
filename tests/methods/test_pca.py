"""snpsel pca: its markers, its components, and projection onto them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snpsel
from snpsel.methods.relatedness.markers import LD_SAMPLES, LD_WINDOW, evenly
from tests.ancestry import marker_places, scores
from tests.reference import components as reference
from tests.support import (
    cli,
    imputed,
    plink,
    random_genotypes,
    read_tsv,
    write_fileset,
    write_matrix,
)

ROUNDING = 1e-6  # Of scores, which are summed in float32.


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("pca") / "o"


@pytest.fixture(scope="module")
def found(ancestry, out):
    return snpsel.pca(bfile=ancestry.prefix, pcs=3, out=out)


@pytest.fixture
def loadings(found, out):
    return Path(f"{out}.loadings.tsv")


def assert_as_numpy(result, genotypes):
    count = len(result.eigenval)
    values, vectors = reference.eigenpairs(genotypes[:, marker_places(result)], count)
    assert_allclose(result.eigenval, values, rtol=1e-4)
    assert_allclose(np.abs(scores(result).T @ vectors), np.eye(count), atol=1e-3)


def test_against_numpy(ancestry, found):
    assert_as_numpy(found, ancestry.genotypes)
    u = scores(found)
    assert_allclose(u.T @ u, np.eye(3), atol=1e-12)
    assert_array_equal(u.max(axis=0), np.abs(u).max(axis=0))


def test_the_files_hold_the_result_and_scores_are_x_times_the_loadings(ancestry, found, out):
    table = read_tsv(f"{out}.loadings.tsv")
    assert " ".join(table) == "CHR SNP BP A1 A2 MEAN SD OCCURRENCE N_VARIANTS PC1 PC2 PC3"
    x = (imputed(ancestry.genotypes)[:, marker_places(found)] - table["MEAN"].to_numpy()) / table[
        "SD"
    ].to_numpy()
    assert_allclose(x @ table.filter(like="PC").to_numpy(), scores(found), atol=ROUNDING)
    written = read_tsv(f"{out}.eigenvec")
    assert list(written) == ["#FID", "IID", "PC1", "PC2", "PC3"]
    assert_allclose(written.iloc[:, 2:], scores(found), rtol=1e-9)
    assert_allclose(np.loadtxt(f"{out}.eigenval"), found.eigenval, rtol=1e-5)


def test_against_plink2_on_the_mice(mouse, tmp_path):
    ours = snpsel.pca(bfile=mouse)
    (tmp_path / "ids").write_text("\n".join(ours.loadings["SNP"].to_pylist()))
    same = "--bfile", mouse, "--extract", tmp_path / "ids", "--nonfounders"
    plink("plink2", *same, "--pca", 10, "--threads", 1, "--out", tmp_path / "p")
    theirs = read_tsv(tmp_path / "p.eigenvec")
    assert list(theirs) == ours.eigenvec.column_names
    assert list(theirs["IID"]) == ours.eigenvec["IID"].to_pylist()
    assert_allclose(ours.eigenval, np.loadtxt(tmp_path / "p.eigenval"), rtol=1e-3)
    assert np.abs((scores(ours) * theirs.iloc[:, 2:].to_numpy()).sum(axis=0)).min() > 0.999


@pytest.mark.parametrize("n", [300, LD_SAMPLES + 100])
def test_thinning_against_brute_force(tmp_path, n):
    g = random_genotypes(np.random.default_rng(0), n, 1700)
    for first, gap in enumerate([LD_WINDOW - 1, LD_WINDOW, LD_WINDOW + 1, 2 * LD_WINDOW - 40]):
        g[:, 6 * first + gap] = g[:, 6 * first]  # Copies on both sides of the window's edge.
    chromosome = np.repeat([1, 2, 1], [700, 900, 100])
    bfile = write_fileset(tmp_path / "x", g, chromosome=list(map(str, chromosome)))
    order = np.argsort(chromosome, kind="stable")
    some = imputed(g)[evenly(n, LD_SAMPLES)][:, order]
    expected = sorted(order[reference.thinned(some, chromosome[order], 0.5, LD_WINDOW)])
    assert marker_places(snpsel.pca(bfile=bfile, pcs=1)) == expected


def test_chance_ld_among_few_samples_thins_little(tmp_path):
    g = np.random.default_rng(0).binomial(2, 0.4, (20, 1500)).astype(float)
    assert len(snpsel.pca(bfile=write_fileset(tmp_path / "x", g)).loadings) > 1400


def test_threads_and_allele_order_change_nothing(ancestry, found, tmp_path):
    for threads in (1, 3):
        again = snpsel.pca(bfile=ancestry.prefix, pcs=3, threads=threads)
        assert again.eigenvec.equals(found.eigenvec)
    other = snpsel.pca(bfile=write_fileset(tmp_path / "x", 2 - ancestry.genotypes), pcs=3)
    assert_allclose(scores(other), scores(found), atol=ROUNDING)


def test_subsets_and_filters(ancestry, tmp_path):
    (tmp_path / "samples").write_text("".join(f"f{i} i{i}\n" for i in range(100)))
    (tmp_path / "variants").write_text(" ".join(f"v{j}" for j in range(50)))
    subsets = {"remove": tmp_path / "samples", "exclude": tmp_path / "variants", "chr": "1,3"}
    result = snpsel.pca(bfile=ancestry.prefix, pcs=3, maf=0.25, geno=0.01, **subsets)
    g = ancestry.genotypes[100:]
    p = np.nanmean(g, axis=0) / 2
    passes = (np.minimum(p, 1 - p) >= 0.25) & (np.isnan(g).mean(axis=0) <= 0.01)
    m = g.shape[1]
    assert marker_places(result) == [j for j in range(50, m) if passes[j] and 3 * j // m != 1]
    assert_as_numpy(result, g)


def test_markers_from_another_fileset(ancestry, tmp_path):
    few = write_fileset(tmp_path / "few", ancestry.genotypes[:300, :5])
    (tmp_path / "ids").write_text(" ".join(f"v{j}" for j in range(600)))
    result = snpsel.pca(bfile=few, grm_bfile=ancestry.prefix, grm_extract=tmp_path / "ids", pcs=3)
    assert max(marker_places(result)) == 599
    assert_as_numpy(result, ancestry.genotypes[:300])


def test_inbred_lines_with_copies(tmp_path):
    g = np.tile(2.0 * np.random.default_rng(0).binomial(1, 0.4, (8, 400)), (5, 1))
    bfile = write_fileset(tmp_path / "x", g)
    assert_as_numpy(snpsel.pca(bfile=bfile, pcs=7), g)
    with pytest.raises(snpsel.InputError, match="Give --pcs 7 or less"):
        snpsel.pca(bfile=bfile, pcs=8)


def test_a_matrix(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 120)) + np.outer(rng.normal(size=80), rng.normal(size=120))
    matrix = write_matrix(tmp_path / "x", x, x[:, 0])["matrix"]
    result = snpsel.pca(matrix=matrix, pcs=1, out=tmp_path / "o")
    assert_allclose(result.eigenval, np.linalg.eigvalsh(np.corrcoef(x.T))[-1] * 80 / 120, rtol=1e-4)
    placed = snpsel.pca(matrix=matrix, project=tmp_path / "o.loadings.tsv")
    assert_allclose(scores(placed), scores(result), atol=ROUNDING)


@pytest.mark.parametrize(
    ("n", "m", "options", "message"),
    [
        (10, 900, {}, "--pcs 10 takes 11 samples or more"),
        (1, 900, {"pcs": 1}, "takes 2 samples or more"),
        (400, 99, {}, "usable variants, which is too few"),
        (400, 900, {"maf": 0.5}, "after the subsets and filters, has"),
        (400, 120, {"pcs": 150}, "Give --pcs 120 or less"),
        (400, 120, {"pcs": 0}, "--pcs must be at least 1"),
    ],
)
def test_too_little_data(ancestry, tmp_path, n, m, options, message):
    bfile = write_fileset(tmp_path / "x", ancestry.genotypes[:n, :m])
    with pytest.raises(snpsel.InputError, match=message):
        snpsel.pca(bfile=bfile, **options)


def test_projecting_the_same_cohort(ancestry, found, loadings, tmp_path):
    cli("pca", bfile=ancestry.prefix, project=loadings, out=tmp_path / "p")
    assert_allclose(read_tsv(tmp_path / "p.eigenvec").iloc[:, 2:], scores(found), atol=ROUNDING)
    assert {path.name for path in tmp_path.iterdir()} == {"p.eigenvec", "p.log", "p.run.json"}
    (tmp_path / "one").write_text("f7 i7\n")
    (tmp_path / "l.gz").write_bytes(gzip.compress(loadings.read_bytes()))
    one = snpsel.pca(bfile=ancestry.prefix, project=tmp_path / "l.gz", keep=tmp_path / "one", pcs=2)
    assert_allclose(scores(one), scores(found)[7:8, :2], atol=ROUNDING)
    with pytest.raises(snpsel.InputError, match="has 3 components"):
        snpsel.pca(bfile=ancestry.prefix, project=loadings, pcs=4)


def test_projection_leaves_its_input_alone(ancestry, loadings, tmp_path):
    for name in ("o.loadings.tsv", "p.eigenvec"):
        (tmp_path / name).write_bytes(loadings.read_bytes())
    same = snpsel.pca(
        bfile=ancestry.prefix, project=tmp_path / "o.loadings.tsv", out=tmp_path / "o"
    )
    assert "its own --out" in same.record["warnings"][0]
    assert (tmp_path / "o.loadings.tsv").read_bytes() == loadings.read_bytes()
    with pytest.raises(snpsel.InputError, match="an input of this run"):
        snpsel.pca(bfile=ancestry.prefix, project=tmp_path / "p.eigenvec", out=tmp_path / "p")


def test_projection_with_other_ids_order_alleles_and_strands(ancestry, found, loadings, tmp_path):
    m = ancestry.genotypes.shape[1]
    kind = np.arange(m) % 4
    bfile = write_fileset(
        tmp_path / "x",
        np.where(kind % 2, 2 - ancestry.genotypes, ancestry.genotypes)[:, ::-1],
        sid=["."] * m,
        chromosome=[f"chr{1 + 3 * j // m}" for j in range(m)][::-1],
        bp_position=1000 * np.arange(m, 0, -1),
        allele_1=np.array(list("AGTC"))[kind][::-1],
        allele_2=np.array(list("GACT"))[kind][::-1],
    )
    placed = snpsel.pca(bfile=bfile, project=loadings)
    assert_allclose(scores(placed), scores(found), atol=ROUNDING)
    counts = {"in_loadings": m, "matched": m, "swapped": m // 2, "other_strand": m // 2}
    assert placed.record["component_variants"] == counts
    assert not placed.record["warnings"]


def test_variants_that_read_the_same_are_told_apart(ancestry, tmp_path):
    g = ancestry.genotypes.copy()
    g[:, ::6] = 0  # The first of some equals is no marker.
    m = g.shape[1]
    bfile = write_fileset(tmp_path / "x", g, sid=["."] * m, bp_position=1 + np.arange(m) // 3)
    result = snpsel.pca(bfile=bfile, pcs=2, out=tmp_path / "o")
    placed = snpsel.pca(bfile=bfile, project=tmp_path / "o.loadings.tsv")
    assert_allclose(scores(placed), scores(result), atol=ROUNDING)


def test_absent_variants_do_not_shrink_the_scores(ancestry, found, loadings, tmp_path):
    placed = snpsel.pca(bfile=ancestry.prefix, project=loadings, chr="1,2")
    slopes = (scores(placed) * scores(found)).sum(axis=0)
    assert_allclose(slopes, 1, atol=0.01)
    (warning,) = placed.record["warnings"]
    assert "lacks 300 of the components' 900 variants" in warning
    g = ancestry.genotypes.copy()
    g[:, 600:] = np.nan
    uncalled = snpsel.pca(bfile=write_fileset(tmp_path / "x", g), project=loadings)
    assert uncalled.eigenvec.equals(placed.eigenvec)
    with pytest.raises(snpsel.InputError, match="only 300 of the components' 900 variants"):
        snpsel.pca(bfile=ancestry.prefix, project=loadings, chr=1)
    elsewhere = write_fileset(tmp_path / "y", g[:, :3], sid=list("abc"), bp_position=[1, 2, 3])
    with pytest.raises(snpsel.InputError, match="only 0 of the components'"):
        snpsel.pca(bfile=elsewhere, project=loadings)


def test_a_component_whose_variants_are_absent(ancestry, loadings, tmp_path):
    table = read_tsv(loadings)
    table.loc[:599, "PC2"] = 0
    table.to_csv(tmp_path / "l", sep="\t", index=False)
    with pytest.raises(snpsel.InputError, match="that PC2 rests on"):
        snpsel.pca(bfile=ancestry.prefix, project=tmp_path / "l", chr="1,2")


def with_cell(name, value):
    def damage(text):
        rows = [line.split("\t") for line in text.split("\n")]
        rows[3][rows[0].index(name)] = value
        return "\n".join(map("\t".join, rows))

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "lacks column 'CHR'"),
        (lambda text: text[: text.index("\n") + 1], "has no variant"),
        (lambda text: text[:-3], "cut short"),
        (lambda text: text[: text.index("\n", 9000) + 1], "N_VARIANTS says 900"),
        (lambda text: text.replace("PC2", "PC4"), "lacks column 'PC2'"),
        (lambda text: text.replace("\tSD", "\tSD\tSD"), "repeats column 'SD'"),
        (with_cell("PC1", "x"), "invalid value 'x'"),
        (with_cell("PC1", "1\t2"), "Expected 12 columns"),
        (with_cell("PC3", "NA"), "PC3 of 'v2' is missing"),
        (with_cell("PC3", "inf"), "PC3 of 'v2'"),
        (with_cell("SD", "0"), "SD of 'v2'"),
        (with_cell("MEAN", "3"), "MEAN of 'v2'"),
        (with_cell("OCCURRENCE", "NA"), "OCCURRENCE of 'v2'"),
    ],
)
def test_damaged_loadings_are_refused(ancestry, loadings, tmp_path, damage, message):
    (tmp_path / "l").write_text(damage(loadings.read_text()))
    with pytest.raises(snpsel.InputError, match=f"not a whole table of loadings: .*{message}"):
        snpsel.pca(bfile=ancestry.prefix, project=tmp_path / "l")

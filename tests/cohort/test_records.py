"""Scores and projections from records as callers and arrays write them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel import InputError
from tests.support import column, plink, write_fileset, write_table

N = 300
CALLS = np.array(["0/0", "0/1", "1/1"])


def write_sites(path, sites):
    """Each site is its CHROM, POS, ID, REF and ALT, with spaces between, and its calls."""
    names = [f"i{i}" for i in range(len(sites[0][1]))]
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += [f"##contig=<ID={name}>" for name in {fixed.split()[0] for fixed, _ in sites}]
    rows = [("#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT", names)]
    rows += [(f"{fixed} . . . GT", calls) for fixed, calls in sites]
    lines += ["\t".join([*fixed.split(), *cells]) for fixed, cells in rows]
    path.write_text("\n".join(lines) + "\n")
    return path


def plain_sites(alts, chromosome="1"):
    return [(f"{chromosome} {1000 * j} . G A", CALLS[g]) for j, g in enumerate(alts.T, 1)]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The copies of A at three G>A sites, and models that count A and G, with their weights."""
    folder, rng = tmp_path_factory.mktemp("trained"), np.random.default_rng(0)
    g = rng.binomial(2, 0.3, (N, 3))
    pheno = write_table(folder / "y", Y=g @ [4, 3, 2] + rng.normal(size=N))
    models = {}
    for a1, a2, counts in (("A", "G", g), ("G", "A", 2 - g)):
        names = {"chromosome": ["1"] * 3, "allele_1": [a1] * 3, "allele_2": [a2] * 3}
        bfile = write_fileset(folder / a1, counts * 1.0, **names)
        models[a1] = snpsel.select(bfile=bfile, pheno=pheno, out=folder / a1).model
        assert models[a1].variants["SNP"].to_pylist() == ["v0", "v1", "v2"]
    return g, models, folder


def scored(model, **source):
    result = snpsel.predict(model=model, **source)
    return column(result.scores, "SCORE"), " ".join(result.record["warnings"])


# The records at one person's first site, and the copies of A and of G that they show.
SITES = {
    "an empty probe first": ([("1000 . G .", "0/0"), ("1000 . G A", "0/1")], 1, 1),
    "the ID on the empty one": ([("1000 v0 G .", "0/0"), ("1000 . G A", "1/1")], 2, 0),
    "a failed probe first": ([("1000 v0 G A", "./."), ("1000 . G A", "0/1")], 1, 1),
    "two probes": ([("1000 . G A", "0/1"), ("1000 . G A", "0/1")], 1, 1),
    "<NON_REF>": ([("1000 . G <NON_REF>", "0/0")], 0, 2),
    "<*>": ([("1000 . G <*>", "0/0")], 0, 2),
    "<*> before the ALT": ([("1000 . G <*>,A", "0/2")], 1, 1),
    "<*> beside another ALT": ([("1000 . G T,<*>", "0/1")], 0, 1),
    "<*> beside a deletion": ([("1000 . GTC G,<*>", "0/1")], 0, 2),
    "a third base": ([("1000 . G A,T", "0/2")], 0, 1),
    "a third base, split": ([("1000 . G T", "0/1"), ("1000 . G A", "0/1")], 1, 0),
    "a third base on the other strand": ([("1000 . C T,A", "2/2")], 0, 0),
    "a spanning deletion": ([("1000 . G A,*", "1/2")], 1, 0),
    "an insertion": ([("1000 . G GT", "1/1"), ("1000 . G A", "0/0")], 0, 2),
    "padded behind": ([("1000 . GTC ATC,G", "1/2")], 1, 1),
    "padded in front": ([("998 . CTGA C,CTAA", "1/2")], 1, 0),
    "one of several IDs, elsewhere": ([("77 x;v0 G A", "0/1")], 1, 1),
}


@pytest.mark.parametrize("site", SITES)
def test_one_persons_copies(trained, tmp_path, site):
    records, *copies = SITES[site]
    sites = [(f"1 {fixed}", [call]) for fixed, call in records]
    vcf = write_sites(tmp_path / "x.vcf", sites + plain_sites(np.ones((1, 3), int))[1:])
    for model, count in zip(trained[1].values(), copies, strict=True):
        weights = model.coefficients["joint"].variants
        assert_allclose(scored(model, vcf=vcf)[0], np.dot([count, 1, 1], weights))


def test_a_third_allele_scores_as_in_plink(trained, tmp_path):
    g, models, folder = trained
    calls = np.random.default_rng(1).choice(["0/0", "0/1", "0/2", "1/2", "2/2"], N)
    sites = [(f"1 {j + 1}000 v{j} G A,T", np.roll(calls, j)) for j in range(g.shape[1])]
    vcf, out = write_sites(tmp_path / "x.vcf", sites), tmp_path / "p"
    score = "--score", folder / "G.weights.tsv", "header", "cols=+scoresums"
    plink("plink2", "--vcf", vcf, "--make-pgen", *score, "--out", out)
    expected = pd.read_csv(f"{out}.sscore", sep="\t")["SCORE1_SUM"]
    for source in ({"vcf": vcf}, {"pfile": out, "snps": "1:1000:G:A,v1,v2"}):
        assert_allclose(scored(models["G"], **source)[0], expected, atol=1e-4)


def test_a_model_from_padded_records_scores_plain_ones(trained, tmp_path):
    g, models, _ = trained
    frame = models["A"].variants.to_pandas()
    frame = frame.assign(SNP=".", BP=frame["BP"] - 1, A1="CAT", A2="CGT")
    padded = pa.Table.from_pandas(frame, models["A"].variants.schema)
    vcf = write_sites(tmp_path / "x.vcf", plain_sites(g))
    scores, said = scored(replace(models["A"], variants=padded), vcf=vcf)
    assert_allclose(scores, g @ models["A"].coefficients["joint"].variants)
    assert said == ""


def test_a_projection_takes_no_third_allele_for_the_reference(tmp_path):
    rng = np.random.default_rng(0)
    n, m = 40, 120
    alts = rng.binomial(2, 0.4, (n, m))
    names = {"chromosome": ["1"] * m, "allele_1": ["G"] * m, "allele_2": ["A"] * m}
    bfile = write_fileset(tmp_path / "x", 2.0 - alts, **names)
    first = snpsel.pca(bfile=bfile, pcs=2, out=tmp_path / "o")
    # Half of the people have T where they had A, so their copies of G stay.
    calls = np.where(np.arange(n)[:, None] % 2, CALLS[alts], np.array(["0/0", "0/2", "2/2"])[alts])
    sites = [(f"1 {1000 * j} . GC AC,TC", own) for j, own in enumerate(calls.T, 1)]
    vcf = write_sites(tmp_path / "x.vcf", sites)
    placed = snpsel.pca(vcf=vcf, project=tmp_path / "o.loadings.tsv")
    same = snpsel.pca(bfile=bfile, project=tmp_path / "o.loadings.tsv")
    for name in first.eigenvec.column_names[2:]:
        assert_allclose(column(placed.eigenvec, name), column(same.eigenvec, name), atol=1e-5)


def test_variants_and_samples_without_calls_are_named(trained, tmp_path):
    def said(missing, **more):
        g = trained[0] * 1.0
        g[missing] = np.nan
        bfile = write_fileset(tmp_path / "x", g, chromosome=["1"] * 3)
        return scored(trained[1]["A"], bfile=bfile, **more)[1]

    assert "no call at 1 of the model's 3 variants: 'v1'" in said(np.s_[:, 1])
    assert "no call in 1 sample: 'i7'" in said(np.s_[7])
    assert said(np.s_[:9, 1]) == ""
    (tmp_path / "keep").write_text("i0\ni1\n")
    with pytest.raises(InputError, match=r"calls at only 1 of the model's 3 .* 'v0', 'v1'"):
        said(np.s_[:2, :2], keep=tmp_path / "keep")


def test_chromosomes_named_by_accession(trained, tmp_path):
    g, models, _ = trained
    for name in ("NC_000001.11", "CM000663.2"):
        vcf = write_sites(tmp_path / "x.vcf", plain_sites(g, name))
        assert_allclose(
            scored(models["A"], vcf=vcf)[0], g @ models["A"].coefficients["joint"].variants
        )
    vcf = write_sites(tmp_path / "x.vcf", plain_sites(g, "NC_037328.1"))
    with pytest.raises(InputError, match=r"no chromosome '1', only 'NC_037328\.1'"):
        scored(models["A"], vcf=vcf)

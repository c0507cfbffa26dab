"""The table of loci, its genes, and a whole study of the mice."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snpsel
from snpsel.io.formats.genes import read_genes
from tests.output.test_report import Page
from tests.support import chosen, cli, imputed, plink, read_tsv, write_fileset, write_table

COLUMNS = (
    "TRAIT CHR SNP BP A1 A2 A1_FREQ BETA SE P OR OR_LOW OR_HIGH FREQ_CASES FREQ_CONTROLS "
    "VARIANCE_EXPLAINED SET_SIZE SET_START SET_END GENE GENE_DISTANCE"
)
MARKUP = "<b>$x$&"
GENES = [
    ("chr1", 2500, 3000, "+", MARKUP),
    ("chr1", 5400, 9000, "-", "B"),
    ("chr2", 1, 20_000, "+", "C"),
]


def write_genes(path, genes=GENES):
    lines = []
    for k, (chromosome, start, end, strand, name) in enumerate(genes):
        place = f"{chromosome}\tx\t%s\t%d\t%d\t.\t{strand}\t.\t"
        lines += {
            ".bed": [f"{chromosome}\t{start - 1}\t{end}\t{name}\t0\t{strand}"],
            ".gff3": [
                place % ("gene", start, end) + f"ID=g{k};Name={name.replace('&', '%26')}",
                place % ("mRNA", start, start + 9) + f"ID=t{k};Parent=g{k};Name=other",
            ],
            ".gtf": [
                place % ("exon", at, at) + f'gene_id "g{k}"; gene_name "{name}";'
                for at in (start, end)
            ],
        }[path.suffixes[0]]
    text = "# A comment\r\n" + "\r\n".join(lines)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


@pytest.mark.parametrize("name", ["g.bed", "g.gff3.gz", "g.gtf"])
def test_a_selections_loci(study, tmp_path, name):
    out = tmp_path / "o"
    snpsel.select(**study.options(), genes=write_genes(tmp_path / name), out=out)
    loci, selected, sets = (
        read_tsv(f"{out}.{each}.tsv") for each in ("loci", "selected", "proxies")
    )
    assert list(loci) == COLUMNS.split() and list(loci.SNP) == list(selected.SNP)
    assert_allclose(
        np.log(loci[["OR_LOW", "OR"]]),
        np.c_[selected.BETA - 1.96 * selected.SE, selected.BETA],
        atol=1e-4,
    )
    g, y = study.genotypes[:, loci.SNP.str[1:].astype(int)], study.traits["BINARY"]
    for name, status in (("FREQ_CASES", 1), ("FREQ_CONTROLS", 0)):
        assert_allclose(loci[name], np.nanmean(g[y == status], axis=0) / 2, atol=1e-5)
    expected = sets.groupby("STEP").BP.agg(["size", "min", "max"]).loc[selected.STEP]
    assert_allclose(loci[["SET_SIZE", "SET_START", "SET_END"]], expected)
    genes = loci.set_index("SNP")[["GENE", "GENE_DISTANCE"]]
    assert genes.loc[["v2", "v4", "v20"]].to_numpy().tolist() == [
        [MARKUP, 0],
        ["B", 400],
        ["C", 1000],
    ]
    assert genes[loci.CHR.astype(str).to_numpy() == "3"].isna().all(axis=None)
    cli("report", out)
    page = Page(tmp_path / "o.report.html")
    assert MARKUP in page.text and "b" not in page.tags
    assert MARKUP in page.pictures["The region of v2"]


def test_a_scans_clumps_are_plinks(study, tmp_path):
    out = tmp_path / "o"
    result = snpsel.scan(**study.options("QUANT"), alpha=1e-3, out=out)
    how = "--clump-p1 1e-3 --clump-p2 1e-3 --clump-r2 0.1 --clump-kb 10000"
    plink(
        "plink1.9",
        "--bfile",
        study.prefix,
        "--clump",
        f"{out}.scan.tsv",
        *how.split(),
        "--out",
        out,
    )
    expected = pd.read_csv(f"{out}.clumped", sep=r"\s+")
    loci = result.loci.to_pandas()
    assert list(loci.SNP) == list(expected.SNP)
    assert list(loci.SET_SIZE) == [1 + members.count("(") for members in expected.SP2]
    assert loci.OR.isna().all() and loci.FREQ_CASES.isna().all() and loci.SET_SIZE.max() > 2
    g = imputed(study.genotypes)[:, loci.SNP.str[1:].astype(int)]
    assert_allclose(
        loci.VARIANCE_EXPLAINED, loci.BETA**2 * g.var(axis=0) / study.traits["QUANT"].var()
    )
    cli("report", out)
    text = Page(tmp_path / "o.report.html").text
    assert sum(f"v{j}\n" in text for j in range(60)) == 3  # One for each chromosome's stretch.


def test_clumps_stop_at_the_window_where_ld_goes_on(tmp_path):
    """Each of 30 sources is copied, with errors, to ten places along 60 Mb."""
    rng = np.random.default_rng(0)
    sources = rng.binomial(2, 0.4, (1000, 30))
    g = sources[:, rng.permutation(300) % 30]
    g = np.where(rng.random(g.shape) < 0.3, rng.binomial(2, 0.4, g.shape), g).astype(float)
    bp = 200_000 * np.arange(1, 301)
    write_fileset(tmp_path / "g", g, chromosome=["1"] * 300, bp_position=bp)
    pheno = write_table(tmp_path / "y.tsv", Y=sources.sum(axis=1) + rng.normal(size=1000))
    result = snpsel.scan(bfile=tmp_path / "g", pheno=pheno, alpha=0.01)
    p = result.table["P"].to_numpy()
    is_linked = (np.corrcoef(g.T) ** 2 > 0.1) & (np.abs(bp - bp[:, None]) <= 10_000_000)
    is_free, expected = p <= 0.01, []
    for lead in np.argsort(p):
        if is_free[lead]:
            expected.append((bp[lead], (is_free & is_linked[lead]).sum()))
            is_free &= ~is_linked[lead]
    loci = result.loci.to_pandas()
    assert len(expected) > 60 and list(zip(loci.BP, loci.SET_SIZE, strict=True)) == expected


def test_genes_that_cannot_be_the_cohorts(study, tmp_path):
    path = tmp_path / "g.gff3"
    for text, words in (
        ("scaffold9\t1\t500\tA\n", "has genes on 'scaffold9', and the variants lie on '1'"),
        ("##sequence-region 2 1 30000\n1\t1\t500\tA\n", "another build.*2 ends at 30,000"),
        ("1\t1\t500\tA\n1\tx\t500\tB\n", "line 2"),
        ("1\t1\t500\n", "line 1"),
        ("", "has no genes"),
    ):
        path.write_text(text)
        with pytest.raises(snpsel.InputError, match=f"g.gff3.*{words}"):
            snpsel.scan(**study.options(), genes=path)


def test_a_bed_of_genes_as_r_writes_it(tmp_path):
    (tmp_path / "g").write_text('"chr1"\t1e+05\t1.25e+07\t"A"\nchr2\t5.0\t9.0\tB\n')
    assert [list(row.values()) for row in read_genes(tmp_path / "g").genes.to_pylist()] == [
        ["chr1", 100_001, 12_500_000, ".", "A"],
        ["chr2", 6, 9, ".", "B"],
    ]


def test_several_traits_are_selected_as_each_is_alone(families, tmp_path):
    g, y = families.genotypes, families.background
    traits = {"A": y + 0.7 * g[:, 10], "b/c": (y + g[:, 700] > np.median(y) + 1) * 1, "SAME": 0 * y}
    genes = write_genes(tmp_path / "g.bed")
    options = families.options(tmp_path, traits, holdout=0.1, condition="v40", genes=genes)
    result = snpsel.select(**options, out=tmp_path / "o")
    assert (
        list(result.traits) == ["A", "b/c"] and "SAME is left out" in result.record["warnings"][0]
    )
    for name, own in result.traits.items():
        alone = snpsel.select(**options | {"pheno_name": name})
        assert own.selected.equals(alone.selected) and len(chosen(own))
    loci = read_tsv(tmp_path / "o.loci.tsv")
    assert list(loci.TRAIT.unique()) == ["A", "b/c"] and not list(tmp_path.glob("*checkpoint*"))
    again = snpsel.select(**options, null=tmp_path / "o.null.npz")
    assert again.loci["SNP"].equals(result.loci["SNP"])
    cli("report", tmp_path / "o")
    page = Page(tmp_path / "o.report.html")
    assert "Selected variants of A" in page.text and "Selected variants of b/c" in page.text
    assert "held by --condition" in page.pictures[f"The region of {loci.SNP[0]}"]


def test_the_mice_from_raw_files_to_a_report(mouse, tmp_path):
    """The genes are made up, and stop short of some chromosomes' ends, as another build's do."""
    out = tmp_path / "mice"
    cli("qc", bfile=mouse, out=tmp_path / "qc")
    rows = [
        (c, at, at + 50_000, "+", f"G{c}_{at}")
        for c in range(1, 20)
        for at in range(1, 160_000_000, 400_000)
    ]
    genes = write_genes(tmp_path / "genes.bed", rows)
    given = {"bfile": mouse, "remove": tmp_path / "qc.remove.txt", "genes": genes}
    done = cli("select", **given, mixed=True, pcs=2, out=out)
    assert "It may be of another build" in " ".join(done.stderr.split())
    loci = read_tsv(f"{out}.loci.tsv")
    best = loci.loc[loci.P.idxmin()]
    assert (
        str(best.CHR) == "17" and 30e6 < best.BP < 40e6 and best.GENE.startswith("G17_")
    )  # The MHC.
    fam = pd.read_csv(f"{mouse}.fam", sep=r"\s+", header=None)
    fam.iloc[:, [0, 1, 4]].set_axis(["FID", "IID", "SEX"], axis=1).replace(
        {"SEX": {1: "male", 2: "female"}}
    ).to_csv(tmp_path / "groups.csv", index=False)
    cli("report", out, groups=tmp_path / "groups.csv")
    page = Page(tmp_path / "mice.report.html")
    assert best.GENE in page.text and "details" in page.tags and ", SE " in page.text
    assert best.GENE in page.pictures[f"The region of {best.SNP}"]
    assert all(
        words in page.pictures["PC1 against PC2"] for words in ("female", "% of the variance")
    )


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("gene", 'gene_id "{0}"; gene_type "{1}"; gene_name "{0}";'),
        ("exon", 'gene_id "{0}"; gene_name "{0}"; gene_biotype "{1}";'),
        ("gene", "ID={0};Name={0};biotype={1}"),
    ],
)
def test_pseudogenes_are_known_by_their_biotype(tmp_path, kind, attributes):
    types = {"A": "processed_pseudogene", "B": "protein_coding", "C": "pseudogene", "D": "lncRNA"}
    lines = [f"1\tx\t{kind}\t1\t9\t.\t+\t.\t{attributes.format(*each)}" for each in types.items()]
    (tmp_path / "genes").write_text("\n".join(lines))
    assert read_genes(tmp_path / "genes").genes["GENE"].to_pylist() == ["B", "D"]

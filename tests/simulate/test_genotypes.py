import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

from snpsel import InputError
from tests.support import cli, plink, read_genotypes, run_simulator

HEADER = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tsamples\n"


def write_vcf(path, alleles, edit=lambda lines: lines):
    calls = ["\t".join(f"{a}|{b}" for a, b in row.reshape(-1, 2)) for row in alleles]
    lines = [
        f"chr7\t{1000 * (j + 1)}\trs{j}\tC\tT\t.\t.\t.\tGT\t{row}\n" for j, row in enumerate(calls)
    ]
    path.write_bytes(gzip.compress((HEADER + "".join(edit(lines))).encode()))
    return path


@pytest.fixture
def alleles():
    return (np.random.default_rng(0).random((150, 40)) < 0.3).astype(int)


def test_a_seed_gives_the_same_bytes_on_any_threads(tmp_path):
    shape = {"samples": 5003, "variants": 2500, "missing_rate": 0.03}
    for name, more in {"a": {"threads": 1}, "b": {"threads": 3}, "c": {"seed": 2}}.items():
        cli("simulate", "genotypes", **shape, **more, out=tmp_path / name)
    a, b, c = ((tmp_path / f"{name}.bed").read_bytes() for name in "abc")
    assert a == b != c
    assert np.isnan(read_genotypes(tmp_path / "a")).mean() == pytest.approx(0.03, rel=0.01)
    assert len({line.split()[0] for line in (tmp_path / "a.bim").read_text().splitlines()}) == 22
    plink("plink2", "--bfile", tmp_path / "a", "--make-bed", "--out", tmp_path / "copy")
    assert (tmp_path / "copy.bed").read_bytes() == a


def test_vcf_and_hap_and_each_map_layout_agree(tmp_path, alleles):
    vcf = write_vcf(tmp_path / "r.vcf.gz", alleles)
    np.savetxt(tmp_path / "r.hap", alleles, "%d")
    (tmp_path / "r.legend").write_text(
        "id position a0 a1\n" + "".join(f"rs{j} {1000 * (j + 1)} C T\n" for j in range(150))
    )
    maps = [
        "pos\tchr\tcM\n1\t7\t0\n200000\t7\t0.5\n",
        "position COMBINED_rate(cM/Mb) Genetic_Map(cM)\n1 2.5 0\n200000 0 0.5\n",
        "7 . 0 1\n7 . 0.5 200000\n8 . 0 1\n",
    ]
    results = set()
    for text in maps:
        (tmp_path / "map").write_text(text)
        for source in (
            {"reference": vcf},
            {"hap": tmp_path / "r.hap", "legend": tmp_path / "r.legend", "chr": "chr7"},
        ):
            run_simulator("genotypes", **source, map=tmp_path / "map", out=tmp_path / "o")
            results.add((tmp_path / "o.bed").read_bytes() + (tmp_path / "o.bim").read_bytes())
    assert len(results) == 1
    assert (tmp_path / "o.bim").read_text().split()[:6:1] == [
        "chr7",
        "rs0",
        "0.0024975125",
        "1000",
        "T",
        "C",
    ]


def test_switches_and_flips_follow_li_and_stephens(tmp_path):
    k, ne = 20, 5000
    halves = np.tile(np.arange(k) < k // 2, (200, 1)).astype(int)
    run_simulator(
        "genotypes",
        reference=write_vcf(tmp_path / "r.gz", halves),
        samples=40000,
        ne=ne,
        out=tmp_path / "o",
    )
    g = read_genotypes(tmp_path / "o")
    theta = 1 / sum(1 / i for i in range(1, k))
    unflipped = (1 - 2 * theta / (2 * (k + theta))) ** 2
    for gap in (1, 30, 100):
        found = np.mean([np.corrcoef(g[:, j], g[:, j + gap])[0, 1] for j in range(0, 100, 7)])
        assert_allclose(found, unflipped * np.exp(-4 * ne * gap * 1e-5 / k), atol=0.01)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda lines: [lines[0].replace("|", "/"), *lines[1:]],
            "line 3: a heterozygous call is not phased",
        ),
        (lambda lines: lines[::-1], "line 4: the sites are not in order"),
        (lambda lines: [*lines[:-1], lines[-1][:-5]], "38 haplotypes, where the first site has 40"),
        (lambda lines: [], "no usable site"),
    ],
)
def test_a_bad_reference_is_refused(tmp_path, alleles, edit, message):
    with pytest.raises(InputError, match=message):
        run_simulator(
            "genotypes", reference=write_vcf(tmp_path / "r.gz", alleles, edit), out=tmp_path / "o"
        )
    assert not list(tmp_path.glob("*o.*"))


def test_thinning_keeps_disease_loci_and_unknown_ones_are_refused(tmp_path, alleles):
    options = {
        "reference": write_vcf(tmp_path / "r.gz", alleles),
        "variants": 10,
        "cases": 5,
        "controls": 4,
    }
    run_simulator("genotypes", **options, disease_locus="rs77:2:4", out=tmp_path / "o")
    names = [line.split()[1] for line in (tmp_path / "o.bim").read_text().splitlines()]
    assert len(names) == 10
    assert "rs77" in names
    assert [line[-1] for line in (tmp_path / "o.fam").read_text().splitlines()] == list("222221111")
    with pytest.raises(InputError, match="none of the simulated variants are called 'rs999'"):
        run_simulator("genotypes", **options, disease_locus="rs999:2:4", out=tmp_path / "o")

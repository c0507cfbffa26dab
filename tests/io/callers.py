"""Small VCF and BGEN files with chosen cells, and what a scan of them should give."""

import subprocess

import numpy as np
from numpy.testing import assert_allclose

import snpsel
from tests.support import imputed, needs_program, write_table

N = 240
Y = np.random.default_rng(0).normal(size=N).round(4)
IDS = [f"f{i}_i{i}" for i in range(N)]
FIELDS = {
    "GT": "1,Type=String",
    "DS": "A,Type=Float",
    "HDS": ".,Type=Float",
    "GP": "G,Type=Float",
    "DP": "1,Type=Integer",
    "GQ": "1,Type=Integer",
    "AD": "R,Type=Integer",
    "FT": "1,Type=String",
    "CN": "1,Type=Integer",
}


def counts(seed, ploidy=2):
    """Each sample's copies of ALT."""
    return np.random.default_rng(seed).binomial(ploidy, 0.3, N)


def calls(copies, ploidy=2, mark="/"):
    pairs = zip(copies, np.resize(ploidy, N), strict=True)
    return [mark.join("0" * (of - k) + "1" * k) for k, of in pairs]


def record(*, chrom="1", pos=None, alt="A", verdict="PASS", **fields):
    """The keywords in capitals are its FORMAT, each with a value for every sample."""
    cells = [":".join(map(str, cell)) for cell in zip(*fields.values(), strict=True)]
    return chrom, pos, ["G", alt, ".", verdict, ".", ":".join(fields), *cells]


def write_records(path, records):
    """As BCF, through bcftools, if the name says so."""
    lines = ["##fileformat=VCFv4.3", '##FILTER=<ID=low,Description="">']
    lines += [f"##contig=<ID={name}>" for name in dict.fromkeys(each[0] for each in records)]
    used = {field for *_, rest in records for field in rest[5].split(":")}
    lines += [f'##FORMAT=<ID={k},Number={FIELDS[k]},Description="">' for k in sorted(used)]
    lines += ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join(IDS)]
    for j, (chrom, pos, rest) in enumerate(records):
        lines += ["\t".join([chrom, str(pos or 1000 * (j + 1)), f"v{j}", *rest])]
    text = path.with_suffix(".vcf")
    text.write_text("\n".join(lines) + "\n")
    if path != text:
        subprocess.run([needs_program("bcftools"), "view", "-Ob", "-o", path, text], check=True)
    return path


def scan(folder, **options):
    """The table of the trait `Y`, and the warnings as one text."""
    result = snpsel.scan(pheno=write_table(folder / "y.txt", Y=Y), threads=1, **options)
    return result.table.to_pandas(), " ".join(result.record["warnings"])


def assert_read_as(table, expected, atol=1e-3):
    """`expected` has each variant's values, with NaN for a missing call."""
    g = np.array(expected, float).T
    assert list(table.N) == list(np.isfinite(g).sum(axis=0))
    assert_allclose(table.A1_FREQ, np.nanmean(g, axis=0) / 2, atol=atol / 5)
    assert_allclose(table.BETA, [np.polyfit(x, Y, 1)[0] for x in imputed(g).T], atol=atol)

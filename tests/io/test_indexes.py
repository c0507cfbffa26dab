"""A part of a file, read through its index, gives what the whole file gives."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bgen import BgenReader, BgenWriter

import snpsel
from snpsel.cohort import places
from snpsel.io.formats import fileset
from tests.support import needs_program, plink, simulated

KINDS = ["tbi", "csi", "bcf", "bgi"]
M = 3000


def bcftools(*words):
    subprocess.run([needs_program("bcftools"), *map(str, words)], check=True, capture_output=True)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The .bed's options and variants, and the options of each indexed file."""
    x = tmp_path_factory.mktemp("indexed") / "x"
    options = simulated(x, 800, M, causal=4) | {"pheno_name": "QUANT"}
    for words in (("vcf", "bgz"), ("bgen-1.2", "bits=8", "ref-first")):
        plink("plink2", "--bfile", x, "--export", *words, "--out", x.with_name("t"))
    t, c, b, i = (x.with_name(name) for name in ("t.vcf.gz", "c.vcf.gz", "b.bcf", "i.bgen"))
    bcftools("index", "-t", t)
    for path, kind, shift in ((c, "z", 12), (b, "b", 14)):
        bcftools("view", f"-O{kind}", "-o", path, t)
        bcftools("index", "-m", shift, path)
    source = BgenReader(x.with_name("t.bgen"))
    with source, BgenWriter(i, 800, source.samples, "zlib") as writer:  # It writes the index too.
        for variant in source:
            writer.add_variant_direct(variant)
    sources = [{"vcf": t}, {"vcf": c}, {"vcf": b}, {"bgen": i}]
    traits = {name: value for name, value in options.items() if name != "bfile"}
    variants = snpsel.scan(**options).table.to_pandas()
    return options, variants, {k: traits | each for k, each in zip(KINDS, sources, strict=True)}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(places, "SAMPLE", 300)
    monkeypatch.setattr(fileset, "LEAST_SAMPLE", 1)


def listing(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_subsets(files, tmp_path, kind):
    bed, variants, sources = files
    rng = np.random.default_rng(0)
    some = variants.iloc[rng.choice(M, 25, replace=False)]
    on_5 = variants.BP[variants.CHR == "5"].tolist()
    ranges = [f"chr{v.CHR} {v.BP + k % 2} {v.BP + 2**k}" for k, v in enumerate(some.itertuples())]
    by_place = [f"{v.CHR}:{v.BP}:{v.A2}:{v.A1}" for v in some.itertuples()]
    ids = listing(tmp_path / "ids", some.SNP)
    elsewhere = listing(tmp_path / "held", variants.SNP[variants.CHR == "2"][7:8])
    for subset, is_partial in [
        ({"chr": "chr22,3-4"}, True),
        ({"chr": 5, "from_bp": on_5[20], "to_bp": on_5[60]}, True),
        ({"chr": 5, "from_bp": on_5[-1]}, True),
        ({"not_chr": "1-20"}, True),
        ({"extract_range": listing(tmp_path / "ranges", ranges)}, True),
        ({"extract": listing(tmp_path / "places", by_place)}, True),
        ({"extract": ids, "chr": some.CHR.iloc[0]}, True),
        ({"extract": ids}, kind == "bgi"),
        ({"chr": 5, "condition": elsewhere}, False),
    ]:
        found = snpsel.scan(**sources[kind], **subset)
        assert found.table.equals(snpsel.scan(**bed, **subset).table), subset
        assert (found.record["variants"]["read"] < M / 2) == is_partial, subset
        assert found.record["structure"]["QUANT"]["variants"] > 150
        assert not found.record["warnings"]


@pytest.mark.parametrize("kind", KINDS)
def test_predict_reads_the_models_variants(files, tmp_path, kind):
    bed, _, sources = files
    model = snpsel.select(**bed, out=tmp_path / "o", alpha=1e-3).model
    expected = snpsel.predict(**bed, model=model).scores["SCORE"]
    found = snpsel.predict(**sources[kind], model=model)
    assert found.scores["SCORE"].equals(expected)
    assert found.record["variants"]["read"] <= len(model.variants) + 22  # Each chromosome's first.
    bim = pd.read_csv(f"{bed['bfile']}.bim", sep="\t", header=None)
    bim[3] += 1000  # Another build, in which only IDs match.
    bim.to_csv(tmp_path / "moved.bim", sep="\t", header=False, index=False)
    moved = snpsel.select(**bed, bim=tmp_path / "moved.bim", alpha=1e-3).model
    assert snpsel.predict(**sources[kind], model=moved).scores["SCORE"].equals(expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stale_or_damaged_index_is_noticed(files, tmp_path, kind):
    bed, _, sources = files
    flag = "bgen" if kind == "bgi" else "vcf"
    old = sources[kind][flag]
    suffix = ".csi" if kind == "bcf" else f".{kind}"
    new, index = tmp_path / old.name, tmp_path / (old.name + suffix)
    whole = old.with_name(old.name + suffix).read_bytes()
    if kind == "bgi":
        words = "--export", "bgen-1.2", "bits=16", "ref-first"
        plink("plink2", "--bfile", bed["bfile"], *words, "--out", new.with_suffix(""))
    else:
        bcftools("view", "-Ob" if kind == "bcf" else "-Oz", "-t", "^1", "-o", new, old)
    expected = snpsel.scan(**bed, chr=3).table
    for content in (whole, whole[:500], b""):
        index.write_bytes(content)
        found = snpsel.scan(**sources[kind] | {flag: new}, chr=3)
        assert found.table.equals(expected)
        assert f"{index} is not used" in found.record["warnings"][0]
        shutil.copy(old, new)


def test_the_index_of_a_file_of_the_same_size(files, tmp_path):
    """Without compression, other positions leave every offset as it was."""
    _, variants, sources = files
    bgzip = [needs_program("bgzip", "tabix"), "-c", "-l", "0"]
    text = subprocess.check_output([*bgzip[:2], "-d", sources["tbi"]["vcf"]])
    path = tmp_path / "x.vcf.gz"
    path.write_bytes(subprocess.check_output(bgzip, input=text))
    bcftools("index", "-t", path)
    swapped = (
        text.replace(b"\n3\t", b"\nT\t").replace(b"\n4\t", b"\n3\t").replace(b"\nT\t", b"\n4\t")
    )
    path.write_bytes(subprocess.check_output(bgzip, input=swapped))
    found = snpsel.scan(**sources["tbi"] | {"vcf": path}, chr=3)
    assert "a record is not where it says" in found.record["warnings"][0]
    assert found.table["SNP"].to_pylist() == list(variants.SNP[variants.CHR == "4"])


def test_components_take_the_whole_file(files):
    bed, _, sources = files
    found = snpsel.scan(**sources["tbi"], chr=5, pcs=2)
    assert found.table.equals(snpsel.scan(**bed, chr=5, pcs=2).table)

"""Many files, each with its own samples; and the machine's limits on reading them."""

import resource
import shutil
import subprocess
import tomllib

import numpy as np
import pytest

import snpsel
from snpsel.io.formats import vcf_batches
from snpsel.io.formats.decoders.pool import VERSIONS
from tests.io.callers import N, Y, assert_read_as, calls, counts, record, scan, write_records
from tests.support import ROOT, SNPSEL, flags, plink, read_tsv, write_fileset, write_table

G = np.array([counts(j) for j in range(4)], float)
SAMPLES = {"bgen": ("sample", ".sample"), "bfile": ("fam", ".fam"), "pfile": ("fam", ".psam")}


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """c1 and c2 in each format, with their samples in two orders. The BGEN files hold no IDs."""
    folder = tmp_path_factory.mktemp("parts")
    for k, order in ((1, np.arange(N)), (2, np.random.default_rng(0).permutation(N))):
        prefix = write_fileset(
            folder / f"c{k}",
            G[2 * k - 2 : 2 * k, order].T,
            fid=[f"f{i}" for i in order],
            iid=[f"i{i}" for i in order],
            chromosome=[str(k)] * 2,
        )
        words = ["--export", "bgen-1.1", "ref-first", "--make-pgen"]
        plink("plink2", "--bfile", prefix, *words, "--out", prefix)
        for _, end in SAMPLES.values():
            shutil.copy(f"{prefix}{end}", folder / f"people{k}{end}")
    return folder


@pytest.mark.parametrize("flag", SAMPLES)
def test_each_file_gets_its_own_samples(parts, flag):
    companion, end = SAMPLES[flag]
    files = [parts / "c1", parts / "c2"]
    lists = [parts / f"people{k}{end}" for k in (1, 2)]
    pattern = parts / f"people#{end}"
    for names, samples in ((files, lists), (parts / "c#", lists), (parts / "c#", pattern)):
        table, warnings = scan(parts, **{flag: names, companion: samples})
        assert_read_as(table, G)
        assert "people" not in warnings
    table, warnings = scan(parts, **{flag: files, companion: lists[0]})
    assert_read_as(table[:2], G[:2])
    assert "do not list the same samples in the same order" in warnings
    with pytest.raises(snpsel.InputError, match=f"--{companion} is given 3 times"):
        scan(parts, **{flag: files, companion: [*lists, lists[0]]})


def test_lists_that_differ_and_cannot_be_paired_are_refused(parts):
    with pytest.raises(snpsel.InputError, match="Give --sample once for each --bgen"):
        scan(parts, bgen=[parts / "c1", parts / "c2"], sample=parts / "people#.sample")


def limited(folder, limit, most, **options):
    """A scan from the command line, under one of the system's limits."""
    options |= {"pheno": write_table(folder / "y", Y=Y), "out": folder / "o", "threads": 2}
    return subprocess.run(
        [*SNPSEL, "scan", *flags(options)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(limit, (most, most)),
    )


@pytest.mark.parametrize("end", [".bed", ".pgen", ".bgen", ".vcf", ".bcf"])
def test_more_files_than_can_be_open(parts, tmp_path, end):
    flag = {".bed": "bfile", ".pgen": "pfile", ".bgen": "bgen"}.get(end, "vcf")
    sources = [parts / "c1", parts / "c2"]
    if flag == "vcf":
        sources = [tmp_path / "one", tmp_path / "other"]
        for source, own in zip(sources, (G[:2], G[2:]), strict=True):
            records = [record(GT=calls(each.astype(int))) for each in own]
            write_records(source.with_suffix(end), records)
    ends = {"bfile": [".bim", ".fam"], "pfile": [".pvar", ".psam"], "bgen": [".sample"]}
    for k in range(80):
        for each in (end, *ends.get(flag, [])):
            shutil.copy(sources[k % 2].with_suffix(each), tmp_path / f"s{k + 1}{each}")
    options = {flag: tmp_path / f"s#{end if flag == 'vcf' else ''}"}
    options |= {"sample": tmp_path / "s#.sample"} if flag == "bgen" else {}
    done = limited(tmp_path, resource.RLIMIT_NOFILE, 64, **options)
    assert done.returncode == 0, done.stderr
    assert_read_as(read_tsv(tmp_path / "o.scan.tsv"), np.tile(G, (40, 1)))


def test_no_room_for_a_decoder_is_not_blamed_on_the_file(tmp_path):
    path = write_records(tmp_path / "x.bcf", [record(GT=calls(counts(0)))])
    done = limited(tmp_path, resource.RLIMIT_FSIZE, 2**20, vcf=path)
    assert done.returncode == 1 and "A decoder's file in" in done.stderr
    assert "damaged" not in done.stderr


@pytest.mark.parametrize("name", ["x.vcf", "x.bcf"])
def test_many_alts_are_decoded_a_few_records_at_a_time(tmp_path, monkeypatch, name):
    alts = 12
    alleles = np.random.default_rng(0).integers(0, alts + 1, (20, N, 2))
    listed = ",".join("G" + "T" * k for k in range(1, alts + 1))
    records = [record(alt=listed, GT=[f"{a}/{b}" for a, b in each]) for each in alleles]
    monkeypatch.setattr(vcf_batches, "BATCH", 4 * 30 * N)
    sizes = []
    make = vcf_batches.variant_table
    monkeypatch.setattr(vcf_batches, "variant_table", lambda a: sizes.append(len(a)) or make(a))
    table = scan(tmp_path, vcf=write_records(tmp_path / name, records))[0]
    assert_read_as(table, [(each == k).sum(axis=1) for each in alleles for k in range(1, alts + 1)])
    assert max(sizes) <= 30 + alts


def test_a_bgen_package_with_another_layout_is_refused(parts, tmp_path, monkeypatch):
    """Its variants are pickled with their offset in another place."""
    (tmp_path / "sitecustomize.py").write_text(
        "import bgen\n"
        "class Variant:\n"
        "    def __init__(self, real): self.real = real\n"
        "    def __getattr__(self, name): return getattr(self.real, name)\n"
        "    def __reduce__(self):\n"
        "        make, (handle, offset, *rest) = self.real.__reduce__()\n"
        "        return lambda *args: make(handle, *args[2:]), (handle, 0, offset, *rest)\n"
        "class Reader(bgen.BgenReader):\n"
        "    def __next__(self): return Variant(super().__next__())\n"
        "bgen.BgenReader = Reader\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(snpsel.InputError, match=r"installed version .* pip install 'bgen>="):
        scan(parts, bgen=parts / "c1", sample=parts / "c1.sample")
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert VERSIONS["bgen"].strip("'") in [each.split(";")[0] for each in needs]

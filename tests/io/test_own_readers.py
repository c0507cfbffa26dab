"""The compiled readers of VCF, .pgen and BGEN: equal to the libraries, and safe on any bytes."""

import ctypes
import gzip
import mmap
import os
import subprocess

import numpy as np
import pgenlib
import pytest
from bgen import BgenWriter
from numpy.testing import assert_allclose, assert_array_equal

from snpsel import InputError
from snpsel.io.formats import bgzf, vcf_batches
from snpsel.io.formats.decoded import Decoded
from snpsel.io.formats.fileset import Opening, open_filesets
from snpsel.io.formats.pgen_records import find_records
from snpsel.journal import Journal
from snpsel.kernels import pgen_records, vcf_text
from snpsel.kernels.dosages import NO_DOSAGE, ONE_COPY
from snpsel.options.common import GenotypeOptions
from snpsel.parallel.workers import Workers
from tests.io.callers import N, calls, counts, record, write_records
from tests.support import needs_program, plink

FORMATS = ["GT", "DS", "GT:DS", "GT:DS:GP", "GT:HDS:GP:DS", "DS:CN", "CN:DS", "GT:GP", "GT:DS:DP"]
SPELLINGS = ["{:.3f}", "{:.3g}", "{:.5f}", "{:.6f}", "{:.9f}", "{:.0f}", "{:.2e}", "{:.17f}"]
ODDITIES = ["0", "1", ".", "0/1/1", "|0|1", "./1", "0/1:.", "1|1:0", "0/0:5e-05", "0/0:+0.1"]


def read(**options):
    """All that a reader gives."""
    journal = Journal()
    with Workers(threads=2).running() as workers:
        (fileset,) = open_filesets(Opening(GenotypeOptions(**options), workers, journal))
        data, rows = fileset.storage.read(np.arange(len(fileset.variants)))
        values = fileset.kind.of(data, rows, len(fileset.samples)).values()
    marks = [None if each is None else each.tolist() for each in (fileset.ploidy, fileset.failed)]
    return values, (fileset.variants, fileset.kind, marks, journal.warnings)


def random_record(rng):
    names = rng.choice(FORMATS).split(":")
    g = rng.binomial(2, rng.choice([0.01, 0.3]), N)
    ds = np.abs(g - rng.choice([0, 0.3, 0.999]) * rng.random(N) ** rng.choice([1, 8]))
    if rng.random() < 0.2:  # Of REF, in a few samples or in all.
        ds = np.where(rng.random(N) < rng.choice([0.01, 0.3, 1]), 2 - ds, ds)
    spelling = rng.choice(SPELLINGS)
    is_gap = rng.random((2, N)) < rng.choice([0, 0.05, 1], (2, 1), p=[0.5, 0.45, 0.05])
    fields = {
        "GT": np.where(is_gap[0], "./.", calls(g, mark=rng.choice(["/", "|"]))),
        "DS": np.where(is_gap[1], ".", [spelling.format(x) for x in ds]),
        "GP": ["0.998,0.002,0"] * N,
        "HDS": ["0.001,0.25"] * N,
        "CN": [2] * N,
        "DP": rng.integers(0, 9, N),
    }
    verdict = rng.choice(["PASS", ".", "low"])
    *place, cells = record(verdict=verdict, **{name: fields[name] for name in names})
    if rng.random() < 0.2:  # Without its last fields.
        k = -1 - rng.integers(3)
        cells[k] = cells[k].split(":")[0]
    if names[:2] == ["GT", "DS"] and rng.random() < 0.3:
        cells[-1 - rng.integers(3)] = rng.choice(ODDITIES)
    return *place, cells


@pytest.mark.parametrize("seed", range(3))
def test_the_vcf_kernel_equals_cyvcf2(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    path = write_records(tmp_path / "x.vcf", [random_record(rng) for _ in range(300)])
    options = {"vcf": path, "hard_calls": seed == 2}
    left = []
    by_library = vcf_batches.Batches._by_library
    monkeypatch.setattr(
        vcf_batches.Batches, "_by_library", lambda *a: left.extend(a[2]) or by_library(*a)
    )
    values, facts = read(**options)
    assert 10 < len(left) < 160
    monkeypatch.setattr(vcf_batches, "_layout", lambda *_: None)
    expected, expected_facts = read(**options)
    assert_array_equal(values, expected)
    assert facts == expected_facts


def test_bgzf_in_small_tasks_and_joined_with_plain_gzip(tmp_path, monkeypatch):
    monkeypatch.setattr(bgzf, "TASK", 1)
    g = [counts(j) for j in range(400)]
    text = write_records(tmp_path / "x.vcf", [record(GT=calls(each)) for each in g]).read_bytes()
    bgzip = [needs_program("bgzip", "tabix"), "-c"]
    crlf_below = text[:9000] + text[9000:].replace(b"\n", b"\r\n")
    for content in (
        subprocess.check_output(bgzip, input=crlf_below),
        subprocess.check_output(bgzip, input=text.replace(b"\n", b"\r")),
        subprocess.check_output(bgzip, input=text[:200_001])
        + gzip.compress(text[200_001:])
        + bgzf.END,
    ):
        (tmp_path / "x.vcf.gz").write_bytes(content)
        assert_array_equal(read(vcf=tmp_path / "x.vcf.gz")[0], g)


@pytest.fixture(scope="module")
def fenced():
    """Puts bytes just before a page that cannot be read, so that to read past them is a crash."""
    room = 16 * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, room + mmap.PAGESIZE), np.uint8)
    fence = ctypes.c_void_p(memory.ctypes.data + room)
    assert ctypes.CDLL(None).mprotect(fence, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0

    def put(data, writeable):
        view = memory[room - len(data) : room]
        view[:] = np.frombuffer(data, np.uint8)
        view.flags.writeable = writeable
        return view

    return put


def mutated(rng, data, alphabet):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        data[at : at + rng.integers(3)] = rng.choice(alphabet, rng.integers(3)).tobytes()
    return bytes(data[: rng.integers(len(data) + 1) if rng.random() < 0.2 else None])


def test_the_vcf_kernel_stays_within_any_line(fenced):
    """What it accepts must be what plain Python reads there."""
    rng = np.random.default_rng(0)
    alphabet = np.frombuffer(b"\t\t::..//|0011259e-, \0\r\xb0\xff", np.uint8)
    cells = [b"0|1:0.98:1,0", b"./.:1.23456789", b"0/0:5e-05", b"1/1:2", b"0/1", b"0/0:."]
    accepted = 0
    for _ in range(int(os.environ.get("SNPSEL_FUZZ", 20_000))):
        n = rng.integers(1, 12)
        line = mutated(rng, b"".join(b"\t" + cells[k] for k in rng.integers(6, size=n)), alphabet)
        layout = (True, 1) if rng.random() < 0.7 else (rng.random() < 0.5, rng.choice([-1, 0, 3]))
        out, is_read = np.zeros((2, n), np.uint16), np.zeros(1, bool)
        lines = np.array([[0, len(line), *layout]], np.intp)
        vcf_text.read_lines(fenced(line + vcf_text.PADDING, False), lines, out[:1], is_read)
        assert not out[1].any()
        if is_read[0] and layout == (True, 1):
            accepted += 1
            for cell, found in zip(line.split(b"\t")[1:], out[0], strict=True):
                call, ds, *_ = *cell.split(b":"), b"."
                of_call = (
                    NO_DOSAGE if b"." in call else sum(map(int, call[::2].decode())) * ONE_COPY
                )
                expected = of_call if ds == b"." else min(float(ds), 2) * ONE_COPY
                assert abs(found - expected) < 0.51, line
    assert accepted > 1000


def write_pgen(prefix, n, phased):
    """By PLINK 2, with variants that make it choose each way to store calls and dosages."""
    rng = np.random.default_rng(n)
    lines = ["##fileformat=VCFv4.3", "##contig=<ID=1>"]
    lines += [f'##FORMAT=<ID={k},Number=.,Type=Float,Description="">' for k in ("DS", "HDS")]
    lines += [
        "\t".join(
            ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map("s{}".format, range(n))]
        )
    ]
    g = np.zeros((2, n))
    for j in range(150):
        new = rng.random((2, n)) < rng.choice([0.003, 0.06, 0.4, 0.94, 0.997])
        g = np.where(rng.random(n) < 0.01, new, (new, new, g, 1 - g)[rng.integers(4)])
        blur = (
            (rng.random(n) < rng.choice([0, 0.02, 0.5, 1]))
            * rng.choice([0.02, 0.4])
            * rng.random((2, n))
        )
        marks = np.where(rng.random(n) < rng.choice([0, 0.5, 1]) * phased, "|", "/")
        is_gap = rng.random(n) < rng.choice([0, 0.02, 0.99], p=[0.6, 0.3, 0.1])
        cells = [
            "./." if gap else f"{a:.0f}{mark}{b:.0f}:{x + y:.4f}:{x:.4f},{y:.4f}"
            for a, b, x, y, mark, gap in zip(*g, *np.abs(g - blur), marks, is_gap, strict=True)
        ]
        lines += ["\t".join([f"1\t{j + 1}\tv{j}\tG\tA\t.\t.\t.\tGT:DS:HDS", *cells])]
    prefix.with_suffix(".vcf").write_text("\n".join(lines) + "\n")
    field = "dosage=HDS" if phased == 2 else "dosage=DS"
    plink("plink2", "--vcf", prefix.with_suffix(".vcf"), field, "--make-pgen", "--out", prefix)
    return find_records(prefix.with_suffix(".pgen"), prefix, n, prefix, 150)


def test_the_pgen_kernel_equals_pgenlib(tmp_path):
    types = set()
    for n, phased in ((3, 1), (255, 0), (256, 1), (1027, 0), (1030, 1), (641, 2)):
        records = write_pgen(tmp_path / "x", n, phased)
        expected = np.empty((150, n), np.float32)
        with pgenlib.PgenReader(os.fsencode(records.path)) as reader:
            for j, row in enumerate(expected):
                reader.read_dosages(j, row)
        for rows in (np.arange(150), np.array([149, 7, 7, 80])):
            out = np.empty((len(rows), n), np.uint16)
            assert records.read(rows, out).all()
            assert_array_equal(out, np.where(expected == -9, NO_DOSAGE, expected * ONE_COPY)[rows])
        types |= set(records.places[:, 2].tolist())
    assert {kind & 7 for kind in types} == {0, 1, 2, 3, 4, 6, 7}
    assert {kind & 0xF0 for kind in types} >= {0, 0x10, 0x20, 0x30, 0x60, 0x70, 0xF0}


def test_the_pgen_kernel_stays_within_any_record(tmp_path, fenced):
    n = 301
    records = write_pgen(tmp_path / "x", n, 1)
    whole = records.path.read_bytes()
    rng = np.random.default_rng(0)
    accepted = 0
    for _ in range(int(os.environ.get("SNPSEL_FUZZ", 20_000))):
        start, stop, kind = records.places[rng.integers(150)]
        data = mutated(rng, whole[start:stop], np.arange(256, dtype=np.uint8))
        own = np.array([[0, len(data), kind if rng.random() < 0.7 else rng.integers(256)]])
        out, is_read = np.zeros((3, n), np.uint16), np.zeros(1, bool)
        padded = fenced(data + bytes(pgen_records.PADDING), True)
        pgen_records.read_records(padded, own, own, out[1:2], is_read)
        assert not out[::2].any()
        accepted += is_read[0]
        assert not is_read[0] or ((out <= 2 * ONE_COPY) | (out == NO_DOSAGE)).all()
    assert accepted > 100


@pytest.mark.parametrize("compression", ["zlib", "zstd", None])
@pytest.mark.filterwarnings("ignore")
def test_the_bgen_kernel_equals_the_library(tmp_path, monkeypatch, compression):
    rng = np.random.default_rng(0)
    n, path = 101, tmp_path / "x.bgen"
    kinds = [(bits, phased) for bits in (8, 16, 10) for phased in (False, True)] * 3
    with BgenWriter(path, n, [f"s{i}" for i in range(n)], compression) as writer:
        for j, (bits, phased) in enumerate(kinds):
            chances = rng.dirichlet([0.3] * (3 - phased), n * (1 + phased)).reshape(n, -1)
            chances[rng.random(n) < 0.1] = np.nan
            writer.add_variant("x" * j, f"v{j}", "1", j + 1, ["G", "AT"], chances, 2, phased, bits)
    left = set()
    by_library = Decoded._by_library
    monkeypatch.setattr(Decoded, "_by_library", lambda *a: left.update(a[1]) or by_library(*a))
    values, _ = read(bgen=path)
    assert left == {j for j, (bits, _) in enumerate(kinds) if bits == 10}
    monkeypatch.setattr(Decoded, "_fill", by_library)
    assert_allclose(values, read(bgen=path)[0], atol=1 / ONE_COPY)


def test_a_damaged_usual_line_is_refused(tmp_path):
    good = record(GT=calls(counts(0)), DS=counts(0))
    for cell in ("0/1:1x", "0/1:3", "0/2:1", "0/1:1\t0/1:1", "0/1:1e"):
        path = write_records(tmp_path / "x.vcf", [good, (*good[:2], [*good[2][:-1], cell])])
        with pytest.raises(InputError, match=r"x.vcf, line 8"):
            read(vcf=path)

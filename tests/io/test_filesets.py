"""The forms that PLINK filesets come in, and scoring one cohort with another's model."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from bed_reader import to_bed
from numpy.testing import assert_allclose, assert_array_equal

import snpsel
from snpsel import InputError
from snpsel.io.variants import canonical_chromosomes
from tests.support import chosen, column, imputed, write_fileset


@pytest.fixture
def copy(study, tmp_path):
    for suffix in ("bed", "bim", "fam"):
        shutil.copy(f"{study.prefix}.{suffix}", tmp_path / f"x.{suffix}")
    return tmp_path / "x"


def edit(path, change):
    """`change` takes a line's number and cells, and gives new cells."""
    rows = [change(k, line.split()) for k, line in enumerate(Path(path).read_text().splitlines())]
    Path(path).write_text("".join(" ".join(map(str, row)) + "\r\n" for row in rows))


def statistics(study, bfile, **more):
    return column(snpsel.scan(**study.options("QUANT", bfile=bfile, **more)).table, "STAT")


def test_five_column_bim_long_fam_and_negative_positions(study, copy):
    edit(f"{copy}.bim", lambda k, row: [*row[:2], -1 if k == 3 else f"{int(row[3]):.2e}", *row[4:]])
    edit(f"{copy}.fam", lambda k, row: [*row[:4], "MF"[k % 2], "NA", 3, 4])
    assert_array_equal(
        statistics(study, f"{copy}.bed"), np.delete(statistics(study, study.prefix), 3)
    )


def test_sample_major(study, copy):
    to_bed(f"{copy}_t.bed", np.ascontiguousarray(study.genotypes.T), num_threads=1)
    Path(f"{copy}.bed").write_bytes(b"\x6c\x1b\x00" + Path(f"{copy}_t.bed").read_bytes()[3:])
    assert (
        snpsel.select(**study.options(bfile=copy)).selected
        == snpsel.select(**study.options()).selected
    )


def test_several_filesets_are_aligned_by_id(study, tmp_path):
    order = np.random.default_rng(0).permutation(1501)
    first = write_fileset(tmp_path / "a", study.genotypes[:, :25])
    ids = {
        "fid": [f"f{i}" for i in order],
        "iid": [f"i{i}" for i in order],
        "sid": [f"v{j}" for j in range(25, 60)],
    }
    second = write_fileset(tmp_path / "b", study.genotypes[order, 25:], **ids)
    assert_array_equal(statistics(study, [first, second]), statistics(study, study.prefix))
    assert chosen(snpsel.select(**study.options(bfile=[first, second]))) == chosen(
        snpsel.select(**study.options())
    )
    edit(f"{second}.fam", lambda k, row: [row[0], row[1] if k else "stranger", *row[2:]])
    with pytest.raises(InputError, match=r"hold different samples.*stranger"):
        statistics(study, [first, second])


def test_chromosome_names_match_where_equal_and_are_written_back(study, copy):
    names = ["chr1", "01", "1", "23", "chrX", "scaffold_9", "0", "MT"]
    edit(f"{copy}.bim", lambda k, row: [names[k % 8], *row[1:]])
    for wanted, expected in (("1", names[:3]), ("X", names[3:5]), ("scaffold_9,0,26", names[5:])):
        assert (
            snpsel.scan(**study.options(bfile=copy, chr=wanted)).table["CHR"].unique().to_pylist()
            == expected
        )
    assert canonical_chromosomes(["23", "X"], [*map(str, range(1, 30)), "X"]) == ["23", "X"]


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bed", lambda data: data[:-1], "has 22,562 bytes, where 22,563 were expected"),
        ("bed", lambda data: b"abc" + data[3:], "starts with bytes 61 62 63, where 6c 1b 01"),
        ("bed", lambda data: b"\x6c\x1b\x10" + data[3:], "PLINK 2 .pgen.*give --pfile"),
        ("bim", lambda data: data.replace(b"\t3000\t", b"\tthree\t"), "line 3: 'three'"),
        ("bim", lambda data: data.replace(b"v4\t", b""), "line 5: 5 columns"),
        ("fam", lambda data: data.replace(b"f1 i1 ", b"f0 i0 "), "'f0 i0' twice"),
        ("fam", lambda data: b"a b 0 0 0 0\n" * 5_000_001, "limit of 5,000,000"),
    ],
)
def test_a_broken_fileset_is_refused(study, copy, suffix, change, message):
    path = Path(f"{copy}.{suffix}")
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=f"x.{suffix}.*{message}"):
        statistics(study, copy)


@pytest.mark.parametrize(
    ("name", "flag"), [("g.pgen", "--pfile"), ("g.vcf.gz", "--vcf"), ("g.bgen", "--bgen")]
)
def test_another_format_gets_its_flag_named(tmp_path, name, flag):
    (tmp_path / name).touch()
    for given in (name, "g"):
        with pytest.raises(InputError, match=f"Give it with {flag} "):
            snpsel.scan(bfile=tmp_path / given)


def scores(model, bfile, **more):
    result = snpsel.predict(bfile=bfile, model=model, **more)
    return column(result.scores, "SCORE"), result.record


@pytest.mark.parametrize("other_strand", [False, True])
@pytest.mark.parametrize("what_differs", ["IDs", "positions"])
def test_swapped_flipped_and_renamed_variants_give_the_same_scores(
    study, copy, tmp_path, other_strand, what_differs
):
    a1, a2 = np.array(["A"] * 60), np.where(np.arange(60) == 20, "T", "G")
    write_fileset(copy, study.genotypes, allele_1=a1, allele_2=a2)
    result = snpsel.select(**study.options(bfile=copy))
    assert "v20" in chosen(result)
    swap, order = np.arange(60) % 3 == 2, np.arange(60)[::-1]
    strand = np.vectorize(dict(zip("ACGT", "TGCA" if other_strand else "acgt", strict=True)).get)
    properties = {
        "allele_1": strand(np.where(swap, a2, a1))[order],
        "allele_2": strand(np.where(swap, a1, a2))[order],
        "chromosome": [f"chr{1 + j // 20}" for j in order],
        "bp_position": 1000 * (order + 1) + 7 * (what_differs == "positions"),
        "sid": ["." if what_differs == "IDs" else f"v{j}" for j in order],
    }
    other = write_fileset(
        tmp_path / "y", np.where(swap, 2 - study.genotypes, study.genotypes)[:, order], **properties
    )
    assert_allclose(
        scores(result.model, other, out=tmp_path / "o")[0],
        scores(result.model, copy)[0],
        atol=1e-12,
    )
    assert "(A/T or C/G), 1 in all: 'v20'" in (tmp_path / "o.log").read_text()


def test_variants_that_read_the_same_are_analysed_and_matched_by_row(study, copy):
    edit(f"{copy}.bim", lambda k, row: [0, ".", 0, 0, *row[4:]])
    same, named = (snpsel.select(**study.options(bfile=bfile)) for bfile in (copy, study.prefix))
    assert_allclose(scores(same.model, copy)[0], scores(named.model, study.prefix)[0], atol=1e-9)


def test_the_training_mean_stands_in_until_half_is_gone(study, tmp_path):
    result = snpsel.select(**study.options())
    (tmp_path / "gone").write_text(chosen(result)[0])
    found, record = scores(result.model, study.prefix, exclude=tmp_path / "gone")
    g = imputed(study.genotypes)[:, [int(name[1:]) for name in chosen(result)]]
    g[:, 0] = g[:, 0].mean()
    assert_allclose(found, g @ column(result.selected, "BETA"), atol=1e-12)
    assert record["model_variants"]["matched"] == len(chosen(result)) - 1
    with pytest.raises(InputError, match="has only 1 of the model's"):
        scores(result.model, study.prefix, extract=tmp_path / "gone")


def test_a_position_that_now_holds_another_variant_is_not_taken_silently(study, copy):
    model = snpsel.select(**study.options()).model
    edit(
        f"{copy}.bim", lambda k, row: [*row[:3], int(row[3]) + 1000, *(row[4:] if k != 1 else "TC")]
    )
    warnings = " ".join(scores(model, copy)[1]["warnings"])
    assert "the position and the ID point to different variants" in warnings
    assert "found by its ID, at another position" in warnings

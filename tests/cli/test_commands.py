"""The real command line: its files, its exit statuses and its messages."""

import gzip
import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import snpsel
from tests.support import EXAMPLE, ROOT, SNPSEL, cli, flags, read_tsv


def header(path):
    return " ".join(path.read_text().split("\n")[0].split("\t"))


def test_version_and_help_need_no_numerical_library():
    assert cli("--version").stdout == f"snpsel {snpsel.__version__}\n"
    code = "import sys, snpsel.cli; print({'numpy', 'numba', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert "--no-early-return" in cli("select", "--help").stdout


def test_select_and_predict_write_their_files(study, tmp_path):
    out = tmp_path / "new folder" / "o"
    done = cli("select", **study.options(out=out, holdout=0.1))
    assert "Selected" in done.stdout
    assert "1,501 of 1,501 samples" in done.stderr
    place = "CHR SNP BP A1 A2 A1_FREQ"
    expected = {
        "selected": f"{place} STEP BETA SE P NEG_LOG10_P BETA_COMBLR P_MARGINAL",
        "scan": f"{place} N BETA SE STAT P NEG_LOG10_P NOTE",
        "weights": "SNP A1 BETA",
        "path": "STEP RUN ACTION SNP P ACCURACY AUC",
        "trace": "RUN ITERATION GROUP REMAINING ALIVE EVENT SECONDS",
    }
    assert {name: header(out.with_suffix(f".{name}.tsv")) for name in expected} == expected
    record = json.loads(out.with_suffix(".run.json").read_text())
    assert sorted(record["outputs"]) == sorted(map(str, out.parent.iterdir()))
    assert (record["options"]["alpha"], record["seed"], record["ranks"]) == (5e-8, 1, 1)
    assert record["inputs"][0]["bytes"] == 3 + 60 * 376

    done = cli("predict", **study.options(out=out, model=f"{out}.model.json", quiet=True))
    assert done.stdout == done.stderr == ""
    assert header(out.with_suffix(".scores.tsv")) == "FID IID SCORE PREDICTION N_CALLED"
    assert "AUC" in out.with_suffix(".log").read_text()


def test_a_run_record_can_be_replayed_and_keeps_the_keys_of_format_1(study, tmp_path):
    first = snpsel.select(**study.options(seed=7, holdout=0.2, out=tmp_path / "o"))
    assert snpsel.select(**first.record["options"]).selected == first.selected
    stored = json.loads((ROOT / "tests/samples/v1.run.json").read_text())
    assert set(stored) <= set(first.record)
    assert set(stored["options"]) <= set(first.record["options"])


def test_scan_formats_and_top(study, tmp_path):
    for form in ("tsv", "tsv.gz", "parquet"):
        snpsel.scan(**study.options(out=tmp_path / "o", format=form, top=3))
    table = read_tsv(tmp_path / "o.scan.tsv")
    assert (
        gzip.decompress((tmp_path / "o.scan.tsv.gz").read_bytes())
        == (tmp_path / "o.scan.tsv").read_bytes()
    )
    assert pd.read_parquet(tmp_path / "o.scan.parquet")["P"].tolist() == pytest.approx(
        table["P"], rel=1e-5, abs=0
    )
    assert (tmp_path / "o.kept.txt").read_text().split() == list(table.nsmallest(3, "P")["SNP"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pheno_name": "BINRY"}, "Did you mean 'BINARY'"),
        ({"bfile": "absent"}, "absent.bed: no such file"),
        ({"alpha": 2}, "--alpha must be above 0 and below 1"),
        ({"combine": "both"}, "pooled, fisher"),
        ({"runs": "many"}, "--runs must be"),
        ({"out": "/dev/null/o"}, "Cannot write in /dev/null"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_earlier_results(study, tmp_path, change, message):
    (tmp_path / "o.selected.tsv").write_text("earlier")
    done = cli("select", **(study.options(out=tmp_path / "o", quiet=True) | change), status=2)
    assert len(done.stderr.splitlines()) == 1
    assert message in done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "o.selected.tsv": "earlier"
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scan --threads 2.0", "'2.0' is not a whole number"),
        ("scan --maf low", "'low' is not a number"),
        ("scan --bfil x", "--bfile"),
        ("scan --mixed yes", "No flag takes 'yes'"),
        ("scan --keep=a b", "Repeat the flag for each file"),
        ("predict --bfile x", "Missing option '--model'"),
        ("report", "Missing argument"),
        ("report -- -x", "no result under -x"),
        ("export", "gwas-ssf"),
    ],
)
def test_a_wrong_call_has_status_2(words, message):
    assert message in cli(*words.split(), status=2).stderr


def test_switches_lists_and_repeated_flags_reach_the_job(study, tmp_path):
    words = "--no-spa --maf 0.4 --maf=0.1 --chr 1 --chr 3 --missing-values --maf --1 --one"
    cli("scan", *words.split(), **study.options(out=tmp_path / "o"))
    record = json.loads((tmp_path / "o.run.json").read_text())
    expected = {"no_spa": True, "one": True, "mixed": False, "maf": 0.1, "chr": ["1", "3"]}
    expected |= {"missing_values": ["--maf"], "covar": f"{study.prefix}.covar", "keep": None}
    assert expected.items() <= record["options"].items()
    assert record["warnings"] == ["--maf was given twice. The last one won: 0.1."]


def test_the_api_neither_prints_nor_writes(study, tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(snpsel.select(**study.options()).selected)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_demo(tmp_path):
    done = cli("demo", cwd=tmp_path)
    assert "and 0 unrelated" in done.stdout
    assert "Warning" not in done.stderr
    assert "relative" not in done.stderr
    auc = read_tsv(tmp_path / "snpsel-demo" / "polygenic.accuracy.tsv")["WITH_SCORE"].iloc[-1]
    assert ["polygenic", "3000", f"{auc:.3g}"] in map(str.split, done.stdout.splitlines())
    found = set(read_tsv(tmp_path / "snpsel-demo" / "demo.selected.tsv")["SNP"])
    assert len(found & set(read_tsv(f"{EXAMPLE}.truth.tsv")["SNP"])) >= 3
    assert sum(path.stat().st_size for path in EXAMPLE.parent.glob("example.*")) < 2e6


def test_a_summary_that_nobody_reads_is_no_failure(study, tmp_path):
    line = shlex.join([*SNPSEL, "scan", *flags(study.options(out=tmp_path / "o"))])
    done = subprocess.run(["bash", "-o", "pipefail", "-c", f"{line} | true"], capture_output=True)
    assert done.returncode == 0
    assert b"Broken" not in done.stderr

"""Several runs under one --out, one after the other or at once."""

import json
import shutil

import pytest

import snpsel
from snpsel.io.formats.results import Results
from snpsel.jobs import export, report
from snpsel.jobs import scan as scan_job
from snpsel.journal import Journal
from snpsel.options.analysis import ScanOptions
from snpsel.options.results import ExportOptions, ReportOptions, ScoringFileOptions
from tests.support import MPIEXEC, cli, write_table


@pytest.fixture
def options(study, tmp_path):
    traits = study.traits | {"a/b": 1 - study.traits["BINARY"]}
    return study.options(pheno=write_table(tmp_path / "traits", **traits), out=tmp_path / "o")


def exported(prefix, **more):
    """Each file's trait and number of cases, by its name; and the warnings."""
    record = export.gwas_ssf(ExportOptions(prefix=str(prefix), **more), Journal())
    found = {}
    for path in prefix.parent.glob(f"{prefix.name}.*meta.yaml"):
        fields = dict(line.split(": ", 1) for line in path.read_text().splitlines())
        (trait,), (samples,) = (json.loads(fields[k]) for k in ("trait_description", "samples"))
        found[path.name.split(".gwas-ssf")[0]] = trait, samples.get("case_count")
    return found, " ".join(record["warnings"])


def test_each_scan_is_exported_as_its_own_trait(study, options, tmp_path):
    cases = study.traits["BINARY"].sum()
    snpsel.scan(**options | {"pheno_name": "QUANT"}, test="pearson")
    snpsel.scan(**options | {"pheno_name": "BINARY,a/b"})
    snpsel.screen(**options)
    for path in list(tmp_path.glob("o.*")):
        path.rename(tmp_path / f"new{path.name[1:]}")
    found, warnings = exported(tmp_path / "new")
    assert found == {
        "new": ("QUANT", None),
        "new.BINARY": ("BINARY", cases),
        "new.a_b": ("a/b", 1501 - cases),
    }
    assert "new.scan.tsv is of an earlier run (snpsel scan of 'QUANT'" in warnings
    assert "--test pearson" in warnings
    found, _ = exported(tmp_path / "new", trait_description="Gout")
    assert sorted(trait for trait, _ in found.values()) == ["Gout (BINARY)", "Gout (a/b)", "QUANT"]


def test_a_scan_that_no_record_lists_gets_no_other_runs_trait(options, tmp_path):
    """As release 0274b2c leaves a prefix."""
    snpsel.scan(**options | {"pheno_name": "QUANT"})
    (tmp_path / "o.run.json").unlink()
    snpsel.screen(**options)
    found, warnings = exported(tmp_path / "o")
    assert found == {"o": ("NR", None)}
    assert "--trait-description" in warnings


def test_a_file_that_two_prefixes_name_is_of_the_later_run(options, tmp_path):
    alone = options | {"out": tmp_path / "o.BINARY"}
    snpsel.scan(**alone)
    snpsel.scan(**options | {"pheno_name": "BINARY,QUANT"})
    results = Results(str(tmp_path / "o"), Journal())
    assert list(results.scan_paths()) == ["BINARY", "QUANT"]
    snpsel.scan(**alone)
    assert list(results.scan_paths()) == ["QUANT"]


def test_a_joined_scan_is_of_the_fit_and_not_of_the_scan_that_it_replaced(families, tmp_path):
    out, part = tmp_path / "o", tmp_path / "part"
    snpsel.scan(**families.options(tmp_path, {"FIRST": -families.background}, mixed=False), out=out)
    fit = families.options(tmp_path, {"QUANT": families.background})
    snpsel.scan(**fit, null_only=True, out=out)
    assert exported(out)[0]["o"][0] == "FIRST"
    job = fit | {"null": f"{out}.null.npz", "out": part}
    snpsel.scan(**job, chr_index=1)
    warnings = snpsel.scan(**job, chr_index=2).record["warnings"]
    assert any("replaces that of --chr-index 1" in each for each in warnings)
    shutil.copy(f"{part}.scan.tsv", f"{out}.scan.tsv")
    assert exported(out)[0]["o"][0] == "QUANT"


def test_results_of_earlier_runs_are_named_as_such(options, tmp_path):
    prefix = str(tmp_path / "o")
    snpsel.select(**options, alpha=1e-3)
    export.pgs_catalog(ScoringFileOptions(prefix=prefix), Journal())
    snpsel.scan(**options | {"pheno_name": "QUANT,a/b"})
    assert "o.pgs-catalog.* is of an earlier run" in (tmp_path / "o.log").read_text()
    report.run(ReportOptions(prefix=prefix), Journal())
    sections = (tmp_path / "o.report.html").read_text().split("<h2>")
    earlier = [each for each in sections if "from an earlier run" in each]
    assert [each.split("<")[0] for each in earlier] == ["Scan of BINARY", "Selected variants"]
    assert "P = 0.001" in earlier[0]
    assert sum("P = 5e-08" in each for each in sections) == 2
    record = export.pgs_catalog(ScoringFileOptions(prefix=prefix), Journal())
    assert "of BINARY, is of an earlier run" in record["warnings"][0]


def test_a_record_forgets_runs_whose_files_are_gone(options, tmp_path):
    snpsel.scan(**options, top=3)
    (earlier,) = snpsel.scan(**options).record["earlier_runs"]
    assert list(earlier["bytes"]) == ["kept.txt"]
    assert "Left from an earlier run" in (tmp_path / "o.log").read_text()
    assert "earlier_runs" not in snpsel.scan(**options, top=3).record
    (tmp_path / "o.run.json").write_text("[damaged")
    assert "earlier_runs" not in snpsel.scan(**options).record


def once(action):
    """A journal that acts in the middle of its job, at the first event."""
    waiting = [action]
    return Journal(lambda event: waiting and waiting.pop()())


def test_one_run_at_a_time_writes_under_a_prefix(options, tmp_path):
    def others():
        other = options | {"pheno_name": "QUANT"}
        with pytest.raises(snpsel.InputError, match=r"Another run .* \(snpsel scan, process \d+"):
            snpsel.select(**other)
        said = cli("scan", **other, launcher=[MPIEXEC, "-n", "2"], status=2).stderr
        assert said.startswith("Error: Another run")
        assert said.count("Error") == 1
        with pytest.raises(snpsel.InputError, match="Another run"):  # They have left the lock.
            snpsel.screen(**other)
        snpsel.scan(**other | {"out": tmp_path / "o.2"})
        export.gwas_ssf(ExportOptions(prefix=str(tmp_path / "o")), Journal())

    snpsel.scan(**options)
    scan_job.run(ScanOptions(**options), once(others))
    assert (tmp_path / "o.2.scan.tsv").exists()
    assert list(json.loads((tmp_path / "o.run.json").read_text())["scan"]) == ["BINARY"]
    assert not list(tmp_path.glob(".*"))


def test_an_export_that_a_run_overtakes_is_refused(options, tmp_path):
    snpsel.scan(**options)
    journal = once(lambda: snpsel.scan(**options | {"pheno_name": "QUANT"}))
    with pytest.raises(snpsel.InputError, match="Another run replaced results"):
        export.gwas_ssf(ExportOptions(prefix=str(tmp_path / "o")), journal)
    assert not list(tmp_path.glob("o.gwas-ssf*"))

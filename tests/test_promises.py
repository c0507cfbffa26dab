"""The two promises to users: a released interface keeps working, and stored files keep opening.

tests/samples/COMMIT.interface.json is what `interface` gave for that release. Like the stored
files beside it, it is never regenerated. A later release adds its own.
"""

import contextlib
import inspect
import json
import shutil

import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from typer.main import get_command

import snpsel
from snpsel.cli import app
from snpsel.io.formats.model import read_model
from tests.support import EXAMPLE, ROOT, chosen, cli, column, read_tsv

SAMPLES = ROOT / "tests" / "samples"
COHORT = {
    "bfile": EXAMPLE,
    "pheno": f"{EXAMPLE}.pheno",
    "pheno_name": "BINARY",
    "covar": f"{EXAMPLE}.covar",
}
OTHER_COMMANDS = [
    "export gwas-ssf select",
    "export pgs-catalog select",
    "report select",
    "simulate genotypes --samples 50 --variants 100 --out genotypes",
    "simulate phenotype --bfile genotypes --causal 2 --covariates 1 --out phenotype",
    "simulate network --features 12 --samples 50 --out network",
]


def flags(command, name="snpsel"):
    """By command: each flag, with its default and the words or kind of value that it takes."""
    found = {name: {p.opts[0]: [p.default, p.metavar] for p in command.params}}
    for word, below in getattr(command, "commands", {}).items():
        found |= flags(below, f"{name} {word}")
    return found


def aliases(command, name="snpsel"):
    """By command: every name that a flag goes by."""
    found = {name: sorted(word for p in command.params for word in p.opts)}
    for word, below in getattr(command, "commands", {}).items():
        found |= aliases(below, f"{name} {word}")
    return found


def header(path):
    """The columns of a text table, and nothing for any other file."""
    if path.suffix not in (".tsv", ".pheno", ".covar", ".txt", ".eigenvec"):
        return []
    lines = path.read_text().splitlines()
    return next((line.split("\t") for line in lines if "\t" in line), [])


def interface(folder):
    """All that a program can rely on, by running every command in an empty folder."""
    with contextlib.chdir(folder):
        results = {
            "scan": snpsel.scan(**COHORT, top=3, out="scan"),
            "screen": snpsel.screen(**COHORT, out="screen"),
            "select": snpsel.select(**COHORT, holdout=0.1, out="select"),
            "predict": snpsel.predict(**COHORT, model="select.model.json", out="predict"),
            "pca": snpsel.pca(bfile=EXAMPLE, pcs=2, out="pca"),
        }
        signatures = {name: inspect.signature(getattr(snpsel, name)) for name in results}
        results["scan --mixed"] = snpsel.scan(**COHORT, mixed=True, out="mixed-scan")
        results["select --mixed"] = snpsel.select(**COHORT, mixed=True, out="mixed-select")
        snpsel.scan(**COHORT, mixed=True, null_only=True, out="null")
        snpsel.select(**COHORT | {"pheno_name": "QUANT"}, holdout=0.1, out="linear")
        for line in OTHER_COMMANDS:
            assert not app([*line.split(), "--quiet"], standalone_mode=False)
    attributes = {
        f"{function}.{name}": getattr(result, name)
        for function, result in results.items()
        for name in dir(result)
        if not name.startswith("_")
    }
    found = {
        "exports": sorted(snpsel.__all__),
        "flags": flags(get_command(app)),
        "keywords": {
            function: {name: p.default for name, p in signature.parameters.items()}
            for function, signature in signatures.items()
        },
        "results": {
            name: value.column_names if isinstance(value, pa.Table) else []
            for name, value in attributes.items()
        },
        "records": {function: sorted(result.record) for function, result in results.items()},
        "aliases": aliases(get_command(app)),
        "files": {path.name: header(path) for path in sorted(folder.iterdir())},
    }
    return json.loads(json.dumps(found))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return interface(tmp_path_factory.mktemp("interface"))


@pytest.fixture(params=sorted(SAMPLES.glob("*.interface.json")), ids=lambda path: path.name)
def released(request):
    return json.loads(request.param.read_text())


def test_exported_names_and_the_run_records_keys_stay(released, today):
    assert set(released["exports"]) <= set(today["exports"])
    for function, keys in released["records"].items():
        assert set(keys) <= set(today["records"][function])


def test_flags_keep_their_defaults_and_choices(released, today):
    for command, options in released["flags"].items():
        for flag, (default, takes) in options.items():
            default_today, takes_today = today["flags"][command][flag]
            assert default_today == default, (command, flag)
            assert set(str(takes).split("|")) <= set(str(takes_today).split("|")), (command, flag)


def test_flags_keep_their_other_names(released, today):
    for command, names in released.get("aliases", {}).items():
        assert set(names) <= set(today["aliases"][command]), command


def test_keywords_keep_their_defaults(released, today):
    for function, keywords in released["keywords"].items():
        assert keywords.items() <= today["keywords"][function].items()


@pytest.mark.parametrize("kind", ["results", "files"])
def test_columns_are_only_added_at_the_end(released, today, kind):
    for name, columns in released[kind].items():
        assert today[kind][name][: len(columns)] == columns, name


@pytest.mark.parametrize("version", [1, 4, 5])
def test_a_model_gives_the_same_scores(version):
    expected = read_tsv(SAMPLES / f"v{version}.scores.tsv")
    found = snpsel.predict(**COHORT, model=SAMPLES / f"v{version}.model.json").scores
    for name in ("SCORE", "PREDICTION"):
        assert_allclose(column(found, name)[: len(expected)], expected[name], rtol=1e-8)


def test_a_model_without_components_is_written_as_format_1():
    stored = (SAMPLES / "v1.model.json").read_text()
    version = json.loads(stored)["snpsel_version"]
    written = read_model(SAMPLES / "v1.model.json").to_json()
    assert written == stored.replace(f'"{version}"', f'"{snpsel.__version__}"')


def test_a_model_of_format_2_gives_the_same_scores():
    expected = read_tsv(SAMPLES / "v2.scores.tsv")
    found = snpsel.predict(**COHORT, model=SAMPLES / "v2.model.json").scores
    for name in ("SCORE", "PREDICTION"):  # Components are summed in float32.
        assert_allclose(column(found, name)[: len(expected)], expected[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("sample", "more"),
    [("v1", {}), ("v1.pass", {"method": "pass", "particles": 4, "iterations": 12})],
)
def test_a_checkpoint_of_format_1_resumes(tmp_path, sample, more):
    shutil.copy(SAMPLES / f"{sample}.checkpoint.json", tmp_path / "o.checkpoint.json")
    options = COHORT | more | {"out": tmp_path / "o", "resume": True}
    resumed = snpsel.select(**options)
    afresh = snpsel.select(**options)
    assert resumed.record["checkpoint"]["resumed_after_iteration"] == 3
    assert afresh.record["checkpoint"]["resumed_after_iteration"] is None
    assert chosen(resumed) == chosen(afresh)


def test_a_mixed_model_of_format_1_gives_the_same_tests(tmp_path):
    first = EXAMPLE.with_suffix(".fam").read_text().splitlines()[:120]
    (tmp_path / "first").write_text("\n".join(" ".join(line.split()[:2]) for line in first))
    options = COHORT | {"pheno_name": "QUANT", "keep": tmp_path / "first", "chr": 1}
    result = snpsel.scan(**options, mixed=True, null=SAMPLES / "v1.null.npz")
    assert result.record["mixed"]["QUANT"]["h2"] == 0.397
    assert_allclose(column(result.table, "STAT")[:3], [0.38489, -0.93305, -0.47532], atol=1e-5)


def test_a_run_record_of_format_1_opens(study, tmp_path):
    snpsel.scan(**study.options(), out=tmp_path / "o")
    shutil.copy(SAMPLES / "v1.run.json", tmp_path / "o.run.json")
    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    for words in ("BINARY", "2,000 of 2,000 samples (1,000 cases)", "example.covar", "0.898"):
        assert words in page


def test_a_run_record_of_a_mixed_selection_opens(study, tmp_path):
    snpsel.select(**study.options(), out=tmp_path / "o")
    shutil.copy(SAMPLES / "0274b2c.run.json", tmp_path / "o.run.json")
    cli("report", tmp_path / "o")
    page = (tmp_path / "o.report.html").read_text()
    for words in ("BINARY", "200 of 2,000 samples", "mixed model", "explain 74% of the variance"):
        assert words in page


def test_a_checkpoint_of_polygenic_resumes(tmp_path):
    """It has QUANT's finished fit and BINARY's chains, for the first 120 samples and 60 SNPs."""
    first = EXAMPLE.with_suffix(".fam").read_text().splitlines()[:120]
    (tmp_path / "first").write_text("\n".join(" ".join(line.split()[:2]) for line in first))
    shutil.copy(SAMPLES / "v1.polygenic.checkpoint.json", tmp_path / "o.checkpoint.json")
    options = COHORT | {
        "pheno_name": "QUANT,BINARY",
        "keep": tmp_path / "first",
        "snps": "snp1-snp60",
    }
    resumed = snpsel.polygenic(**options, resume=True, out=tmp_path / "o")
    assert resumed.record["checkpoint"]["resumed_after_iteration"] > 260
    for trait, afresh in snpsel.polygenic(**options).tables.items():
        beta = column(afresh, "BETA")
        assert_allclose(column(resumed.tables[trait], "BETA"), beta, atol=0.1 * abs(beta).max())


@pytest.mark.parametrize(("family", "more"), [("cox", {"at_time": 8}), ("ordinal", {})])
def test_a_model_of_format_6_gives_the_same_chances(family, more):
    expected = read_tsv(SAMPLES / f"v6.{family}.scores.tsv")
    files = {"bfile": EXAMPLE, "covar": COHORT["covar"]}
    found = snpsel.predict(**files, **more, model=SAMPLES / f"v6.{family}.model.json").scores
    for name in expected.columns[2:]:
        assert_allclose(column(found, name)[: len(expected)], expected[name], rtol=1e-8)

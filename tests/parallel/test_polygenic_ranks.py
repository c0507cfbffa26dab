"""A chain is chaotic, so its result is the same on ranks, or resumed, only if every bit is."""

import json

import pytest

import snpsel
from tests.parallel.test_resume import start_and_await_checkpoint
from tests.support import cli, simulated


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("polygenic")
    options = simulated(folder / "x", 2100, 1300, causal=50, covariates=2)
    options |= {"covar": folder / "x.covar", "pheno_name": "QUANT,BINARY", "pcs": 2}
    snpsel.polygenic(**options, threads=2, out=folder / "o")
    return options, weights(folder / "o")


def weights(out):
    return [out.with_suffix(f".{name}.weights.tsv").read_text() for name in ("QUANT", "BINARY")]


@pytest.mark.parametrize("ranks", [1, 3])
def test_ranks_threads_and_memory_change_no_digit(mpich, whole, tmp_path, ranks):
    options, expected = whole
    mpich(ranks, "polygenic", **options, memory="450M", out=tmp_path / "o")
    assert weights(tmp_path / "o") == expected


def test_a_killed_run_resumes_on_other_ranks(mpich, whole, tmp_path):
    options, expected = whole
    out = tmp_path / "o"
    with start_and_await_checkpoint(options, out, command="polygenic") as process:
        while (
            "BINARY"
            not in json.loads(out.with_suffix(".checkpoint.json").read_text())["state"]["traits"]
        ):
            assert process.poll() is None
        process.kill()
    for command, changed, message in (
        ("polygenic", {"prior": "normal"}, "--prior mixture, not normal"),
        ("polygenic", {"maf": 0.2}, "other variants or genotypes"),
        ("polygenic", {"pheno_name": "QUANT"}, "other samples or trait (BINARY)"),
        ("select", {"pheno_name": "QUANT"}, "is of snpsel polygenic"),
    ):
        assert message in cli(command, **options | changed, resume=True, out=out, status=2).stderr
    assert "Resuming" in mpich(2, "polygenic", **options, resume=True, out=out).stderr
    assert weights(out) == expected
    assert not out.with_suffix(".checkpoint.json").exists()

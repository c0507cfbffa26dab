import shlex
import subprocess
import sys

import numpy as np
import pytest
from typer.main import get_command
from typer.testing import CliRunner

from snpsel.cli import app
from tests.support import cli, plink, read_tsv


def commands(command, words=()):
    yield words
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(below, (*words, word))


def helps():
    """Each command's, by its name."""
    return {
        " ".join(words): CliRunner().invoke(app, [*words, "--help"]).stdout
        for words in commands(get_command(app))
    }


def example_of(text):
    return shlex.split(text.split("\nExample:\n")[1].replace("\\\n", ""))


def test_no_list_of_flags_is_long():
    for name, text in helps().items():
        assert max(section.count("\n  --") for section in text.split("\n\n")) <= 13, name
    sections = cli("select", "--help").stdout.split("\n\n")
    for heading, flag in (("PaSS", "--gamma"), ("Ancestry", "--mixed"), ("Quality", "--mac")):
        (section,) = [each for each in sections if each.startswith(heading)]
        assert f"\n  {flag} " in section


def test_the_first_help_fits_one_screen():
    lines = cli("--help").stdout.splitlines()
    assert len(lines) < 24
    assert all(len(line) <= 80 and not line.endswith("...") for line in lines[1:])


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = {name: example_of(text) for name, text in helps().items()}
    for name in ("simulate genotypes", "simulate phenotype"):
        cli(*examples.pop(name)[1:])
    plink("plink2", "--bfile", "cohort", "--export", "vcf", "bgz", "--out", "cohort")
    traits = read_tsv("made_up.pheno").rename(columns={"QUANT": "LDL"})
    rng = np.random.default_rng(0)
    traits = traits.assign(AGE=rng.integers(30, 70, 2000), SEX=rng.choice(["F", "M"], 2000))
    traits.to_csv("traits.csv", index=False)
    for name, (program, *words) in examples.items():
        assert [program, *words[: len(name.split())]] == ["snpsel", *name.split()]
        cli(*words)
    assert read_tsv("scored.scores.tsv")["PREDICTION"].count() == 2000


@pytest.mark.parametrize("use", ["snpsel.cli.main()", "snpsel.scan"])
def test_windows_is_told_what_it_takes(use):
    """Windows lacks these modules, and nothing may need them before the message."""
    lacks = "sys.modules.update(dict.fromkeys(['resource', 'fcntl', 'pwd', 'termios']))"
    code = f"import sys; {lacks}; import snpsel.cli; sys.platform = 'win32'; {use}"
    done = subprocess.run([sys.executable, "-c", code, "demo"], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    assert done.returncode == 1
    assert "Linux, macOS or WSL" in lines[-1]
    assert len(lines) == 1 or use == "snpsel.scan"

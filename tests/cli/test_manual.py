"""The manual's commands run, and it names every flag."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from snpsel.cli import app
from tests.support import ROOT, needs_tool, read_tsv


def run_blocks(page, language, folder, program):
    """Blocks that call make are run by .ci/run itself."""
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    script = "\n".join(block for block in blocks if not block.startswith("make"))
    for name in ("example_data", "workflows"):
        (folder / name).symlink_to(ROOT / name)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:{ROOT}/.venv-tools/bin"
    done = subprocess.run(
        [*program, script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_readme(tmp_path):
    run_blocks("README.md", "sh", tmp_path, ["bash", "-ec"])
    assert (tmp_path / "results/first.report.html").exists()


@pytest.mark.parametrize("page", ["tutorial", "study"])
@pytest.mark.usefixtures("mouse")
def test_a_guide_prints_what_it_shows(tmp_path, page):
    """But for the last digits, which may vary with the CPU."""

    def parsed(line):
        decimal = r"-?\d+\.\d+(?:e-\d+)?"
        return re.sub(decimal, "", line).split(), list(map(float, re.findall(decimal, line)))

    done = run_blocks(f"docs/{page}.md", "sh", tmp_path, ["bash", "-ec"])
    printed = [parsed(line) for line in (done.stdout + done.stderr).splitlines()]
    blocks = re.findall(r"```text\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)
    assert blocks
    for line in "".join(blocks).splitlines():
        words, numbers = parsed(line)
        assert (words, pytest.approx(numbers, rel=0.1, abs=0)) in printed, line
    assert list(tmp_path.rglob("*.report.html"))


def test_api(tmp_path):
    assert (
        float(
            run_blocks("docs/api.md", "python", tmp_path, [sys.executable, "-c"]).stdout.split()[-1]
        )
        > 0.8
    )


def test_recipes(tmp_path):
    run_blocks("docs/recipes.md", "sh", tmp_path, ["bash", "-ec"])
    named = re.findall(r"`([a-z]+\.\w+\.(?:tsv|json))`", (ROOT / "docs/recipes.md").read_text())
    assert named
    assert set(named) <= {path.name for path in tmp_path.glob("results/*")}
    for name in ("biobank", "cases", "families", "published", "onset"):
        assert len(read_tsv(tmp_path / f"results/{name}.selected.tsv"))
    assert read_tsv(tmp_path / "results/risk.scores.tsv")["RISK"].between(0, 1).all()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.stem
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings}


def test_snakemake_example(tmp_path):
    needs_tool("tools", "snakemake")
    dry = ["bash", "-ec", 'snakemake() { command snakemake --dry-run "$@"; }; eval "$0"']
    done = run_blocks("docs/clusters.md", "sh", tmp_path, dry)
    assert "results/QUANT/select.report.html" in done.stdout + done.stderr


def test_every_flag_is_in_the_manual():
    def flags_of(command):
        own = {
            name for parameter in command.params for name in parameter.opts if name.startswith("--")
        }
        return own.union(*map(flags_of, getattr(command, "commands", {}).values()))

    documented = set(re.findall(r"--\w[\w-]*", (ROOT / "docs/commands.md").read_text()))
    assert flags_of(get_command(app)) ^ documented == {"--version", "--help"}

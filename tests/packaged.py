"""python packaged.py OTHER: the snpsel beside this Python gives the results of the program OTHER.

It needs nothing but what snpsel installs.
"""

import json
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pyarrow as pa
from numpy.testing import assert_allclose
from pyarrow import csv, parquet
from typer.main import get_command

from snpsel.cli import app

EXAMPLE = files("snpsel.example_data") / "example"
COHORT = "--bfile {example} --pheno {example}.pheno --covar {example}.covar --pheno-name"
LINES = {
    "pca": "pca --bfile {example} --pcs 1 --autosome",
    "scan": f"scan {COHORT} BINARY --no-spa --chr 1 --chr 3 --maf 0.05 --format parquet",
    "mixed": f"scan {COHORT} QUANT --mixed --rank-normal --keep few.txt",
    "select": f"select {COHORT} BINARY --holdout 0.1 --no-swap --no-early-stop",
    "predict": f"predict {COHORT} BINARY --model {{folder}}/select.model.json",
    "polygenic": f"polygenic {COHORT} QUANT --prior normal --keep few.txt",
    "dosages": "scan --vcf few.vcf --pheno {example}.pheno --pheno-name QUANT",
    "calls": "scan --vcf few.vcf --pheno {example}.pheno --pheno-name QUANT --hard-calls",
}
TABLES = (".tsv", ".parquet", ".eigenvec")
TOLERANCE = 1e-4  # Sums are in float32, which other versions of the libraries round otherwise.


def check_switches(command, name="snpsel"):
    """Each one, given alone, is the only one that is on. Returns their number."""
    if hasattr(command, "commands"):
        return sum(check_switches(below, word) for word, below in command.commands.items())
    switches = [each for each in command.params if each.default is False]
    required = [word for each in command.params if each.required for word in (each.opts[0], "x")]
    required = required if "".join(required).startswith("--") else required[:1]
    for switch in switches:
        for flag in switch.opts:
            values = command.make_context(name, [flag, *required]).params
            on = [each.name for each in switches if values[each.name]]
            assert on == [switch.name], f"{name} {flag} switches on {on or 'nothing'}"
    return len(switches)


def write_inputs():
    """A list of 300 samples, and a VCF of theirs whose dosages are not its calls."""
    people = [line.split()[:2] for line in Path(f"{EXAMPLE}.fam").read_text().splitlines()[:300]]
    Path("few.txt").write_text("".join(f"{fid} {iid}\n" for fid, iid in people))
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        "\t".join(header + [iid for _, iid in people]),
    ]
    cells = ["0/0:0.2", "0/1:0.9", "1/1:1.7", "0/0:0", "0/1:1.3"]
    for j in range(1, 11):
        row = [cells[i // j % len(cells)] for i in range(len(people))]
        lines.append("\t".join(["1", str(j), f"rs{j}", "A", "G", ".", ".", ".", "GT:DS", *row]))
    Path("few.vcf").write_text("\n".join(lines) + "\n")


def run(program, folder):
    for name, line in LINES.items():
        words = [word.format(example=EXAMPLE, folder=folder) for word in line.split()]
        subprocess.run([program, *words, "--quiet", "--out", folder / name], check=True)
        options = json.loads((folder / f"{name}.run.json").read_text())["options"]
        for flag in (word for word in words if word.startswith("--")):
            assert options[flag[2:].replace("-", "_")], f"{program} {line} lost {flag}"


def read(path):
    if path.suffix == ".parquet":
        return parquet.read_table(path)
    return csv.read_csv(path, parse_options=csv.ParseOptions(delimiter="\t"))


def compare(found, expected):
    """Returns the number of tables."""
    names = sorted(path.name for path in expected.iterdir())
    assert sorted(path.name for path in found.iterdir()) == names
    tables = [name for name in names if name.endswith(TABLES)]
    for name in tables:
        one, other = read(found / name), read(expected / name)
        assert one.column_names == other.column_names, name
        for key in set(one.column_names) - {"SECONDS"}:
            where = f"{key} of {name}"
            if pa.types.is_floating(other[key].type):
                assert_allclose(one[key], other[key], TOLERANCE, TOLERANCE, err_msg=where)
            else:
                assert one[key].to_pylist() == other[key].to_pylist(), where
    return len(tables)


if __name__ == "__main__":
    switches = check_switches(get_command(app))
    assert switches, "no switch was found"
    write_inputs()
    run(Path(sys.executable).with_name("snpsel"), Path("found"))
    run(sys.argv[1], Path("expected"))
    tables = compare(Path("found"), Path("expected"))
    print(f"{switches} switches work, and {tables} tables are those of {sys.argv[1]}.")

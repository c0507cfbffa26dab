"""Results that stand under a prefix, read back for a report or an export."""

import glob
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from snpsel.errors import InputError, some
from snpsel.io.formats.loadings import component_names
from snpsel.io.text.lines import open_text, reading
from snpsel.journal import Journal

PLOTTED_COMPONENTS = 6
TEXT = ("CHR", "SNP", "A1", "A2", "LEAD", "NOTE", "ROLE", "ACTION", "EVENT", "P", "P_MARGINAL")
WHOLE = ("BP", "N", "STEP", "RUN", "ITERATION", "GROUP", "REMAINING", "ALIVE", "RANK", "KEPT")
REAL = (
    "A1_FREQ",
    "BETA",
    "SE",
    "STAT",
    "NEG_LOG10_P",
    "NEG_LOG10_P_ALONE",
    "NEG_LOG10_P_GIVEN",
    "INFO",
    "OMEGA",
    "R2",
    "PROBABILITY",
    "ACCURACY",
    "AUC",
    *component_names(PLOTTED_COMPONENTS),
)
TYPES = (
    dict.fromkeys([*TEXT, "#FID", "IID"], pa.string())
    | dict.fromkeys(WHOLE, pa.int64())
    | dict.fromkeys(REAL, pa.float64())
)
NEEDED = {
    "scan": ("CHR", "SNP", "BP", "A1", "A2", "A1_FREQ", "N", "BETA", "SE", "P", "NEG_LOG10_P"),
    "selected": ("CHR", "SNP", "BP", "A1", "STEP", "BETA", "SE", "NEG_LOG10_P", "P_MARGINAL"),
    "proxies": ("LEAD", "SNP", "R2", "PROBABILITY"),
    "regions": (
        "LEAD",
        "STEP",
        "CHR",
        "BP",
        "R2",
        "ROLE",
        "NEG_LOG10_P_ALONE",
        "NEG_LOG10_P_GIVEN",
    ),
    "path": ("STEP",),
    "trace": ("RUN", "ITERATION", "REMAINING", "ALIVE", "EVENT"),
    "screen": ("CHR", "SNP", "BP", "OMEGA", "RANK", "KEPT"),
    "eigenvec": ("PC1",),
}
LATER_RUNS = (".report", ".gwas-ssf", ".pgs-catalog")  # Their records stand beside the analysis's.
SCAN_ENDINGS = (".scan.tsv", ".scan.tsv.gz", ".scan.parquet")


@dataclass(frozen=True)
class Results:
    prefix: str
    journal: Journal

    def table(self, kind: str, path: Path | None = None) -> pa.Table | None:
        """P-values stay text, as some are too small for a float."""
        path = path or Path(f"{self.prefix}.{kind}.tsv")
        if not path.exists():
            return None
        with reading(self.journal.read(path)):
            if path.suffix == ".parquet":
                table = pq.read_table(path)
            else:
                parsing = csv.ParseOptions(delimiter="\t", quote_char=False)
                converting = csv.ConvertOptions(column_types=TYPES, null_values=["NA"])
                table = csv.read_csv(path, parse_options=parsing, convert_options=converting)
        if absent := [name for name in NEEDED[kind] if name not in table.column_names]:
            raise InputError(
                f"{path} lacks column {some(absent)}. Give the file as snpsel wrote it."
            )
        return table

    def scan_paths(self) -> dict[str, Path]:
        """By the trait's part of the name, if it has one. Of several formats, the newest."""
        found = {}
        prefix = Path(self.prefix)
        stem = glob.escape(prefix.name)
        paths = [path for end in SCAN_ENDINGS for path in prefix.parent.glob(f"{stem}*{end}")]
        for path in sorted(paths, key=lambda path: path.stat().st_mtime):
            label = path.name[len(prefix.name) : path.name.rindex(".scan.")]
            if not label or (label[0] == "." and not Path(f"{prefix}{label}.run.json").exists()):
                found[label[1:]] = path
        return dict(sorted(found.items()))

    def record(self) -> dict[str, Any]:
        path = Path(f"{self.prefix}.run.json")
        if not path.exists():
            return {}
        with open_text(self.journal.read(path)) as file:
            text = file.read()
        try:
            return dict(json.loads(text))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{path} is damaged ({error}). Remove it, or run its command again."
            ) from None

    def absent(self, what: str, command: str) -> InputError:
        given = Path(self.prefix)
        logs = sorted((given if given.is_dir() else given.parent).glob("*.log"))
        runs = [path.with_suffix("") for path in logs if path.with_suffix(".run.json").exists()]
        others = [run.name for run in runs if run != given and run.suffix not in LATER_RUNS]
        return InputError(
            f"There is no {what} under {self.prefix}. Give the --out of a {command} run"
            + (f". In that folder there is {some(others)}." if others else ".")
        )

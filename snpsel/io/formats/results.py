"""Results that stand under a prefix, read back for a report or an export."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from snpsel.errors import InputError, some
from snpsel.io.formats.loadings import component_names
from snpsel.io.formats.runs import Record, Run, read_runs
from snpsel.io.text.lines import reading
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
    "CALL_RATE",
    "F",
    "OMEGA",
    "R2",
    "PROBABILITY",
    "ACCURACY",
    "AUC",
    "C_INDEX",
    "SPEARMAN",
    *component_names(PLOTTED_COMPONENTS),
)
TYPES = (
    dict.fromkeys([*TEXT, "#FID", "IID", "TRAIT", "GENE", "STRAND"], pa.string())
    | dict.fromkeys([*WHOLE, "START", "END", "SET_START", "SET_END"], pa.int64())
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
    "eigenvec": ("#FID", "IID", "PC1"),
    "loci": ("TRAIT", "CHR", "SNP", "BP", "A1", "SET_START", "SET_END", "GENE"),
    "genes": ("CHR", "START", "END", "STRAND", "GENE"),
    "samples": ("IID", "CALL_RATE", "F", "NOTE"),
}
LATER_RUNS = (".report", ".gwas-ssf", ".pgs-catalog")  # Their records stand beside the analysis's.
SCAN_ENDINGS = (".scan.tsv", ".scan.tsv.gz", ".scan.parquet")


@dataclass(frozen=True)
class Results:
    prefix: str
    journal: Journal

    def path(self, kind: str, label: str = "") -> Path:
        return Path(f"{self.prefix}.{label}{'.' * bool(label)}{kind}.tsv")

    def table(self, kind: str, path: Path | None = None, label: str = "") -> pa.Table | None:
        """P-values stay text, as some are too small for a float. `label` is as in `scan_paths`."""
        path = path or self.path(kind, label)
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
        for path in sorted(paths, key=lambda path: (self.is_latest(path), path.stat().st_mtime)):
            label = path.name[len(prefix.name) : path.name.rindex(".scan.")]
            if not label or (label[0] == "." and not self._is_of_longer_prefix(path, label)):
                found[label[1:]] = path
        return dict(sorted(found.items()))

    def model_paths(self) -> dict[str, Path]:
        """Those of the last run that wrote any, by the trait's part of the name, such as "LDL."."""
        for run in self.runs:
            if suffixes := [each for each in run.suffixes if f".{each}".endswith(".model.json")]:
                paths = {s.removesuffix("model.json"): Path(f"{self.prefix}.{s}") for s in suffixes}
                return {label: path for label, path in paths.items() if path.exists()}
        return {"": path} if (path := Path(f"{self.prefix}.model.json")).exists() else {}

    def _is_of_longer_prefix(self, path: Path, label: str) -> bool:
        """O.A.scan.tsv is of --out O.A, unless a scan of several traits under O has replaced it."""
        record = Path(f"{self.prefix}{label}.run.json")
        if not record.exists():
            return False
        is_listed = any(self._suffix(path) in run.suffixes for run in self.runs)
        return not is_listed or path.stat().st_mtime <= record.stat().st_mtime

    def _suffix(self, path: Path) -> str:
        return path.name.removeprefix(f"{Path(self.prefix).name}.")

    @cached_property
    def runs(self) -> list[Run]:
        """The last one first."""
        if (path := Path(f"{self.prefix}.run.json")).exists():
            self.journal.read(path)
        return read_runs(self.prefix)

    def record(self) -> Record:
        """Of the last run, which need not have written any given file."""
        return self.runs[0].record if self.runs else {}

    def run_of(self, path: Path) -> Run | None:
        """The one that wrote a file, if that is on record.

        A scan that was joined from chromosomes after --null-only counts as that run's.
        """
        if writers := [run for run in self.runs if self._suffix(path) in run.suffixes]:
            return writers[0]
        is_scan = path.name.endswith(SCAN_ENDINGS) and path.exists()
        if is_scan and self.runs and self.runs[0].options.get("null_only"):
            fitted = Path(f"{self.prefix}.run.json").stat().st_mtime
            return self.runs[0] if path.stat().st_mtime >= fitted else None
        return None

    def is_latest(self, path: Path) -> bool:
        """Whether the last run wrote it."""
        return bool(self.runs) and self.run_of(path) is self.runs[0]

    def trait_of(self, label: str, path: Path) -> str | None:
        """The trait of one of the `scan_paths`. A label is not always its name in full."""
        if run := self.run_of(path):
            scans = [suffix for suffix in run.suffixes if f".{suffix}".endswith(SCAN_ENDINGS)]
            for suffix, trait in zip(scans, run.record.get("scan", ()), strict=False):
                if suffix == self._suffix(path):
                    return str(trait)
            if not label and len(run.traits) == 1:
                return run.traits[0]
        return label or None

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """What is read within must not be partly of a run that ends in the meantime."""
        before = self.record()
        yield
        if Results(self.prefix, self.journal).record() != before:
            raise InputError(
                f"Another run replaced results under {self.prefix} while they were being read. "
                "Give this command again."
            )

    def absent(self, what: str, command: str) -> InputError:
        given = Path(self.prefix)
        logs = sorted((given if given.is_dir() else given.parent).glob("*.log"))
        runs = [path.with_suffix("") for path in logs if path.with_suffix(".run.json").exists()]
        others = [run.name for run in runs if run != given and run.suffix not in LATER_RUNS]
        return InputError(
            f"There is no {what} under {self.prefix}. Give the --out of a {command} run"
            + (f". In that folder there is {some(others)}." if others else ".")
        )

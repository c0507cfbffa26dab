"""Which run wrote which of the files under a prefix.

A run replaces the run record, but maybe not every result. So its record carries those of the
earlier runs whose files still stand.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snpsel.errors import InputError, some
from snpsel.io.text.lines import open_text

Record = dict[str, Any]
EARLIER = "earlier_runs"


@dataclass(frozen=True, eq=False)
class Run:
    record: Record
    suffixes: list[str]  # Of its files, such as scan.tsv, in the order in which it wrote them.

    @property
    def options(self) -> Record:
        return dict(self.record.get("options", {}))

    @property
    def traits(self) -> list[str]:
        return list(self.record.get("samples", ()))

    def __str__(self) -> str:
        of = f" of {some(self.traits)}" if self.traits else ""
        return f"snpsel {self.record.get('command')}{of}, finished {self.record.get('finished')}"


def read_runs(prefix: str, label: str = "") -> list[Run]:
    """The last one first. An earlier run's file that has since changed its size is nobody's."""
    path = Path(f"{prefix}.{label}run.json")
    if not path.exists():
        return []
    with open_text(path) as file:
        text = file.read()
    try:
        record = dict(json.loads(text))
        earlier = [
            Run(each["record"], [s for s, n in each["bytes"].items() if _size(prefix, s) == n])
            for each in record.pop(EARLIER, [])
        ]
        return [Run(record, _suffixes(record)), *earlier]
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove it, or run its command again."
        ) from None


def _suffixes(record: Record) -> list[str]:
    """Unlike the paths, they still hold when the files are moved or renamed together."""
    stem = Path(record.get("options", {}).get("out") or "").name
    return [Path(name).name.removeprefix(f"{stem}.") for name in record.get("outputs", [])]


def stored(run: Run, prefix: str) -> Record:
    """As an item of a later record's `earlier_runs`."""
    return {"record": run.record, "bytes": {each: _size(prefix, each) for each in run.suffixes}}


def _size(prefix: str, suffix: str) -> int | None:
    path = Path(f"{prefix}.{suffix}")
    return path.stat().st_size if path.is_file() else None

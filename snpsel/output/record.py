"""The log and the run record: what was run, on what, and with which outcome."""

import hashlib
import json
import math
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from snpsel.journal import Journal
from snpsel.options.analysis import PASS, PFBP, SAMPLE_SETS, SUMMARIES, SelectOptions
from snpsel.options.common import RunOptions, flag, headings
from snpsel.version import VERSION

FORMAT_VERSION = 1
PIECES = 256
PIECE_BYTES = 2**16


def fingerprint(path: Path) -> dict[str, Any]:
    """SHA-256 of a file of up to 16 MiB, or of 256 evenly spaced pieces of a larger one."""
    if not path.is_file():
        return {"path": str(path), "bytes": None, "fingerprint": None}
    size = path.stat().st_size
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for piece in range(min(PIECES, size // PIECE_BYTES + 1)):
            file.seek(max(piece * PIECE_BYTES, piece * (size - PIECE_BYTES) // (PIECES - 1)))
            digest.update(file.read(PIECE_BYTES))
    return {"path": str(path), "bytes": size, "fingerprint": digest.hexdigest()}


def _plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def run_record(
    command: str, options: RunOptions, journal: Journal, outputs: list[Path]
) -> dict[str, Any]:
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "version": VERSION,
            "command": command,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "options": {field.name: getattr(options, field.name) for field in fields(options)},
            "seed": options.seed,
            "inputs": [fingerprint(path) for path in journal.inputs],
            **journal.facts,
            "warnings": journal.warnings,
            "timings": {stage: round(seconds, 3) for stage, seconds in journal.seconds.items()},
            "outputs": outputs,
        }
    )


def record_text(record: dict[str, Any]) -> str:
    return json.dumps(record, indent=1) + "\n"


def options_in_effect(record: dict[str, Any]) -> dict[str, Any]:
    """Those that have a value, less switches that are off and the options of an unused search."""
    options = record["options"]
    unused: set[str] = set()
    if record.get("command") == "select":
        unused = {PFBP, SAMPLE_SETS} if options.get("method") == "pass" else {PASS}
        unused |= {SAMPLE_SETS} if options.get("mixed") else set()
        unused |= {SAMPLE_SETS} if options.get("sumstats") else {SUMMARIES}
    heading = headings(SelectOptions)
    return {
        name: value
        for name, value in options.items()
        if value is not None and value is not False and heading.get(name) not in unused
    }


def log_text(record: dict[str, Any], journal: Journal) -> str:
    lines = [f"snpsel {VERSION} {record['command']}, finished {record['finished']}"]
    lines.append("Options in effect:")
    for name, value in options_in_effect(record).items():
        lines.append(f"  {flag(name)} {json.dumps(value, ensure_ascii=False)}")
    lines.append("")
    for message in journal.messages:
        lines.append(("Warning: " if message.is_warning else "") + message.text)
    lines.append("")
    lines += [f"Wrote {path}" for path in record["outputs"]]
    return "\n".join(lines) + "\n"

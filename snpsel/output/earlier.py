"""What earlier runs have left under the prefix of a run that is ending."""

from dataclasses import replace

from snpsel.errors import InputError, some
from snpsel.io.formats.runs import EARLIER, Run, read_runs, stored
from snpsel.journal import Journal
from snpsel.options.common import RunOptions
from snpsel.output.files import Outputs

# A file that shows that a command has made something of the results, and that command.
MADE_OF_RESULTS = {
    "report.html": "report",
    "gwas-ssf.run.json": "export gwas-ssf",
    "pgs-catalog.run.json": "export pgs-catalog",
}


def note_earlier_runs(
    outputs: Outputs, command: str, options: RunOptions, label: str, journal: Journal
) -> None:
    """Keep the records of those whose files stay, and name files that could pass for new."""
    own = {f"{label}log", f"{label}run.json"}
    runs = _readable_runs(outputs.prefix, label)
    for run in runs:
        there = [each for each in run.suffixes if each not in own and outputs.path(each).is_file()]
        if not (staying := [each for each in there if not outputs.replaces(each)]):
            continue
        kept = stored(replace(run, suffixes=staying), outputs.prefix)
        journal.facts.setdefault(EARLIER, []).append(kept)
        if run.record.get("command") == command or staying != there:
            names = some(outputs.path(each).name for each in staying)
            journal.note(f"Left from an earlier run ({run}): {names}.")
    if runs:
        _warn_of_other_chromosome(runs[0], options, outputs, journal)
    for suffix, maker in () if label else MADE_OF_RESULTS.items():
        if outputs.path(suffix).exists():
            made = outputs.path(suffix.replace("run.json", "*"))
            journal.note(f"{made} is of an earlier run. Renew it with snpsel {maker}.")


def _readable_runs(prefix: str, label: str) -> list[Run]:
    """A damaged record is about to be replaced, and must not cost this run its results."""
    try:
        return read_runs(prefix, label)
    except (InputError, OSError):
        return []


def _warn_of_other_chromosome(
    last: Run, options: RunOptions, outputs: Outputs, journal: Journal
) -> None:
    before, now = last.options.get("chr_index"), getattr(options, "chr_index", None)
    if before and now and before != now and any(map(outputs.replaces, last.suffixes)):
        journal.warn(
            f"This scan replaces that of --chr-index {before} under {outputs.prefix}. Give each "
            "chromosome's job its own --out."
        )

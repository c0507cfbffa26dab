"""The checkpoint file, which is replaced whole after each iteration."""

import json
from pathlib import Path

from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.methods.checkpoints import Saved
from snpsel.options.common import flag
from snpsel.output.files import Outputs
from snpsel.parallel.comm import Communicator
from snpsel.version import VERSION

FORMAT_VERSION = 1
SUFFIX = "checkpoint.json"
NULL_SUFFIX = "checkpoint.null.npz"  # The mixed model that the search began with.
# The Snakefile looks for the first three words.
FOR_RESUME = "Leave out --resume to start afresh, or delete the checkpoint."
LATER_OPTIONS = {"mixed": False, "holdout_by": None}  # As they were, before they existed.
EARLIER_DEFAULTS = {"max_vars": 500}  # Now None, which leaves it to the data.


class CheckpointFile:
    """Rank 0 alone has `outputs`, and reads and writes the file."""

    def __init__(
        self,
        outputs: Outputs | None,
        options: Saved,
        resume: bool,
        comm: Communicator,
        journal: Journal,
        command: str = "select",
        label: str = "",
    ) -> None:
        """`label` is the trait's part of the file's name, if there are several."""
        self.suffix, self.null_suffix = label + SUFFIX, label + NULL_SUFFIX
        self.outputs = outputs
        self.journal = journal
        self.header = {
            "format_version": FORMAT_VERSION,
            "snpsel_version": VERSION,
            "command": command,
            "options": options,
        }
        path = outputs.path(self.suffix) if outputs else Path()
        text = path.read_bytes() if outputs and path.exists() else None
        self.path, text = comm.gather((path, text))[0]
        self.stored = self._parse(text, options) if resume and text is not None else None
        null = outputs.path(self.null_suffix) if outputs and self.stored else None
        self.null = comm.gather(null if null and null.exists() else None)[0]
        if text is not None and not resume:
            journal.warn(
                f"Starting afresh, over {self.path}. To go on from it, stop now and add --resume."
            )
        elif resume and text is None:
            journal.note("There is no checkpoint, so the run starts afresh.")

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}. {FOR_RESUME}")

    def _parse(self, text: bytes, options: Saved) -> Saved:
        try:
            stored = json.loads(text)
            if stored["format_version"] > FORMAT_VERSION:
                raise self.refusal(f"comes from the later snpsel {stored['snpsel_version']}")
            whole = all(isinstance(stored[part], dict) for part in ("options", "identity", "state"))
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            whole = False
        if not whole:
            raise self.refusal("is damaged")
        if (command := stored.get("command", "select")) != self.header["command"]:
            raise self.refusal(f"is of snpsel {command}")
        later = {name: value for name, value in LATER_OPTIONS.items() if name in options}
        for name, value in (later | stored["options"]).items():
            was_default = (name, value) in EARLIER_DEFAULTS.items() and options[name] is None
            if options.get(name) != value and not was_default:
                then, now = ("(default)" if v is None else v for v in (value, options.get(name)))
                raise self.refusal(f"was made with {flag(name)} {then}, not {now}")
        return dict(stored)

    def start(self, identity: Saved) -> Saved | None:
        self.header["identity"] = identity
        if self.stored is None:
            return None
        before = self.stored["identity"]
        changed = [
            name
            for name, digest in before["digests"].items()
            if identity["digests"].get(name) != digest
        ]
        changed += [
            name
            for name, (value, slack) in before["sums"].items()
            if name in identity["sums"] and abs(identity["sums"][name][0] - value) > slack
        ]
        if changed:
            raise self.refusal(f"was made from other {changed[0]}")
        iteration = self.stored["state"]["iteration"]
        self.journal.facts["checkpoint"] = {"resumed_after_iteration": iteration}
        self.journal.note(f"Resuming from {self.path}, after iteration {iteration}.")
        return dict(self.stored["state"])

    def save(self, state: Saved) -> None:
        if self.outputs:
            self.outputs.write(self.suffix, json.dumps(self.header | {"state": state}) + "\n")
            self.outputs.commit(self.suffix)
            self.journal.facts.setdefault("checkpoint", {"resumed_after_iteration": None})

    def remove(self) -> None:
        if self.outputs:
            for suffix in (self.suffix, self.null_suffix):
                self.outputs.path(suffix).unlink(missing_ok=True)

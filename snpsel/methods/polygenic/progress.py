"""What polygenic keeps in its checkpoint: each finished trait's fit, and the next one's chains."""

import base64
import io
import time
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np

from snpsel.methods.checkpoints import Checkpoints, Saved, identify
from snpsel.methods.mixture.chains import Chains
from snpsel.methods.mixture.posterior import Posterior
from snpsel.methods.polygenic.fit import Polygenic
from snpsel.methods.scan.scores import Scan

PATIENCE = 50  # Times as long as saving took, before the chains are saved again.


class Progress:
    def __init__(self, checkpoints: Checkpoints, scans: list[Scan]) -> None:
        self._checkpoints = checkpoints
        identities = {scanned.trait.name: identify(scanned) for scanned in scans}
        identity = {
            kind: {
                f"{what} ({name})": value
                for name, own in identities.items()
                for what, value in own[kind].items()
            }
            for kind in ("digests", "sums")
        }
        state = checkpoints.start(identity) or {"traits": {}}
        self._passes = state.get("iteration", 0)
        self._encoded: Saved = state["traits"]
        self._due = 0.0

    def of(self, trait: str) -> Polygenic | Posterior | None:
        if trait not in self._encoded:
            return None
        try:
            stored = np.load(io.BytesIO(base64.b64decode(self._encoded[trait])), allow_pickle=False)
            arrays = {name: a if a.ndim else a.item() for name, a in stored.items()}
            if "parameters" in arrays:
                return Polygenic(**arrays)
            chains = Chains(*(arrays.pop(field.name) for field in fields(Chains)))
            return Posterior(chains, **arrays)
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            raise self._checkpoints.refusal("is damaged") from None

    def save(self, trait: str, state: Polygenic | Posterior) -> None:
        """A finished fit is always kept for the next save, which is made only when it is due."""
        self._passes += isinstance(state, Posterior)
        is_due = (start := time.perf_counter()) >= self._due
        if is_due or isinstance(state, Polygenic):
            arrays: dict[str, Any] = dict(vars(state))
            arrays |= vars(arrays.pop("chains")) if "chains" in arrays else {}
            np.savez(buffer := io.BytesIO(), **arrays)
            self._encoded[trait] = base64.b64encode(buffer.getvalue()).decode()
        if is_due:
            self._checkpoints.save({"iteration": self._passes, "traits": self._encoded})
            self._due = start + PATIENCE * (time.perf_counter() - start)

"""What a method needs in order to be resumed, and how it knows that a checkpoint is its own."""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.scan.scores import Scan

if TYPE_CHECKING:
    from snpsel.methods.summaries.study import Study

Saved = dict[str, Any]  # Anything that JSON can hold.
# How far each sum may differ and still count as the same data.
COVARIATE_TOLERANCE = 1e-8
Z_TOLERANCE = 1e-4
GOLDEN_RATIO = 0.6180339887498949  # Its multiples, modulo 1, spread evenly and do not repeat.


class Checkpoints(Protocol):
    def start(self, identity: Saved) -> Saved | None:
        """The state to go on from, if any. One made from other data or options is refused."""

    def save(self, state: Saved) -> None: ...

    def refusal(self, reason: str) -> Exception:
        """The error for a checkpoint that cannot be used, such as one that "is damaged"."""


def identify(scan: Scan, solved: NDArray | None = None) -> Saved:
    """The data by their content, so that files may be moved or saved another way.

    What is exact is hashed. What rounding can change is summed, to be compared with a tolerance.
    Stored checkpoints hold these values, so the recipe must not change. `solved` is a mixed
    model's Py, (samples,).
    """
    trait = scan.trait
    columns = scan.columns
    counts = np.rint(columns.summary.mean * columns.summary.called) * columns.features.are_genotypes
    tested = ~np.isnan(scan.variance)
    mixed = {} if solved is None else {"relatedness": [_mixed(solved / solved.std()), Z_TOLERANCE]}
    return {
        "digests": {
            "samples or trait": _digest(trait.samples, trait.y),
            "variants or genotypes": _digest(columns.rows, columns.summary.called, counts, tested),
        },
        "sums": {
            "covariates": [_mixed(trait.covariates.matrix.ravel()), COVARIATE_TOLERANCE],
            "genotypes": [_mixed((scan.score / np.sqrt(scan.variance))[tested]), Z_TOLERANCE],
            **mixed,
        },
    }


def identify_summaries(study: Study, window: int) -> Saved:
    """As `identify`, for summary statistics. `window` is that of their LD."""
    columns = study.columns
    counts = np.rint(columns.summary.mean * columns.summary.called)
    return {
        "digests": {
            "rows or panel": _digest(columns.rows, columns.summary.called, counts, study.samples),
            "--condition or LD options": _digest(
                np.array([*study.conditioned, window, study.in_sample])
            ),
        },
        "sums": {
            "summary statistics": [_mixed(study.z), Z_TOLERANCE],
            "sample sizes": [_mixed(np.log(study.n)), Z_TOLERANCE],
        },
    }


def _digest(*arrays: NDArray) -> str:
    content = b"".join((array + 0.0).astype("<f8").tobytes() for array in arrays)  # -0 becomes 0.
    return hashlib.sha256(content).hexdigest()


def _mixed(values: NDArray) -> float:
    """A sum with a different weight for each place, so that it changes if values are reordered."""
    weights = np.arange(1, len(values) + 1) * GOLDEN_RATIO % 1 - 0.5
    return float(values @ weights / np.sqrt(max(len(values), 1)))

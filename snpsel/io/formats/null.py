"""OUT.null.npz: each trait's fitted mixed model, for --null. It holds arrays only, never code."""

import zipfile
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.text.lines import reading

FORMAT_VERSION = 4
SUFFIX = "null.npz"
RELATED = 0.03  # The least by which `unshared_ratio` departs from `ratio`, among relatives.
KEYS = {"is_duplicate": "is_copy", "ratio_error": "spread"}  # Where the file has another name.


@dataclass(frozen=True)
class StoredNull:
    """`methods.mixed.covariance` has the notation."""

    # What it was fitted to.
    trait: str
    family: str
    ids: NDArray  # (2, samples and duplicates): the FIDs and IIDs.
    is_duplicate: NDArray  # They were left out. Arrays below have the others only.
    y: NDArray  # (samples,), or (columns, samples)
    covariate_fit: NDArray  # (samples,): the residuals y - mu of the covariates' own model.
    markers: str  # A digest.
    marker_count: int
    witness_names: NDArray  # (witnesses,): a few markers, by position.
    witnesses: NDArray  # (witnesses, samples): their calls.
    # The fit.
    solver: str  # exact or iterative
    is_pearson: bool  # Whether it is a binary trait's of format 1: see `Weighting.of`.
    h2: float
    h2_se: float  # NaN if it is not known.
    lines: NDArray  # (samples,): each one's line. It is empty without a `line_share`.
    line_share: float  # Of h2: what replicates of a line share beyond the markers.
    chromosomes: NDArray  # The markers' canonical chromosome names.
    groups: NDArray  # (chromosomes,): the fold that leaves each one out.
    ancestry: NDArray  # (components, samples): further covariates of a binary trait.
    solved: NDArray  # (folds, samples): Py.
    directions: NDArray  # (directions, samples): Q.
    inverses: NDArray  # (folds, directions, directions): (QVQ')^-1.
    ratio: float  # g'Pg / g'g, for the part of a variant that lies outside the directions.
    ratio_error: float  # The standard deviation of the true g'Pg over its approximation.
    unshared_ratio: float  # As `ratio`, for a variant that relatives do not share.
    left_over: float  # See `methods.mixed.left_over`.
    left_over_error: float
    # With a mixture, `solved` has what `methods.mixed.mixture` puts in the place of Py.
    prior: str
    dispersions: NDArray  # (folds,): its sigma^2. It is empty with the normal prior.

    @property
    def has_relatives(self) -> bool:
        """Whether it matters to g'Pg how relatives share g. If that is not known, it may."""
        return not abs(self.unshared_ratio / self.ratio - 1) <= RELATED


def write_nulls(file: BinaryIO, nulls: list[StoredNull]) -> None:
    arrays = {
        f"{k}.{KEYS.get(name, name)}": value
        for k, null in enumerate(nulls)
        for name, value in vars(null).items()
    }
    np.savez(file, format_version=FORMAT_VERSION, traits=len(nulls), **arrays)


def read_nulls(path: Path) -> dict[str, StoredNull]:
    """By trait."""
    with reading(path), path.open("rb") as file:
        try:
            stored = np.load(file, allow_pickle=False)
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                nulls = [_from_arrays(stored, k, version) for k in range(int(stored["traits"]))]
                return {null.trait: null for null in nulls}
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(
                f"{path} is not a whole mixed model. Give the OUT.{SUFFIX} that --mixed wrote."
            ) from None
    raise InputError(
        f"{path} has format version {version}, and this snpsel reads up to {FORMAT_VERSION}. "
        "Upgrade snpsel."
    )


def _from_arrays(stored: Any, k: int, version: int) -> StoredNull:
    later = _lacking_in_format_1(stored, k) if version == 1 else {}
    later |= {"prior": "normal", "dispersions": np.empty(0)} if version <= 2 else {}
    later |= {"h2_se": np.nan} if version <= 3 else {}
    names = [field.name for field in fields(StoredNull) if field.name not in later]
    arrays = {name: stored[f"{k}.{KEYS.get(name, name)}"] for name in names}
    return StoredNull(**{name: a if a.ndim else a.item() for name, a in arrays.items()}, **later)


def _lacking_in_format_1(stored: Any, k: int) -> dict[str, Any]:
    """NaN is for what was not measured."""
    return {
        "witness_names": np.empty(0, str),
        "witnesses": np.empty((0, len(stored[f"{k}.y"])), np.int8),
        "solver": "iterative",
        "is_pearson": stored[f"{k}.family"].item() == "logistic",
        "lines": np.empty(0, int),
        "line_share": 0.0,
        "unshared_ratio": np.nan,
        "left_over": np.nan,
        "left_over_error": np.nan,
    }

"""How well predictions match a trait."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from snpsel.streams import Stream

MOST_BINS = 10
LEAST_BIN = 20  # Samples.
GROUPS, FEW_GROUPS = 100, 25  # Of the jackknife: as a rule, and in a `LARGE` cohort.
LARGE = 20_000
GAIN_COLUMNS = ("N", "COVARIATES_ONLY", "WITH_SCORE", "GAIN", "GAIN_LOW", "GAIN_HIGH")
WORDS = {"ACCURACY": "accuracy", "C_INDEX": "C-index", "SPEARMAN": "rank correlation"}

Gains = dict[str, dict[str, float]]  # By the metric, and then by `GAIN_COLUMNS`.


def auc(y: NDArray, prediction: NDArray) -> float:
    """The area under the ROC curve: the chance that a case outranks a control, a tie counting half.

    Both arrays are (samples,). NaN if there are no cases or no controls.
    """
    controls = np.sort(prediction[y == 0])
    cases = prediction[y == 1]
    if not len(controls) or not len(cases):
        return float("nan")
    below = np.searchsorted(controls, cases, "left") + np.searchsorted(controls, cases, "right")
    return float(below.mean() / (2 * len(controls)))


def measure(y: NDArray, prediction: NDArray, binary: bool) -> dict[str, float]:
    """Accuracy at a risk of 1/2 and AUC if binary; else R^2 = 1 - mean squared error / var(y)."""
    if binary:
        return {"ACCURACY": float(np.mean((prediction > 0.5) == y)), "AUC": auc(y, prediction)}
    variance = y.var()
    return {
        "R2": float(1 - np.mean((y - prediction) ** 2) / variance) if variance else float("nan")
    }


def of_score(y: NDArray, score: NDArray, binary: bool) -> dict[str, float]:
    """For a score with no scale or origin: AUC if binary, and else its squared correlation."""
    if binary:
        return {"AUC": auc(y, score)}
    if not y.var():
        return {"R2": float("nan")}
    return {"R2": float(np.corrcoef(y, score)[0, 1] ** 2) if score.var() else 0.0}


def rank_correlation(y: NDArray, prediction: NDArray) -> float:
    """Spearman's: that of their ranks, with ties sharing the mean rank."""
    ranks = []
    for values in (y, prediction):
        _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks.append((counts.cumsum() - counts / 2)[level])
    if not np.ptp(ranks[0]):
        return float("nan")
    return float(np.corrcoef(*ranks)[0, 1]) if np.ptp(ranks[1]) else 0.0


def calibration(y: NDArray, prediction: NDArray) -> dict[str, list[float]]:
    """In equal bins of the prediction: its mean, and the trait's with its standard error."""
    count = int(np.clip(len(y) // LEAST_BIN, 1, MOST_BINS))
    bins = np.array_split(np.argsort(prediction, kind="stable"), count)
    return {
        "predicted": [float(prediction[at].mean()) for at in bins],
        "observed": [float(y[at].mean()) for at in bins],
        "error": [float(y[at].std() / np.sqrt(max(len(at) - 1, 1))) for at in bins],
    }


def gains(
    judge: Callable[[NDArray, NDArray], dict[str, float]],
    y: NDArray,
    alone: NDArray,
    with_score: NDArray,
    families: NDArray | None = None,
) -> Gains:
    """What a score adds to the predictions of the covariates `alone`, with a 95% interval.

    That is by the jackknife. With d_k the gain without the k-th of G groups of samples, its
    variance is (G - 1) var(d), on G - 1 degrees of freedom. Samples that share a number in
    `families` are in one group.
    """
    members = np.arange(len(y)) if families is None else np.unique(families, return_inverse=True)[1]
    count = min(members.max() + 1, GROUPS if len(y) < LARGE else FEW_GROUPS)
    group = (Stream.JACKKNIFE.generator(0).permutation(members.max() + 1) % count)[members]
    before, after = judge(y, alone), judge(y, with_score)
    left = [
        [judge(y[kept], each[kept]) for each in (alone, with_score)]
        for kept in (group != k for k in range(count if count > 2 else 0))
    ]
    found = {}
    for name in (name for name in after if name != "ACCURACY"):
        spread = np.std([b[name] - a[name] for a, b in left]) if left else np.nan
        margin = float(special.stdtrit(count - 1, 0.975) * np.sqrt(count - 1) * spread)
        gain = after[name] - before[name]
        values = len(y), before[name], after[name], gain, gain - margin, gain + margin
        found[name] = dict(zip(GAIN_COLUMNS, values, strict=True))
    return found


def describe_gains(found: Gains) -> str:
    """Sentences. A figure that is not known is NaN here, and None in a run record."""
    sentences = []
    for name, given in found.items():
        _, alone, _, gain, low, high = np.array([given[key] for key in GAIN_COLUMNS], float)
        if not np.isnan(gain):
            interval = "" if np.isnan(low) else f" (95% interval {low:z.3f} to {high:z.3f})"
            sentences.append(
                f"The covariates alone give {WORDS.get(name, name)} {alone:z.3f}, and the variants "
                f"add {gain:z.3f}{interval}."
            )
    return " ".join(sentences)


def describe_metrics(metrics: dict[str, float]) -> str:
    return ", ".join(f"{WORDS.get(name, name)} {value:.4f}" for name, value in metrics.items())

"""How well predictions match a trait."""

import numpy as np
from numpy.typing import NDArray

MOST_BINS = 10
LEAST_BIN = 20  # Samples.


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
    return {
        "R2": float(np.corrcoef(y, score)[0, 1] ** 2) if y.var() * score.var() else float("nan")
    }


def rank_correlation(y: NDArray, prediction: NDArray) -> float:
    """Spearman's: that of their ranks, with ties sharing the mean rank."""
    ranks = []
    for values in (y, prediction):
        _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks.append((counts.cumsum() - counts / 2)[level])
    return float(np.corrcoef(*ranks)[0, 1]) if np.ptp(ranks, axis=1).all() else float("nan")


def calibration(y: NDArray, prediction: NDArray) -> dict[str, list[float]]:
    """In equal bins of the prediction: its mean, and the trait's with its standard error."""
    count = int(np.clip(len(y) // LEAST_BIN, 1, MOST_BINS))
    bins = np.array_split(np.argsort(prediction, kind="stable"), count)
    return {
        "predicted": [float(prediction[at].mean()) for at in bins],
        "observed": [float(y[at].mean()) for at in bins],
        "error": [float(y[at].std() / np.sqrt(max(len(at) - 1, 1))) for at in bins],
    }


def describe_metrics(metrics: dict[str, float]) -> str:
    words = {"ACCURACY": "accuracy", "C_INDEX": "C-index", "SPEARMAN": "rank correlation"}
    return ", ".join(f"{words.get(name, name)} {value:.4f}" for name, value in metrics.items())

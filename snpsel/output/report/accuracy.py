"""The report's section on how well a model predicts samples that it was not fitted to."""

from collections.abc import Iterator
from typing import Any

from snpsel.output.report import plots
from snpsel.output.report.markup import Html, picture, tag
from snpsel.stats.accuracy import describe_gains

CALIBRATION = (
    "The samples are in equal groups by their prediction, and each point is a group's mean, with a "
    "95% interval. Where the points follow the line, a prediction can be taken at its word."
)
SURVIVAL = (
    "The samples are in thirds by their score. Each Kaplan-Meier curve is the share of a third "
    "that is still without the event. The further apart they are, the more the score tells."
)


def accuracy_section(record: dict[str, Any]) -> Iterator[Html]:
    for trait, found in record.get("accuracy", {}).items():
        name, words, figure = _calibration(found["calibration"])
        yield tag("h2", f"Prediction of {trait} in the held-out samples")
        yield tag(
            "p", f"First what the variants add to the covariates. Then {name.lower()}. {words}"
        )
        if gains := describe_gains(found.get("gains", {})):
            yield tag("p", gains)
        yield picture(plots.accuracy(found["covariates"], found["model"]), "Held-out accuracy")
        yield figure
    if "calibration" in record:
        name, words, figure = _calibration(record["calibration"])
        yield from (tag("h2", name), tag("p", words), figure)


def _calibration(facts: dict[str, Any]) -> tuple[str, str, Html]:
    """Its name, the words that explain it, and its figure."""
    if "survival" in facts:
        return (
            "Survival by score",
            SURVIVAL,
            picture(plots.survival(**facts), "Kaplan-Meier curves"),
        )
    return "Calibration", CALIBRATION, picture(plots.calibration(**facts), "Calibration")

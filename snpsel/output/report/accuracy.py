"""The report's section on how well a model predicts samples that it was not fitted to."""

from collections.abc import Iterator
from typing import Any

from snpsel.output.report import plots
from snpsel.output.report.markup import Html, picture, tag

CALIBRATION = (
    "The samples are in equal groups by their prediction, and each point is a group's mean, with a "
    "95% interval. Where the points follow the line, a prediction can be taken at its word."
)


def accuracy_section(record: dict[str, Any]) -> Iterator[Html]:
    for trait, found in record.get("accuracy", {}).items():
        yield tag("h2", f"Prediction of {trait} in the held-out samples")
        yield tag(
            "p", f"First what the variants add to the covariates. Then calibration. {CALIBRATION}"
        )
        yield picture(plots.accuracy(found["covariates"], found["model"]), "Held-out accuracy")
        yield picture(plots.calibration(**found["calibration"]), "Calibration")
    if "calibration" in record:
        yield tag("h2", "Calibration")
        yield tag("p", CALIBRATION)
        yield picture(plots.calibration(**record["calibration"]), "Calibration")

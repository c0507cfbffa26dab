"""The Python API: the commands' options as keyword arguments. Nothing here prints or exits."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import ParamSpec, TypeVar, get_type_hints

from snpsel.io.formats.model import Model
from snpsel.jobs import pca as pca_job
from snpsel.jobs import polygenic as polygenic_job
from snpsel.jobs import predict as predict_job
from snpsel.jobs import scan as scan_job
from snpsel.jobs import screen as screen_job
from snpsel.jobs import select as select_job
from snpsel.journal import Journal
from snpsel.options.analysis import (
    PcaOptions,
    PolygenicOptions,
    PredictOptions,
    ScanOptions,
    ScreenOptions,
    SelectOptions,
)
from snpsel.options.common import File
from snpsel.options.keywords import checked

P = ParamSpec("P")
Options = TypeVar("Options")
Result = TypeVar("Result")


def _function(
    name: str, options: Callable[P, Options], job: Callable[[Options, Journal], Result], doc: str
) -> Callable[P, Result]:
    annotations = get_type_hints(options)
    if "model" in annotations:  # The options lie below the class, and cannot name it.
        annotations["model"] = File | Model
    if "mac" in annotations:
        annotations["mac"] = float  # A threshold, which released programs may give as 5.5.

    declared = fields(options)  # type: ignore[arg-type]
    known_as = {other: each.name for each in declared for other in each.metadata.get("also", ())}

    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        named = {known_as.get(name, name): value for name, value in kwargs.items()}
        return job(options(*args, **checked(named, annotations)), Journal())

    returns = inspect.signature(job).return_annotation
    call.__signature__ = inspect.signature(options).replace(return_annotation=returns)  # type: ignore[attr-defined]
    call.__name__ = call.__qualname__ = name
    call.__doc__ = (
        f"{doc}\n\nFiles are written only if `out` is given. Bad input raises `InputError`."
    )
    return call


pca = _function("pca", PcaOptions, pca_job.run, "Find principal components, or project onto them.")
scan = _function("scan", ScanOptions, scan_job.run, "Test every variant against a trait.")
screen = _function(
    "screen", ScreenOptions, screen_job.run, "Rank variants by dependence, and keep the best."
)
select = _function(
    "select", SelectOptions, select_job.run, "Select the variants that matter jointly."
)
polygenic = _function(
    "polygenic", PolygenicOptions, polygenic_job.run, "Fit a predictive model from all variants."
)
predict = _function(
    "predict",
    PredictOptions,
    predict_job.run,
    "Score a cohort. `model` is a model file, or the `model` of `select` or `polygenic`.",
)

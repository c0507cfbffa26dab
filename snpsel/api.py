"""The Python API: the commands' options as keyword arguments. Nothing here prints or exits."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import Field, fields
from typing import ParamSpec, TypeVar, get_type_hints

from snpsel.io.formats.model import Model
from snpsel.jobs import pca as pca_job
from snpsel.jobs import polygenic as polygenic_job
from snpsel.jobs import predict as predict_job
from snpsel.jobs import qc as qc_job
from snpsel.jobs import scan as scan_job
from snpsel.jobs import screen as screen_job
from snpsel.jobs import select as select_job
from snpsel.journal import Journal
from snpsel.options.analysis import (
    PcaOptions,
    PolygenicOptions,
    PredictOptions,
    QcOptions,
    ScanOptions,
    ScreenOptions,
    SelectOptions,
)
from snpsel.options.common import File
from snpsel.options.keywords import checked

P = ParamSpec("P")
Options = TypeVar("Options")
Result = TypeVar("Result")

GENERAL = """Tables are Arrow tables with the files' columns, and every result has the run `record`.
Files are written only if `out` is given. Bad input raises `InputError`."""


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
    arguments = "\n".join(map(_argument, declared))
    call.__doc__ = f"{inspect.cleandoc(doc)}\n\n{GENERAL}\n\nKeyword arguments:\n{arguments}"
    return call


def _argument(declared: Field) -> str:
    """Its entry in a docstring, from the help of its flag."""
    choices = declared.metadata.get("choices")
    text = declared.metadata["help"] + (f" One of {', '.join(choices)}." if choices else "")
    return textwrap.fill(
        f"{declared.name}: {text}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


qc = _function(
    "qc",
    QcOptions,
    qc_job.run,
    """Check the samples' calls, heterozygosity, sex, kinship and ancestry.

    Kinship is KING-robust (Manichaikul et al. 2010). The result has `samples`, a row for each;
    `kinship`, a row for each pair of relatives; and `remove`, those to leave out, with the reason.
    """,
)
pca = _function(
    "pca",
    PcaOptions,
    pca_job.run,
    """Find principal components, or project onto them.

    They are the leading eigenvectors of XX' / M, for M standardised variants X. The result has
    `eigenvec`, a row for each sample; `loadings`, a row for each variant; and `eigenval`, a list.
    """,
)
scan = _function(
    "scan",
    ScanOptions,
    scan_job.run,
    """Test every variant against a trait.

    With the residuals r and weights W of the covariates Z, a variant g has the score test
    z = g'r / sqrt(g'Wg - g'WZ (Z'WZ)^-1 Z'Wg) (Tsagris et al. 2020). The result has `tables`, a row
    for each variant, and `lambda_gc`, both by trait; `table`, the first trait's; and `loci`.
    """,
)
screen = _function(
    "screen",
    ScreenOptions,
    screen_job.run,
    """Rank variants by dependence, and keep the best.

    The measures are those of aggregated correlation screening (Li et al. 2020). The result has
    `table`, a row for each variant; and `kept`, their IDs, best first.
    """,
)
select = _function(
    "select",
    SelectOptions,
    select_job.run,
    """Select the variants that matter jointly, and fine-map each one's signal.

    Forward-backward selection with pruning (Tsamardinos et al. 2019) keeps the variants that pass
    `alpha` given all the others. The result has `selected` and `weights`, a row for each of those;
    `proxies`, a row for each member of their credible sets; `path`, a row for each step; `trace`;
    `scan`; and `model`, to give to `predict`. With `sumstats`, the genotypes are an LD panel, and
    `harmonised` has a row for each of the summary statistics'. With several traits those are the
    first's, and `traits` has each one's result. `loci` is of all traits.
    """,
)
polygenic = _function(
    "polygenic",
    PolygenicOptions,
    polygenic_job.run,
    """Fit a predictive model from all variants.

    In y = Zb + X beta + e, the weights are the posterior mean of beta under a normal prior or a
    mixture of normals. The result has `tables`, a weight for each variant, `models` and `h2`, by
    trait; and `table` and `model`, the first trait's.
    """,
)
predict = _function(
    "predict",
    PredictOptions,
    predict_job.run,
    """Score a cohort. `model` is a model file, or the `model` of `select` or `polygenic`.

    A sample's score is sum(weight * count of A1). The result has `scores`, a row for each sample;
    `variants`, a row for each of the model's; and `metrics` and `accuracy`, if the trait is given.
    """,
)

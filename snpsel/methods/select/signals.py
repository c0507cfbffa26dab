"""What follows every search, whatever its backend, and what a selection then has to show."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Generic, NamedTuple

import pyarrow as pa
from numpy.typing import NDArray

from snpsel.journal import Journal
from snpsel.methods.finemap.blocks import fine_map
from snpsel.methods.finemap.credible_sets import CredibleSet
from snpsel.methods.finemap.ld import Neighbourhoods
from snpsel.methods.finemap.regional import Region, strongest_regions
from snpsel.methods.models.protocol import ConditionalModel
from snpsel.methods.select.pfbp.state import Event
from snpsel.methods.steps import Model, Step, Terms
from snpsel.options.analysis import SelectOptions
from snpsel.words import counted

FAMILY_WISE_ERROR = 0.05  # For the Bonferroni level that a warning suggests.


class Found(NamedTuple, Generic[Model]):
    """A search's result."""

    model: Model
    path: list[Step]
    trace: list[Event]
    terms: Terms


@dataclass(frozen=True)
class Signals:
    """A variant is an index into `tested`. `beta` to `beta_comblr` are (selected,)."""

    tested: NDArray  # Each variant's row in the scan.
    selected: list[int]  # In order of entry.
    beta: NDArray  # Given the others, for each copy of A1.
    se: NDArray
    log_p: NDArray
    beta_comblr: NDArray
    path: list[Step]
    trace: list[Event]
    credible_sets: list[CredibleSet]
    regions: list[Region]
    metrics: list[dict[str, float]]  # Held out, with no variant and after each step; else [{}].


def fine_mapped(
    found: Found[Model], variants: pa.Table, z: NDArray, options: SelectOptions, journal: Journal
) -> tuple[Found[Model], Neighbourhoods, list[CredibleSet]]:
    """The result with better leads; their neighbours; and each one's credible set.

    `variants` describes the rows of the genotypes, and `z` is each tested one's in the scan.
    """
    model, path, trace, terms = found
    sizes = accumulate(1 if step.action == "add" else -1 for step in path)
    if max(sizes, default=-1) >= terms.max_vars and terms.max_vars < len(z):
        cap = counted(terms.max_vars, "variant")
        journal.warn(f"The selection reached the cap of {cap}. Raise --max-vars for more.")
    neighbourhoods = Neighbourhoods(model, variants, z)
    model, later, sets = fine_map(model, neighbourhoods, terms, options.swaps, journal)
    path = path + [step._replace(run=path[-1].run) for step in later]
    _warn_of_chance(len(z), terms.alpha, options, journal)
    return Found(model, path, trace, terms), neighbourhoods, sets


def regions_for_report(
    model: ConditionalModel,
    neighbourhoods: Neighbourhoods,
    joint_log_p: NDArray,
    options: SelectOptions,
    journal: Journal,
) -> list[Region]:
    """A report is made from files, so without those there are none."""
    if options.out is None:
        return []
    with journal.timed("regions"):
        return strongest_regions(model, neighbourhoods, joint_log_p)


def _warn_of_chance(tested: int, alpha: float, options: SelectOptions, journal: Journal) -> None:
    if (expected := tested * alpha) <= 1:
        return
    if options.method == "pass":
        rule = f"--criterion {options.criterion}"
        remedy = "--criterion ebic"
    else:
        rule = f"--alpha {alpha:g}"
        remedy = f"--alpha {FAMILY_WISE_ERROR / tested:.1g}"
    journal.warn(
        f"With {rule}, about {expected:,.0f} of the {tested:,} variants tested are expected to "
        f"pass by chance alone. To keep those out, give {remedy}."
    )

"""What the search and the fine-mapping may ask of a trait's model.

A *variant* is an index into the model's `columns`, and a *member* is one that is in the model.
Effects are for one standard deviation of a variant, and log p is the natural logarithm. A
chi-squared is on the model's own scale, on which `critical` gives the level for a p-value.

On MPI ranks, every rank makes the same calls in the same order, and gets the same answers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.columns import Columns
from snpsel.stats.subsets import Quadratic
from snpsel.stats.tails import chi2_critical, chi2_log_p

T = TypeVar("T")
Variants = Sequence[int] | NDArray


class Effort(IntEnum):
    """How closely the variance of a score is worked out. A backend may always do better."""

    QUICK = 0  # For every variant of the file.
    USUAL = 1  # For the Remaining variants.
    CLOSE = 2  # For those that may still pass.
    EXACT = 3  # For a few.


class ScoreTests(NamedTuple):
    """Of some candidates, each given the model. They rank and drop, but let no variant in.

    Arrays are (candidates,), with zeros for one that is collinear with the model.
    """

    chi2: NDArray  # An estimate of U^2 / V.
    unexplained: NDArray  # An estimate of the fraction of its variance that the model leaves.
    ceiling: NDArray  # The largest chi-squared that its exact test could give.


class EntryTests(NamedTuple):
    """The exact tests of some candidates, each given the model. Arrays are (candidates,)."""

    chi2: NDArray  # It orders them as `log_p` does, but cannot underflow.
    log_p: NDArray
    is_corrected: NDArray


class Neighbours(NamedTuple):
    """Variants, each with its regression on a lead over the samples that are called for both.

    Arrays are (neighbours,). The regression is of one standardised variant on the other.
    """

    variants: NDArray
    lead: NDArray
    r2: NDArray
    intercept: NDArray
    slope: NDArray

    def at(self, which: Any) -> "Neighbours":
        return Neighbours(*(array[which] for array in self))

    @classmethod
    def joined(cls, parts: list["Neighbours"]) -> "Neighbours":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Block(NamedTuple):
    """A block of loci: members that are fine-mapped together."""

    leads: list[int]
    near: list[int]  # Other members that lie near them.


class ConditionalModel(ABC):
    """A trait, given some variants. It never changes: `given` makes another."""

    variants: list[int]  # The members, in order of entry.
    columns: Columns  # All variants' genotypes, in which LD is measured,
    samples: NDArray  # on these of their samples.

    @abstractmethod
    def given(self, variants: Variants) -> Self:
        """The model of these variants instead. It is quickest if they differ little."""

    @abstractmethod
    def scores(self, candidates: NDArray, effort: Effort) -> ScoreTests:
        """The score tests of any number of `candidates`, (candidates,), in ascending order.

        For a candidate g, with r the model's score residuals and X its columns, U = g'r, and V is
        the variance of U: that of what X leaves of g.
        """

    @abstractmethod
    def quadratic(self, members: Variants, candidates: Variants) -> Quadratic:
        """The log-likelihood u'b - b'Gb / 2 in the effects b of a few hundred variants.

        They are `members` and then `candidates`, and the model's other variants are projected out.
        It proposes steps and decides none, so it may be approximate.
        """

    @abstractmethod
    def entry_tests(self, candidates: NDArray, alpha: float) -> EntryTests:
        """The exact test of adding each of a few dozen `candidates` alone.

        One that could not pass `alpha` need not be corrected.
        """

    @abstractmethod
    def step_tests(self, variants: Variants) -> NDArray:
        """(variants,): the log p of a step for each in turn, given the steps before it.

        A member leaves, and any other enters. The tests are not corrected, but an entry that is
        sure to need `corrected_tests` has -inf.
        """

    @abstractmethod
    def member_tests(self, members: Variants, alpha: float | None = None) -> NDArray:
        """(members,): the log p of each one's exact test given all the others, with corrections.

        One that is sure to pass `alpha` may get a rougher test.
        """

    @abstractmethod
    def gain(self, other: Self, on_called: bool = False) -> float:
        """The fall in deviance from this model to one that differs from it at one locus.

        With `on_called`, samples that lack a call of a variant in just one of them are left out.
        """

    @abstractmethod
    def swap_gains(self, neighbours: Neighbours) -> NDArray:
        """(neighbours,): the rise in log-likelihood if each takes the place of its lead.

        All other effects are fitted anew. One that is hopeless or collinear may have -inf.
        """

    # What follows has defaults, which suit a model that is cheap and needs no corrections.

    def locus(self, leads: Variants, neighbours: Neighbours) -> Quadratic:
        """As `quadratic`, but close enough to tell variants in tight LD apart."""
        return self.quadratic(leads, neighbours.variants)

    def corrected_tests(self, members: Variants) -> NDArray:
        """(members,): the log p of each whose usual test would mislead. NaN for the others."""
        return np.full(len(members), np.nan)

    def critical(self, alpha: float) -> float:
        """The chi-squared that a candidate needs for a p-value of `alpha`."""
        return chi2_critical(alpha)

    def residual_chi2(self, candidates: NDArray) -> NDArray:
        """(candidates,): U^2 over the variance that U would have without LD with the members."""
        found = self.scores(candidates, Effort.QUICK)
        return found.chi2 * found.unexplained

    def regional_tests(self, lead: int, near: list[int], window: NDArray) -> NDArray:
        """(window,): the log p of each variant given the members other than the `lead`, for a plot.

        Those include the ones `near` it. They and their duplicates get NaN.
        """
        others = self.given([variant for variant in self.variants if variant != lead])
        found = others.scores(window, Effort.EXACT)
        return np.where(found.unexplained > 0, chi2_log_p(found.chi2), np.nan)

    def keep(self, variants: Variants) -> dict[str, Any] | None:
        """Call it before asking of these variants. If that moves data, it says how much."""
        return None

    def in_blocks(self, blocks: list[Block], work: Callable[[Self, Block], T]) -> list[T]:
        """`work` for each block, on a model in which at least the block's variants are free.

        Distant members may be missing from its `variants`, and stay at their fitted effects. The
        blocks may be dealt to threads and ranks, so `work` must share nothing but that model.
        """
        return [work(self, block) for block in blocks]

"""Sample Sets, and a compact store of the variants in play with the samples in set order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.cohort import Cohort, Trait
from snpsel.genotypes.columns import Columns
from snpsel.genotypes.rounded import many_score_sums
from snpsel.genotypes.storage import Mapped
from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.design import SplitDesign, Turns
from snpsel.methods.holdout import shuffled
from snpsel.methods.models.protocol import Variants
from snpsel.methods.scan.scores import Scan
from snpsel.options.common import CohortOptions
from snpsel.parallel.grid import Grid
from snpsel.stats.design import Arrays
from snpsel.streams import Stream

SAMPLES_PER_PARAMETER = 10  # The paper's c.
MOST_SETS = 512  # Unless the user or the paper's rule asks for more.
SAMPLES_PER_BYTE = 4  # Of packed genotypes.


def size_by_rule(rule: str, trait: Trait, variants: int) -> int:
    """The samples in a Sample Set, by the STD or EPV rule (PFBP paper, section 5.1).

    That is c * parameters / sqrt(p (1 - p)) or c * parameters / min(p, 1 - p), with p the fraction
    of cases. A trait that is not binary counts as balanced.
    """
    p = float(trait.y.mean()) if trait.is_binary else 0.5
    balance = np.sqrt(p * (1 - p)) if rule == "std" else min(p, 1 - p)
    return int(np.ceil((variants + len(trait.covariates.matrix)) * SAMPLES_PER_PARAMETER / balance))


def sample_sets(trait: Trait, size: int, seed: int) -> list[NDArray]:
    """As many sets as can have `size` samples. All but the last fill whole bytes."""
    if (count := len(trait.y) // size) <= 1 or not trait.family.is_separable:
        return [np.arange(len(trait.y))]
    order = shuffled(trait, Stream.SAMPLE_SETS.generator(seed))
    even_cuts = np.arange(1, count) * len(order) // count
    cuts = even_cuts // SAMPLES_PER_BYTE * SAMPLES_PER_BYTE
    return [np.sort(members) for members in np.split(order, cuts)]


@dataclass(frozen=True)
class Problem:
    """What a selection works on. A variant is an index into `columns`."""

    cohort: Cohort
    options: CohortOptions
    scan: Scan  # Of the tested variants, given none.
    trait: Trait
    columns: Columns
    in_offset: int = 0  # The number of selected variants that the trait's offset stands for.

    @classmethod
    def of(cls, cohort: Cohort, options: CohortOptions, scan: Scan) -> "Problem":
        return cls(cohort, options, scan, scan.trait, scan.columns)

    def narrowed(self, trait: Trait, variants: NDArray) -> Cohort:
        """The cohort for a scan of just these variants against this trait."""
        columns = self.columns[variants]
        return replace(self.cohort, features=columns.features, traits=[trait], rows=columns.rows)

    @cached_property
    def _conditioned(self) -> Columns:
        rows = self.trait.covariates.conditioned_rows
        return Columns.of(self.columns.features, rows, self.trait.samples)

    @property
    def room(self) -> int:
        """The most variants that the samples can bear."""
        return len(self.trait.y) - len(self.trait.covariates.matrix) - 2

    def max_deviation(self, model: Variants) -> NDArray:
        """(columns,): the largest absolute value in each column of this model's design."""
        fixed = np.abs(self.trait.covariates.matrix).max(axis=1)
        return np.append(fixed, self.columns[model].max_deviation)

    def given(self, model: Variants) -> Columns:
        """The conditioned variants and then the model's: the last columns of its design."""
        return self._conditioned.joined(self.columns[model])


class Partition:
    """This rank's Sample Sets. Every rank stores the same variants, so the load is always even."""

    def __init__(
        self, problem: Problem, set_size: int | None = None, sets_at_once: int = 1
    ) -> None:
        """Without a `set_size` there is one set, which every rank holds."""
        self.problem = problem
        self.trait = problem.trait
        self.workers = problem.columns.features.workers
        self.sets = sample_sets(self.trait, set_size or len(self.trait.y), problem.options.seed)
        self.grid = Grid.of(self.workers.comm, min(len(self.sets), sets_at_once))
        own = self.grid.own_sets(range(len(self.sets)))
        ends = np.cumsum([len(self.sets[k]) for k in own]).tolist()
        self.ranges = {
            k: slice(end - len(self.sets[k]), end) for k, end in zip(own, ends, strict=True)
        }
        self.samples = np.concatenate([self.sets[k] for k in own])
        self._own = self.trait.among(self.samples)  # In set order.
        self.store([])

    def store(self, variants: Variants) -> None:
        """Repartition: copy these variants out of the file, in place of those stored so far."""
        self.stored = np.unique(np.asarray(variants, int))
        self.workers.comm.agree(self.stored)
        self._columns = self.problem.columns[:0]  # Free the old copy before the new one is made.
        self._columns = self.problem.columns[self.stored].take(self.trait.samples[self.samples])

    def workload(self) -> dict[str, Any]:
        """The genotypes in play on each rank: in its own range of the file, and in its store."""
        comm = self.workers.comm
        n = len(self.trait.y)
        own = comm.own_part(len(self.problem.columns))
        before = n * int(np.count_nonzero((self.stored >= own.start) & (self.stored < own.stop)))
        after = len(self.stored) * len(self.samples) // self.grid.columns
        befores, afters = zip(*comm.gather((before, after)), strict=True)
        return {
            "variants": len(self.stored),
            "genotypes_by_rank_before": list(befores),
            "genotypes_by_rank_after": list(afters),
            "spilled": isinstance(self._columns.features.storages[0], Mapped),
        }

    def stores(self, variants: Variants) -> bool:
        return bool(np.isin(variants, self.stored).all())

    def columns(self, variants: Variants) -> Columns:
        """These variants, which must be stored, on this rank's samples in set order."""
        places = np.searchsorted(self.stored, variants)
        assert np.array_equal(self.stored[places], variants)
        return self._columns[places]

    def design(self, model: Variants, candidates: Variants = ()) -> SplitDesign:
        """A design of stored variants, whose sums run over all ranks' samples."""
        turns = Turns(first=self.grid.column, step=self.grid.columns)
        own = SplitDesign.of(self._own, self.columns(model), self.columns(candidates), self.workers)
        return replace(own, n=len(self.trait.y), turns=turns)

    def score_sums(
        self,
        variants: NDArray,
        vectors: NDArray,
        reduce: Callable[[NDArray], NDArray],
        rough: slice = slice(0),
    ) -> NDArray:
        """`reduce` of g'Wg and then g'v, (variants, sums), for any number of variants.

        `vectors` are W and then each v, on this rank's samples. Stored variants are summed there.
        Others are read from the file, and ranks divide them. Many `rough` v are then rounded.
        """
        comm = self.workers.comm
        if self.stores(variants):
            comm.agree(variants)
            own = self.grid.own_features(len(variants))
            sums = np.zeros((len(variants), len(vectors)))
            columns = self.columns(variants[own])
            (sums[own],) = columns.score_sums(SampleVectors(vectors[0], vectors[1:]))
            return reduce(comm.sum((sums,))[0])
        columns = self.problem.columns[comm.own(variants)]
        whole = columns.features.spread(self.on_all_samples(vectors), self.trait.samples)
        on_all = SampleVectors(whole[0], whole[1:], rough=rough)
        parts = [reduce(sums) for _, sums in many_score_sums(columns, on_all)]
        return comm.join(np.concatenate([reduce(np.empty((0, len(vectors)))), *parts]))

    def local(self, design: SplitDesign, k: int) -> Arrays:
        """One of this rank's Sample Sets, decoded."""
        return Arrays(*design.chunk(self.ranges[k])[:4])

    def on_all_samples(self, values: NDArray) -> NDArray:
        """Join the ranks' `values`, (..., own samples), in the order of the trait's samples."""
        whole = np.empty((*values.shape[:-1], len(self.trait.y)), values.dtype)
        parts = self.workers.comm.gather(None if self.grid.column else values)
        for rank, part in enumerate(parts[: self.grid.rows]):
            own = self.grid.own_sets(range(len(self.sets)), rank)
            whole[..., np.concatenate([self.sets[k] for k in own])] = part
        return whole

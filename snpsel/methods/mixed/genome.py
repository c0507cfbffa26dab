"""The mixed model's markers, by chromosome, and what follows from them whatever the trait."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import Kinship, Weighting
from snpsel.methods.relatedness.components import PANEL, components
from snpsel.methods.relatedness.markers import FEWEST, choose_markers, for_mixed_model
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.parallel.workers import spans
from snpsel.stats.krylov import Eigenpairs
from snpsel.streams import Stream

MOST_GROUPS = 47  # With more chromosomes or scaffolds, several are left out together.
# A small cohort needs more random probes and directions, and can afford them.
SMALL_COHORT = 1e8  # Samples x markers.
SMALL_COHORT_PANELS = 4
COMPONENT_STEPS = 4
DECODED = 1024  # Markers at a time, where XX' is formed,
BAND = 256  # and samples.


def panels_for(samples: int, markers: int) -> int:
    """Of random probes."""
    return SMALL_COHORT_PANELS if samples * markers < SMALL_COHORT else 1


class Products(NamedTuple):
    """XX', (samples, samples), in single precision. Only the lower triangle is whole."""

    total: NDArray
    by_group: dict[int, NDArray]  # As many as there is room for. Each is kept until it is used.


@dataclass(frozen=True)
class Genome:
    """The markers on some samples. Traits with the same samples share it."""

    background: Background
    samples: NDArray  # As places in the background.
    seed: int
    journal: Journal

    @cached_property
    def markers(self) -> Columns:
        self._check_chromosomes(self.background.rows, fewest=1)
        markers = choose_markers(self.background, self.samples, for_mixed_model)
        self._check_chromosomes(markers.rows, FEWEST)
        return markers

    def _check_chromosomes(self, rows: NDArray, fewest: int) -> None:
        codes, names = self.background.chromosomes
        sizes = np.bincount(codes[rows], minlength=1)
        if len(rows) and (others := len(rows) - sizes.max()) < fewest:
            name = names[sizes.argmax()]
            if not name:
                found = "no chromosomes"
            elif others:
                found = f"too few usable variants ({others}) outside chromosome {name}"
            else:
                found = "variants of one chromosome only"
            raise InputError(
                f"{self.background.name} has {found}, and --mixed measures relatedness from the "
                "other chromosomes than the tested one. Give every chromosome's file, and choose "
                "with --chr; or give genome-wide variants with --grm-bfile, or an earlier fit with "
                "--null."
            )

    @cached_property
    def digest(self) -> str:
        """Of the markers' places and allele counts, whichever allele is A1."""
        called, mean, *_ = self.markers.summary
        places = self.background.genotypes.variants["BP"].take(self.markers.rows).to_numpy()
        minor = np.rint(np.minimum(mean, 2 - mean) * called)
        return hashlib.sha256(np.array([places, called, minor], "<i8").tobytes()).hexdigest()

    @cached_property
    def grouping(self) -> tuple[NDArray, NDArray, NDArray]:
        """The markers' chromosomes by name, the group of each, and the group of each marker."""
        codes, names = self.background.chromosomes
        present, of_marker = np.unique(codes[self.markers.rows], return_inverse=True)
        groups = np.arange(len(present)) % MOST_GROUPS
        return np.array(names)[present], groups, groups[of_marker]

    @cached_property
    def relationship(self) -> Relationship:
        return Relationship.of(self.markers, self.samples)

    @property
    def panels(self) -> int:
        return panels_for(len(self.samples), len(self.markers))

    @cached_property
    def components(self) -> Eigenpairs:
        count = min(self.panels * PANEL, len(self.samples) // 4)
        return components(
            self.relationship, max(count, 1), self.seed, self.journal, COMPONENT_STEPS
        )

    @cached_property
    def unevenness(self) -> NDArray:
        """For each component, the share of it that would have to move to be even over the genome.

        That of ancestry is near 0. One region's LD makes a component too, but it is gone as soon as
        that chromosome is left out.
        """
        relationship = self.relationship
        squares = relationship.products(self.components.vectors, relationship.digits) ** 2
        groups = self.grouping[2]
        shares = np.array([np.bincount(groups, each) / each.sum() for each in squares.T])
        return np.abs(shares - np.bincount(groups) / len(groups)).sum(axis=1) / 2

    def kinship(self, weighting: Weighting) -> Kinship:
        return Kinship(self.relationship, self.grouping[2], weighting, lines=np.empty(0, int))

    @cached_property
    def random_sums(self) -> NDArray:
        """(PANEL, samples): sums of the markers with random weights, whose covariance is K."""
        count = len(self.markers)
        weights = Stream.DUPLICATES.generator(self.seed).normal(size=(count, PANEL)) / np.sqrt(
            count
        )
        return self.relationship.combinations(weights)

    @property
    def matrix_bytes(self) -> int:
        return np.dtype(np.float32).itemsize * len(self.samples) ** 2

    @property
    def room(self) -> int:
        """The number of matrices of samples x samples that fit in a quarter of the free memory."""
        return max(self.markers.features.workers.memory // 4 // self.matrix_bytes, 1)

    @cached_property
    def products(self) -> Products:
        """Each rank forms all of it, so that its rounding does not depend on their number."""
        groups = range(self.grouping[2].max() + 1)
        found = Products(np.zeros((len(self.samples),) * 2, np.float32), {})
        for group, own in enumerate(self.markers.features.workers.stream(self._of_group, groups)):
            np.add(found.total, own, out=found.total)
            if group < self.room:
                found.by_group[group] = own
            self.journal.progress("Measuring relatedness", group + 1, len(groups))
        return found

    def products_without(self, group: int) -> NDArray:
        """A new matrix: XX' of the markers outside this group."""
        total, by_group = self.products
        own = by_group.pop(group) if group in by_group else self._of_group(group)
        return np.subtract(total, own, out=own)

    def _of_group(self, group: int) -> NDArray:
        n = len(self.samples)
        markers = self.markers[self.grouping[2] == group]
        total = np.zeros((n, n), np.float32)
        for span in spans(len(markers), DECODED):
            x = np.empty((span.stop - span.start, n), np.float32)
            markers[span].take(self.samples).decoder()(slice(0, n), x)
            for band in spans(n, BAND):
                total[band, : band.stop] += x[:, band].T @ x[:, : band.stop]
        return total

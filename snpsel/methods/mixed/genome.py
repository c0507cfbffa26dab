"""The mixed model's markers, by chromosome, and what follows from them whatever the trait."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.background import Background
from snpsel.errors import InputError
from snpsel.genotypes.columns import Columns
from snpsel.journal import Journal
from snpsel.methods.mixed.covariance import (
    Kinship,
    Solver,
    Weighting,
)
from snpsel.methods.relatedness.components import PANEL, components
from snpsel.methods.relatedness.markers import FEWEST, choose_markers, for_mixed_model
from snpsel.methods.relatedness.relationship import Relationship
from snpsel.stats.krylov import Eigenpairs

MOST_GROUPS = 47  # With more chromosomes or scaffolds, several are left out together.
# A small cohort needs more random probes and directions, and can afford them.
SMALL_COHORT = 1e8  # Samples x markers.
SMALL_COHORT_PANELS = 4
COMPONENT_STEPS = 4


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
        return SMALL_COHORT_PANELS if len(self.samples) * len(self.markers) < SMALL_COHORT else 1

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
        squares = self.relationship.products(self.components.vectors) ** 2  # (markers, components)
        groups = self.grouping[2]
        shares = np.array([np.bincount(groups, each) / each.sum() for each in squares.T])
        return np.abs(shares - np.bincount(groups) / len(groups)).sum(axis=1) / 2

    def solver(self, weighting: Weighting, h2: float) -> Solver:
        kinship = self.kinship(weighting)
        preconditioner = kinship.approximation(self.components.vectors, h2)
        return Solver(kinship, h2, preconditioner, self.journal)

    def kinship(self, weighting: Weighting) -> Kinship:
        return Kinship(self.relationship, self.grouping[2], weighting)

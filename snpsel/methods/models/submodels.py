"""The models that can be made of some stored variants, from one expansion in them all."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from snpsel.methods.missing import IN_LD
from snpsel.methods.models.partition import Partition
from snpsel.methods.models.protocol import Variants
from snpsel.parallel.workers import spans
from snpsel.stats.expansion import Expansion

MODELS_AT_ONCE = 128
LEAST_CORRELATION = 0.03  # Of two distant variants, for one to bear on the other.


@dataclass(frozen=True)
class Submodels:
    partition: Partition
    variants: list[int]  # The expansion's last columns.
    expansion: Expansion

    def only(self, selection: list[int]) -> "Submodels":
        places = self.expansion.places(self.variants, selection)
        return Submodels(self.partition, selection, self.expansion.only(places))

    def bearing_on(self, variants: Variants, among: Variants, nearest: int = 0) -> NDArray:
        """Mark, `among` some variants, the others that are evidently correlated with one of these.

        The `nearest` most correlated are marked in any case.
        """
        n = len(self.partition.trait.y)
        information = self.expansion.information
        first = len(information) - len(self.variants)
        own, others = (self.expansion.places(self.variants, v)[first:] for v in (variants, among))
        sd = np.sqrt(information.diagonal())
        r = np.abs(information[np.ix_(own, others)]) / np.outer(sd[own], sd[others])
        is_other = ~np.isin(among, variants)
        r = np.where(is_other, r.max(axis=0, initial=0), -1).round(6)
        bears = r > max(LEAST_CORRELATION, IN_LD / np.sqrt(n))
        bears[np.argsort(-r, kind="stable")[:nearest]] = True
        return bears & is_other

    def fits(self, selections: list[list[int]]) -> Iterator[tuple[float, NDArray]]:
        """The log-likelihood and parameters of each. It should differ little from the last."""
        for some in (selections[span] for span in spans(len(selections), MODELS_AT_ONCE)):
            part = self.only(sorted(set().union(*some)))
            places = [part.expansion.places(part.variants, selection) for selection in some]
            kept = np.zeros((len(some), len(part.expansion.at)), bool)
            for row, own in zip(kept, places, strict=True):
                row[own] = True
            found = part.expansion.fit_subsets(self.partition.design(part.variants), kept)
            for own, loglik, at in zip(places, *found, strict=True):
                yield loglik, at[own]

"""The panel's correlations between variants that lie near each other."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.sums import SampleVectors
from snpsel.methods.summaries.study import Study

SHRINKAGE = 1e-5  # Of every r, so that duplicates leave a matrix that can be inverted.


class PanelLd:
    """Each rank works these out for itself. `window` is in base pairs, each side of a variant.

    The mean in place of missing calls shrinks r by the root of the two call rates. That is undone,
    unless the study was of these very calls.
    """

    def __init__(self, study: Study, window: int) -> None:
        self.place = study.place
        self.window = window
        self._columns = columns = study.columns.alone()
        self._samples = study.samples
        self._is_sample = columns.features.mask(study.samples)
        self._scale = np.ones(len(columns)) if study.in_sample else 1 / np.sqrt(study.call_rate)
        p = study.alleles.frequency
        self.skew = (1 - 2 * p) / np.sqrt(2 * p * (1 - p))  # Of each variant's genotypes.
        ends = np.searchsorted(self.place, self.place + 4 * window, "right")
        row_bytes = 4 * int((ends - np.arange(len(ends))).max())
        affordable = columns.features.workers.memory // 4 // row_bytes
        self.row = lru_cache(max(affordable, 1))(self._row)

    def around(self, variant: int, windows: int = 1) -> slice:
        reach = self.place[variant] + windows * self.window * np.array([-1, 1]) + [0, 1]
        return slice(*np.searchsorted(self.place, reach).tolist())

    def _row(self, variant: int) -> tuple[int, NDArray]:
        """Its r with all variants within two windows, which is as far as two of a third one's
        neighbours can be apart; and the first of those.
        """
        columns = self._columns
        near = self.around(variant, 2)
        x = columns[[variant]].decoder()(slice(0, columns.features.n)) * self._is_sample
        products = columns[near].score_sums(SampleVectors(self._is_sample, x))[0, :, 1]
        r = self._bounded(products / len(self._samples) * self._scale[near] * self._scale[variant])
        r[variant - near.start] = 1
        return near.start, r.astype(np.float32)

    @staticmethod
    def _bounded(r: NDArray) -> NDArray:
        return np.clip(r, -1, 1) * (1 - SHRINKAGE)

    def between(self, few: Sequence[int] | NDArray, others: NDArray) -> NDArray:
        """(few, others): r, or 0 beyond two windows. It is quick if the same `few` come again."""
        found = np.empty((len(few), len(others)))
        for out, variant in zip(found, few, strict=True):
            first, r = self.row(int(variant))
            at = others - first
            out[:] = r.take(at, mode="clip") * ((at >= 0) & (at < len(r)))
        return found

    def rare_variance(self, few: NDArray, others: NDArray, r: NDArray) -> NDArray:
        """(few, others): the variance that each r has beyond that of normal variables.

        For alleles of like skewness s and s' that go together, Yule's formula adds
        s s' (r - 3r^2 / 2 + r^3 / 2) / n, which is at most s s' / 5n. The true r could be well
        under the panel's, so it does not fall again here.
        """
        n = len(self._samples)
        skews = np.outer(self.skew[few], self.skew[others])
        beyond_chance = np.clip(r * np.sign(skews) - 2 / np.sqrt(n), 0, 1 / 5)
        return np.abs(skews) * beyond_chance / n

    def among(self, variants: NDArray) -> NDArray:
        """(variants, variants): r among a few hundred, however far apart."""
        scale = self._scale[variants]
        r = self._bounded(
            self._columns[variants].correlations(self._samples) * np.outer(scale, scale)
        )
        np.fill_diagonal(r, 1)
        return r

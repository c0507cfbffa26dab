"""A storage that hands out another's rows with men counted once, and without women on Y."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.features import Features
from snpsel.genotypes.storage import Storage
from snpsel.kernels.calls import pack
from snpsel.kernels.dosages import NO_DOSAGE


@dataclass(frozen=True)
class Haploid:
    storage: Storage
    are_calls: bool  # `Packed` rows, or else `Dosages`.
    is_man: NDArray  # (samples,)
    halved: NDArray  # The rows at which men count 0 to 1,
    men_only: NDArray  # and those at which all others are missing.

    def __len__(self) -> int:
        return len(self.storage)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        data, at = self.storage.read(rows)
        halved = np.isin(rows, self.halved)
        men_only = np.isin(rows, self.men_only)
        if not halved.any():
            return data, at
        data = data[at]
        data[halved] = self._halve(data[halved])
        data[men_only] = self._blank(data[men_only])
        return data, np.arange(len(rows))

    def _halve(self, data: NDArray) -> NDArray:
        """A man's two copies (code 00) become one (10). His heterozygous call becomes missing."""
        if not self.are_calls:
            return np.where(self.is_man & (data != NO_DOSAGE), data // 2, data)
        men = pack(self.is_man) & ~data
        return (data | (men & ~(data >> 1)) << 1) ^ (men & data >> 1) * 3

    def _blank(self, data: NDArray) -> NDArray:
        if not self.are_calls:
            return np.where(self.is_man, data, NO_DOSAGE)
        others = pack(~self.is_man)
        return data & ~(others * 3) | others

    def release(self) -> None:
        self.storage.release()


def with_haploid_men(
    features: Features, is_man: NDArray, halved: NDArray, men_only: NDArray
) -> Features:
    """`halved` and `men_only` are rows of the source, the second among the first."""
    if not len(halved):
        return features
    starts = np.cumsum([0, *map(len, features.storages)])
    storages: list[Storage] = [
        Haploid(storage, features.kind.is_discrete, is_man, halved - start, men_only - start)
        for storage, start in zip(features.storages, starts, strict=False)
    ]
    return replace(features, storages=storages)

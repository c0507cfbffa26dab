"""A storage that hands out another's rows as carriers of A1, or as its homozygotes.

A dosage d counts min(d, 1) as dominant, and max(d - 1, 0) as recessive, as in PLINK 2.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from snpsel.genotypes.features import Features
from snpsel.genotypes.storage import Storage
from snpsel.kernels.dosages import NO_DOSAGE, ONE_COPY

LOW_BITS = np.uint8(0x55)


@dataclass(frozen=True)
class Recoded:
    storage: Storage
    are_calls: bool  # `Packed` rows, or else `Dosages`.
    is_dominant: bool

    def __len__(self) -> int:
        return len(self.storage)

    def read(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        data, at = self.storage.read(rows)
        data = data[at]
        if self.are_calls:  # The codes of two, one and no copies are 00, 10 and 11.
            if not self.is_dominant:
                data |= data >> 1 & LOW_BITS
            data |= (~data & LOW_BITS) << 1
        elif self.is_dominant:
            np.minimum(data, ONE_COPY, out=data, where=data != NO_DOSAGE)
        else:
            data = np.where(data == NO_DOSAGE, data, np.maximum(data, ONE_COPY) - ONE_COPY)
        return data, np.arange(len(rows))

    def release(self) -> None:
        self.storage.release()


def recoded(features: Features, coding: str) -> Features:
    """`coding` is dominant or recessive. Values are then from 0 to 1."""
    is_dominant = coding == "dominant"
    storages = [Recoded(each, features.kind.is_discrete, is_dominant) for each in features.storages]
    return replace(features, storages=[*storages], is_recoded=True)

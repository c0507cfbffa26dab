"""Who belongs to which population and sibship, and the family IDs that say so."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

POPULATION_IN_FID = r"^pop(?P<number>\d{1,9})_"


@dataclass(frozen=True)
class Pedigree:
    """Sibships are runs of `sibs` people, the last maybe fewer. Populations are runs of those."""

    people: int
    populations: int
    sibs: int

    @property
    def is_plain(self) -> bool:
        """Whether the people are unrelated and of one population."""
        return self.populations == self.sibs == 1

    def members(self, population: int) -> range:
        """Populations have the same number of sibships, to within one."""
        sibships = -(-self.people // self.sibs)
        first, last = (k * sibships // self.populations for k in (population, population + 1))
        return range(first * self.sibs, min(last * self.sibs, self.people))

    def family_ids(self) -> pa.Array:
        """Each person's FID: such as pop2_fam17, or fam17 if there is one population."""
        families = _numbered("fam", np.arange(self.people) // self.sibs)
        if self.populations == 1:
            return families
        sizes = [len(self.members(k)) for k in range(self.populations)]
        populations = _numbered("pop", np.arange(self.populations).repeat(sizes))
        return pc.binary_join_element_wise(populations, families, "_")


def _numbered(word: str, indices: NDArray) -> pa.Array:
    return pc.binary_join_element_wise(word, pa.array(indices + 1).cast(pa.string()), "")


def labelled_populations(fids: pa.Array) -> NDArray | None:
    """Each sample's population's number, if every FID has one and they are not all the same."""
    found = pc.extract_regex(fids, POPULATION_IN_FID)
    if found.null_count:
        return None
    numbers = pc.struct_field(found, "number").cast(pa.int64()).to_numpy()
    return numbers if np.ptp(numbers) else None

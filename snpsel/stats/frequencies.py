"""Whether two cohorts' frequencies of an allele differ.

They are compared as arcsin(sqrt(p)), whose standard error is 1 / sqrt(4 copies) whatever p is.
"""

import numpy as np
from numpy.typing import NDArray

FAR = 0.2  # On that scale: as from 0.5 to 0.3, or from 0.01 to 0.09.
EVIDENT = 5  # Standard errors.


def beyond_chance(gap: NDArray, chance: NDArray) -> NDArray:
    """Which gaps (variants,) sampling cannot explain. `chance` is 1 / copies, summed over both."""
    return gap > EVIDENT * np.sqrt(chance) / 2

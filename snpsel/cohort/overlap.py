"""How many of a cohort's samples a model was trained on, though the model holds no sample's ID.

A hash of a sample's ID and of its calls at a few of the model's variants gives it 512 signs. A
*sketch* is their sum over the samples (Alon, Matias and Szegedy 1996). Signs of different samples
are independent, so the mean product of two sketches estimates the number of samples in both. The
calls tell cohorts apart that number their samples alike.
"""

import hashlib
import zlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

SIGNS = 512
VARIANTS = 8
MOST_SAMPLES = 4000  # Of more, a share is taken that their IDs decide.
EVIDENT = 4.5  # Standard errors.


class Sketch(NamedTuple):
    step: int  # One in so many samples counts.
    sums: list[int]

    @classmethod
    def of(cls, iids: pa.Array, values: NDArray, step: int | None = None) -> "Sketch":
        """`values` are (`witnesses`, samples), with NaN for a missing call."""
        step = step or -(-len(iids) // MOST_SAMPLES)
        calls = np.nan_to_num(np.rint(values.T), nan=3).astype(np.uint8)
        digests = [
            hashlib.blake2b(name + b"\t" + calls[k].tobytes()).digest()
            for k, name in enumerate(iids.cast(pa.binary()).to_pylist())
            if not zlib.crc32(name) % step
        ]
        bits = np.unpackbits(np.frombuffer(b"".join(digests), np.uint8)).reshape(-1, SIGNS)
        return cls(step, (2 * bits.sum(axis=0, dtype=int) - len(bits)).tolist())

    def shared(self, iids: pa.Array, values: NDArray) -> float:
        """The share of these samples that are in the sketch, or 0 if that is not evident.

        What would match by ID and chance alone is found with each sample's calls moved to the next.
        """
        own, moved = (
            np.array(Sketch.of(iids, each, self.step).sums)
            for each in (values, np.roll(values, 1, 1))
        )
        products = np.array(self.sums) * (own - moved)
        if products.mean() <= EVIDENT * products.std() / np.sqrt(SIGNS):
            return 0.0
        return float(min(products.mean() / np.mean(own * (own - moved)), 1))


def witnesses(variants: pa.Table, haploid: list[int]) -> NDArray:
    """The places of those of a model's variants whose calls a sketch takes: the commonest."""
    balance = np.abs(variants["MEAN"].to_numpy() - 1).round(6)
    order = np.argsort(balance, kind="stable")
    return order[~np.isin(order, haploid)][:VARIANTS]

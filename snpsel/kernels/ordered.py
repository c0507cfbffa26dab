"""Sums over pairs and triples of samples, from one pass along the sorted trait.

Samples come in segments, each in ascending order of y. For each feature x and segment:

KENDALL  concordant less discordant pairs.
SIRS     over k, (sum of x_i with y_i < y_k)^2; and over k, the sum of those x_i^2.
DCOR     with a_ij = |y_i - y_j| and b_ij = |x_i - x_j|, whose row sums are a_i and b_i:
         the sums of a_ij b_ij, a_i b_i, b_i, b_i^2 and b_ij^2.

Both Kendall's sum and that of a_ij b_ij need `earlier`: for each sample i, the sum of
sign(x_i - x_j), or of b_ij, over the samples j before it. For a genotype's four values that takes
four running totals, and for any other feature a Fenwick tree. As y ascends,
sum a_ij b_ij = 2 sum y_i (2 earlier_i - b_i).

`y` and `a` are (samples,), and segment k is edges[k] : edges[k + 1].
"""

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels.jit import helper, kernel

KENDALL, SIRS, DCOR = range(3)
SUMS = 5  # As many as DCOR has. The other measures use the first one or two.


@helper
def _finish(
    measure: int, x: NDArray, y: NDArray, a: NDArray, earlier: NDArray, b: NDArray, out: NDArray
) -> None:
    """Set `out`, (SUMS,), to one feature's sums in one segment, in the order listed above."""
    s0 = s1 = s2 = s3 = total = squares = 0.0
    if measure == KENDALL:
        for i in range(len(x)):
            s0 += earlier[i]
    elif measure == SIRS:
        below = below_squares = 0.0
        for i in range(len(x)):
            if i and y[i] != y[i - 1]:
                below = total
                below_squares = squares
            s0 = s0 + below * below
            s1 = s1 + below_squares
            total = total + x[i]
            squares = squares + x[i] * x[i]
    else:
        for i in range(len(x)):
            s0 = s0 + 2 * y[i] * (2 * earlier[i] - b[i])
            s1 = s1 + a[i] * b[i]
            s2 = s2 + b[i]
            s3 = s3 + b[i] * b[i]
            total = total + x[i]
            squares = squares + x[i] * x[i]
    out[0] = s0
    out[1] = s1
    out[2] = s2
    out[3] = s3
    out[4] = 2 * (len(x) * squares - total * total)


@helper
def _earlier_of_calls(
    measure: int,
    codes: NDArray,
    y: NDArray,
    apart: NDArray,
    earlier: NDArray,
    b: NDArray,
    totals: NDArray,
) -> None:
    """Fill `earlier`, and for DCOR `b`, for one genotype in one segment, in O(samples).

    apart[c, d] is the sign, or the distance, of code d's value from code c's. `totals` is scratch.
    """
    t0 = t1 = t2 = t3 = 0.0
    for i in range(len(codes)):
        if measure == DCOR or i == 0 or y[i] != y[i - 1]:  # Ties in y are no pair of Kendall's.
            totals[0], totals[1], totals[2], totals[3] = t0, t1, t2, t3
        c = codes[i]
        earlier[i] = totals[c]
        t0, t1, t2, t3 = t0 + apart[c, 0], t1 + apart[c, 1], t2 + apart[c, 2], t3 + apart[c, 3]
    totals[0], totals[1], totals[2], totals[3] = t0, t1, t2, t3
    if measure == DCOR:
        for i in range(len(codes)):
            b[i] = totals[codes[i]]


@kernel
def packed_sums(
    packed: NDArray,
    rows: NDArray,
    values: NDArray,
    edges: NDArray,
    y: NDArray,
    a: NDArray,
    measure: int,
    out: NDArray,
) -> None:
    """Fill `out`, (variants, segments, SUMS), for the genotypes x = values[j, code]."""
    codes = np.empty(len(y), np.uint8)
    x = np.empty(len(y))
    earlier = np.empty(len(y))
    b = np.empty(len(y))
    apart = np.empty((4, 4))
    totals = np.empty(4)
    for j in range(len(rows)):
        row = packed[rows[j]]
        value = values[j]
        for i in range(len(y)):
            codes[i] = (row[np.uint64(i) >> np.uint64(2)] >> (2 * (i & 3))) & 3
            x[i] = value[codes[i]]
        for c in range(4):
            for d in range(4):
                gap = value[d] - value[c]
                apart[c, d] = abs(gap) if measure == DCOR else np.sign(gap)
        for k in range(len(edges) - 1):
            s = slice(edges[k], edges[k + 1])
            if measure != SIRS:
                _earlier_of_calls(measure, codes[s], y[s], apart, earlier[s], b[s], totals)
            _finish(measure, x[s], y[s], a[s], earlier[s], b[s], out[j, k])


@helper
def _below(tree: NDArray, rank: int) -> float:
    """The total that a Fenwick tree holds at ranks below `rank`."""
    total = 0.0
    while rank:
        total += tree[rank - 1]
        rank &= rank - 1
    return total


@helper
def _insert(tree: NDArray, rank: int, value: float) -> None:
    while rank < len(tree):
        tree[rank] += value
        rank |= rank + 1


@helper
def _earlier_of_numbers(
    measure: int,
    x: NDArray,
    order: NDArray,
    y: NDArray,
    earlier: NDArray,
    b: NDArray,
    rank: NDArray,
    trees: NDArray,
) -> None:
    """Fill `earlier` and `b` for one feature in one segment, in O(samples log samples).

    `order` sorts x. `rank` and `trees` are scratch: x's ranks, and Fenwick trees of the count and
    the sum of the earlier x at each rank.
    """
    n = len(x)
    total = 0.0
    running = 0.0
    distinct = 0
    counts = trees[0, :n]
    sums = trees[1, :n]
    for i in range(n):
        total = total + x[i]
        counts[i] = 0
        sums[i] = 0
    for place in range(n):
        i = order[place]
        distinct += place > 0 and x[i] != x[order[place - 1]]
        rank[i] = distinct
        b[i] = (2 * place - n) * x[i] + total - 2 * running
        running += x[i]
    inserted = 0
    running = 0.0
    for i in range(n):
        while inserted < i and (measure == DCOR or y[inserted] != y[i]):
            _insert(counts, rank[inserted], 1.0)
            if measure == DCOR:
                _insert(sums, rank[inserted], x[inserted])
            running = running + x[inserted]
            inserted = inserted + 1
        smaller = _below(counts, rank[i])
        if measure == DCOR:
            earlier[i] = (2 * smaller - inserted) * x[i] + running - 2 * _below(sums, rank[i])
        else:
            earlier[i] = smaller - (inserted - _below(counts, rank[i] + 1))


@kernel
def dense_sums(
    x: NDArray, order: NDArray, edges: NDArray, y: NDArray, a: NDArray, measure: int, out: NDArray
) -> None:
    """Fill `out`, (features, segments, SUMS), for `x`, (features, samples).

    order[j] sorts x[j] within each segment, counting from the segment's start.
    """
    earlier = np.empty(len(y))
    b = np.empty(len(y))
    rank = np.empty(len(y), np.intp)
    trees = np.empty((2, len(y)))
    for j in range(len(x)):
        for k in range(len(edges) - 1):
            s = slice(edges[k], edges[k + 1])
            if measure != SIRS:
                _earlier_of_numbers(
                    measure, x[j, s], order[j, s], y[s], earlier[s], b[s], rank[s], trees
                )
            _finish(measure, x[j, s], y[s], a[s], earlier[s], b[s], out[j, k])

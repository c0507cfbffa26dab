"""Features that are plain numbers."""

from numpy.typing import NDArray

from snpsel.kernels.jit import kernel, summing_kernel


@kernel
def standardise(
    data: NDArray,
    rows: NDArray,
    mean: NDArray,
    scale: NDArray,
    no_call: float,
    first: int,
    out: NDArray,
) -> None:
    """Fill out[j] with (value - mean[j]) * scale[j], or `no_call` where the value is NaN.

    The values are data[rows[j]]. `out` is (features, samples), and starts at sample `first`.
    """
    for j in range(len(rows)):
        row = data[rows[j], first:]
        to = out[j]
        centre = mean[j]
        factor = scale[j]
        for i in range(len(to)):
            to[i] = (row[i] - centre) * factor if row[i] == row[i] else no_call


@summing_kernel
def weighted_squares(g: NDArray, weight: NDArray, out: NDArray) -> None:
    """Set out[j] to g'Wg for row j of `g`, (variants, samples)."""
    for j in range(len(g)):
        total = 0.0
        for i in range(len(weight)):
            total += g[j, i] * g[j, i] * weight[i]
        out[j] = total

"""What can be learnt of a large symmetric matrix A from its products with vectors alone.

Vectors are the rows of (vectors, samples) arrays. A product costs a pass over the genotypes, so
each method asks for many at once.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Operator = Callable[[NDArray], NDArray]
# From vectors, and the numbers of the systems that they belong to. Each has its own matrix.
Operators = Callable[[NDArray, NDArray], NDArray]

EXHAUSTED = (
    1e-5  # A new direction this short, relative to the product that it is from, is rounding.
)


class NotConverged(ArithmeticError):
    pass


class Eigenpairs(NamedTuple):
    values: NDArray  # (pairs,), the largest first.
    vectors: NDArray  # (pairs, samples), orthonormal.


class Quadrature(NamedTuple):
    """v'f(A)v is about sum(weights * f(nodes)), for each vector v. Both are (vectors, steps)."""

    nodes: NDArray
    weights: NDArray


def dots(a: NDArray, b: NDArray) -> NDArray:
    """The product of each row of `a` with the same row of `b`."""
    return np.einsum("vi,vi->v", a, b)


def orthonormal(vectors: NDArray, shortest: float = 0.0) -> NDArray:
    """Orthonormal rows with the same span, less any direction that is mere rounding."""
    squares, rotation = np.linalg.eigh(vectors @ vectors.T)
    real = squares > max(shortest**2, EXHAUSTED**2 * squares.max(initial=0))
    return (rotation[:, real] / np.sqrt(squares[real])).T @ vectors


class Progress(NamedTuple):
    """How far conjugate gradients have come with the systems that are not yet solved."""

    which: NDArray  # Their numbers.
    residual: NDArray  # b - Ax
    energy: NDArray  # x'Ax
    # r'z / growth, where z is the preconditioned residual, and the growth is that of the
    # direction's squared length over r'z. Over A's least eigenvalue, it bounds the error's e'Ae.
    slack: NDArray


def within(tolerance: float, least_eigenvalue: float) -> Callable[[Progress], NDArray]:
    """The rule e'Ae <= tolerance^2 x'Ax for the error e. The residual would ask far too much."""
    return lambda now: now.slack <= tolerance**2 * now.energy * least_eigenvalue


def conjugate_gradients(
    times: Operators,
    rough_inverse: Operators,
    b: NDArray,
    is_solved: Callable[[Progress], NDArray],
    most_steps: int,
) -> NDArray:
    """Solve Ax = b for each row, by the preconditioned method, with the systems side by side.

    `times` may round the directions that it is given, in place.
    """
    x = np.zeros(b.shape)
    unsolved = np.arange(len(b))
    residual = b.astype(float)
    direction = np.zeros(b.shape)
    last_size = np.ones(len(b))
    growth = np.zeros(len(b))
    energy = np.zeros(len(b))  # x'Ax
    for _ in range(most_steps + 1):
        guess = rough_inverse(residual, unsolved)
        size = dots(residual, guess)
        growth = 1 + growth * size / last_size
        direction *= (size / last_size)[:, None]
        direction += guess
        going_on = ~is_solved(Progress(unsolved, residual, energy, size / growth))
        if not going_on.any():
            return x
        if not going_on.all():
            unsolved, residual, direction, size, growth, energy = (
                each[going_on] for each in (unsolved, residual, direction, size, growth, energy)
            )
        product = times(direction, unsolved)
        slope = dots(direction, residual)  # It is `size`, unless the direction was rounded.
        length = slope / dots(direction, product)
        x[unsolved] += length[:, None] * direction
        residual -= length[:, None] * product
        energy += length * slope
        last_size = size
    raise NotConverged


def lanczos(times: Operator, start: NDArray) -> Iterator[Quadrature]:
    """Gauss's quadrature for each starting vector, with one node more after each step.

    The nodes are the eigenvalues of Lanczos's tridiagonal matrix, and the weights are |v|^2 times
    the squares of its eigenvectors' first entries.
    """
    squares = dots(start, start)
    current = start / np.sqrt(squares)[:, None]
    previous = np.zeros(start.shape)
    below = np.zeros(len(start))
    tridiagonal = np.zeros((len(start), 1, 1))
    while True:
        product = times(current) - below[:, None] * previous
        diagonal = dots(product, current)
        tridiagonal[:, -1, -1] = diagonal
        nodes, rotation = np.linalg.eigh(tridiagonal)
        yield Quadrature(nodes, squares[:, None] * rotation[:, 0] ** 2)
        product -= diagonal[:, None] * current
        below = np.sqrt(dots(product, product))
        below[below <= EXHAUSTED * np.abs(nodes).max(axis=1)] = 0
        previous = current
        current = product / np.where(below > 0, below, np.inf)[:, None]
        tridiagonal = np.pad(tridiagonal, ((0, 0), (0, 1), (0, 1)))
        tridiagonal[:, -1, -2] = below  # eigh reads the lower triangle.


def leading_eigenpairs(
    times: Operator, start: NDArray, count: int, tolerance: float, most_steps: int
) -> Eigenpairs:
    """By the block Krylov method: the best `count` in the span of V, AV, AAV and so on.

    It ends when a step raises no eigenvalue by the fraction `tolerance`. There may be fewer pairs,
    if A's rank is less.
    """
    blocks = [orthonormal(start)]
    projected = np.zeros((0, 0))  # A, in the basis of the blocks: the lower triangle.
    last = np.zeros(0)
    while True:
        product = times(blocks[-1])
        size = np.sqrt(dots(product, product).max())
        projected = np.pad(projected, (0, len(product)))
        projected[-len(product) :] = np.hstack([product @ block.T for block in blocks])
        values, rotation = (each[..., ::-1][..., :count] for each in np.linalg.eigh(projected))
        is_settled = len(last) == len(values) and (values - last <= tolerance * values).all()
        if is_settled or len(blocks) == most_steps:
            break
        for block in 2 * blocks:  # The second time takes out the rounding of the first.
            product -= product @ block.T @ block
        if not len(new := orthonormal(product, EXHAUSTED * size)):
            break
        blocks.append(new)
        last = values
    parts = np.split(rotation, np.cumsum([len(block) for block in blocks[:-1]]))
    vectors = sum(part.T @ block for part, block in zip(parts, blocks, strict=True))
    real = values > EXHAUSTED * values[0]
    return Eigenpairs(values[real], np.asarray(vectors)[real])

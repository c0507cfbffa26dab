"""Maximum likelihood by Newton's method, with a line search (PFBP paper, section 6.2)."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.kernels import dense
from snpsel.stats.design import Chunk, Design, independent_columns
from snpsel.stats.families import Family
from snpsel.stats.parameters import Parameters, places

# The Newton decrement, gradient' information^-1 gradient, is about the chi2 that is left to gain.
# Below one of these tolerances, one last step ends a fit.
TIGHT = 1e-9
LOOSE = 1e-4
MOST_STEPS = 100
MOST_TRIALS = 40  # In a line search, each half as long as the last.
SUFFICIENT = 0.1  # Of the rise that the slope promises. It halves a step that is twice too long.
ROUNDING = 1e-13  # A log-likelihood that falls by less than this fraction has not fallen.
# In least squares, decrement / -loglik is twice the fraction of the RSS that a step explains.
# Beyond this, what is left would be a difference of nearly equal numbers, and is computed afresh.
CANCELLATION = 1.99
# Separation shows as a coefficient that moves eta by more than UNBOUNDED, and yet has a standard
# error of more than UNBOUNDED_ERROR times its size.
UNBOUNDED = 5.0
UNBOUNDED_ERROR = 3
SMALL_STEP = 1e-5  # In a standardised coefficient, for a finite difference.
LARGE_MATRIX = 256  # Columns.
MANY_VARIANTS = 32
COLLINEAR = 1e-3  # A variant with less than this fraction of its variance unexplained is untested.


class Derivatives(NamedTuple):
    loglik: float
    gradient: NDArray  # (parameters,)
    information: NDArray  # (parameters, parameters)


class Products(NamedTuple):
    """The sums over samples that the score tests of some variants g need."""

    score: NDArray  # U = g'r, (variants,)
    total: NDArray  # g'Wg, (variants,)
    with_basis: NDArray  # g'WZ, (variants, parameters)


@dataclass(frozen=True)
class Residuals:
    """A null model's score residuals r and weights W, on some samples.

    For a variant g, U = g @ score and V = g**2 @ weight - |whitener @ basis @ g|**2. The *basis* is
    Z'W, (parameters, samples): `cross`, and below it x * weight. The variant's chi2 is U**2 / V.

    If the family is not separable, W is diag(weight) - B. A pass over packed genotypes has only
    `factors` for the B of g'Wg, which leaves V a little too large.
    """

    score: NDArray  # r, (samples,): d loglik / d eta, over the fit's scale.
    weight: NDArray  # The diagonal of W, (samples,).
    x: NDArray  # Z', (columns, samples)
    cross: NDArray  # (nuisance, samples): the information between those parameters and eta.
    coupling: Callable[[NDArray], NDArray] | None  # From vectors to vectors @ B.
    factors: Callable[[], NDArray]  # The family's `coupling_factors`,
    expected_weight: Callable[[], NDArray]  # and its `expected_weight`.

    @cached_property
    def _is_unweighted(self) -> bool:
        return bool((self.weight == 1).all())

    def mix(self, rows: NDArray, add: Callable[[NDArray], None] = lambda sums: None) -> NDArray:
        """rows @ basis, from (rows, parameters) to (rows, samples), without forming the basis.

        `add` puts the part of any columns that `x` lacks into their sums, before the weighting.
        """
        of_nuisance, of_columns = np.split(rows, [len(self.cross)], axis=1)
        add(sums := of_columns @ self.x)
        mixed = self.weigh(sums)
        return mixed + of_nuisance @ self.cross if len(self.cross) else mixed

    def weigh(self, vectors: NDArray) -> NDArray:
        """vectors @ W, (vectors, samples)."""
        weighted = vectors if self._is_unweighted else vectors * self.weight
        return weighted - self.coupling(vectors) if self.coupling else weighted

    def gram(self, vectors: NDArray) -> NDArray:
        """v'Wu for each pair of `vectors`, which are (vectors, samples)."""
        if self.coupling:
            return np.dot(self.weigh(vectors), vectors.T)
        weighted = vectors if self._is_unweighted else vectors * np.sqrt(self.weight)
        return np.dot(weighted, weighted.T)

    def products(self, g: NDArray) -> Products:
        """g'r, g'Wg and g'WZ, for genotypes `g` that are (variants, samples)."""
        if len(self.x) >= LARGE_MATRIX and len(g) >= MANY_VARIANTS:
            # Twice as quick. Over a chunk this short, and with few of the products far from 0, it
            # moves a chi-squared by about 1e-8 of itself.
            weighted = self.weigh(g).astype(np.float32)
            with_columns = np.dot(weighted, self.x.astype(np.float32).T).astype(float)
        elif len(g) < len(self.x):  # The fewer rows are weighted.
            with_columns = np.dot(self.weigh(g), self.x.T)
        else:
            with_columns = np.dot(g, self.weigh(self.x).T)
        total = np.empty(len(g))
        dense.weighted_squares(g, self.weight, total)
        if self.coupling:
            total -= np.einsum("mi,mi->m", self.coupling(g), g)
        with_basis = np.hstack([np.dot(g, self.cross.T), with_columns])
        return Products(np.dot(g, self.score), total, with_basis)


@dataclass(frozen=True)
class Fit:
    """A fitted model. As the null model of a test, it also turns a chi2 into a p-value."""

    family: Family
    n: int
    parameters: NDArray  # As one vector: see `stats.parameters`.
    free: NDArray  # False for parameters that were fixed at their starting values.
    loglik: float
    information: NDArray  # (parameters, parameters)
    whitener: NDArray  # Lower triangular; whitener.T @ whitener is the inverse information.
    unexplained: NDArray  # Of each parameter's information, the fraction that the others leave.
    converged: bool

    @property
    def estimates(self) -> Parameters:
        return Parameters.of(self.family, self.parameters)

    @property
    def coefficients(self) -> NDArray:
        return self.estimates.coefficients

    @property
    def nuisance(self) -> NDArray:
        return self.estimates.nuisance

    def of_columns(self, values: NDArray) -> NDArray:
        """From (..., parameters), such as loadings, to the part for the design's columns."""
        return Parameters.of(self.family, values).coefficients

    def block(self, matrix: NDArray, columns: NDArray) -> NDArray:
        """The part of the information or the covariance for some of the design's columns."""
        at = places(self.family, columns)
        return matrix[np.ix_(at, at)]

    @property
    def sensitivity(self) -> float:
        return self.family.sensitivity(self.nuisance)

    @property
    def residual_df(self) -> int:
        return self.n - int(self.free.sum())

    @cached_property
    def covariance(self) -> NDArray:
        """The inverse information, (parameters, parameters)."""
        return np.dot(self.whitener.T, self.whitener)

    @property
    def standard_errors(self) -> NDArray:
        """Wald's, of the coefficients: sqrt(dispersion * the inverse information's diagonal)."""
        scale = self.family.dispersion(self.loglik, max(self.residual_df, 1))
        return self.of_columns(np.sqrt(scale * np.square(self.whitener).sum(axis=0)))

    @property
    def scale(self) -> float:
        """The unit of the score residuals: the residual standard deviation if linear, else 1."""
        return float(np.sqrt(self.family.dispersion(self.loglik, self.n)))

    def is_unbounded(self, max_deviation: NDArray) -> NDArray:
        """Mark the coefficients that the data push towards infinity.

        `max_deviation` is the largest absolute value in each coefficient's column.
        """
        size = np.abs(self.coefficients)
        is_large = size * max_deviation > UNBOUNDED
        is_vague = self.standard_errors > UNBOUNDED_ERROR * size
        return is_large & is_vague & (self.family.ridge > 0)

    def residuals(self, chunk: Chunk) -> Residuals:
        """The score residuals and weights of the chunk's samples, at this fit."""
        return self.residuals_at(chunk.y, chunk.x, chunk.eta(self.coefficients))

    def residuals_at(self, y: NDArray, x: NDArray, eta: NDArray) -> Residuals:
        """The same from their linear predictor. `x` need not have all of the model's columns."""
        family = self.family
        s = self.nuisance
        _, score = family.evaluate(y, eta, s)
        _, cross = family.nuisance_information(y, eta, s)
        coupling = None if family.is_separable else partial(family.coupling, y, eta, s)
        factors = partial(family.coupling_factors, y, eta, s)
        expected = partial(family.expected_weight, y, eta, s)
        weight = family.weight(y, eta, s)
        return Residuals(score / self.scale, weight, x, cross, coupling, factors, expected)

    def statistic(self, chi2: NDArray) -> NDArray:
        """|z|, or |t| if linear, of a variant that would add `chi2` to this model."""
        return self.family.statistic(chi2, self.n, max(self.residual_df - 1, 1))

    def log_p(self, chi2: NDArray) -> NDArray:
        """The natural log of the two-sided p of a variant that would add `chi2` to this model."""
        return self.family.log_p(self.statistic(chi2), max(self.residual_df - 1, 1))

    def member_log_p(self, chi2: NDArray) -> NDArray:
        """As `log_p`, for a variant that is in this model."""
        df = max(self.residual_df, 1)
        return self.family.log_p(self.family.statistic(chi2, self.n, df), df)

    def critical(self, alpha: float) -> float:
        """The chi2 that a variant must add to this model for its p to be `alpha`."""
        return self.family.critical(alpha, self.n, max(self.residual_df - 1, 1))


def first_guess(family: Family, y: NDArray, columns: int) -> NDArray:
    """Starting parameters for a model of so many columns: no effects but the intercept."""
    return np.concatenate([family.start(y), np.zeros(columns - 1)])


def fit(
    family: Family,
    design: Design,
    start: NDArray,
    free: NDArray | None = None,
    tolerance: float = TIGHT,
    gram: NDArray | None = None,
) -> Fit:
    """The maximum-likelihood fit from `start`, (parameters,), moving only the `free` parameters.

    `gram` is Z'Z, if that is known. It is a linear trait's information, and no use to any other.
    """
    gram = gram if family.quadratic else None
    free = np.ones(len(start), bool) if free is None else free
    return _climb(
        family, design, start, free, tolerance, lambda at: _derivatives(family, design, at, gram)
    )


def fit_estimable(
    family: Family,
    design: Design,
    start: NDArray,
    free_columns: NDArray | bool = True,
    tolerance: float = TIGHT,
) -> Fit:
    """As `fit`, but a column that is aliased with earlier ones keeps its starting value too."""
    gram = _gram(design)
    free = Parameters(np.ones(family.nuisance, bool), independent_columns(gram) & free_columns)
    return fit(family, design, start, free.vector, tolerance, gram)


def fit_firth(design: Design, unpenalised: Fit) -> Fit:
    """Maximise the log-likelihood + log det(information) / 2, which is finite under separation.

    The penalty's gradient is X'(h * d log(w) / d eta) / 2, with h the leverages (Firth 1993). A
    family's nuisance parameters stay at their unpenalised values.
    """
    family = unpenalised.family
    first = family.nuisance  # Of the coefficients.

    def penalised(at: NDArray) -> Derivatives:
        loglik, gradient, information = _derivatives(family, design, at)
        sign, log_determinant = np.linalg.slogdet(np.nan_to_num(information[first:, first:]))
        if sign <= 0 or not np.isfinite(loglik):  # A step too far.
            return Derivatives(-np.inf, gradient, information)
        inverse = np.linalg.inv(information[first:, first:])

        def terms(chunk: Chunk) -> tuple[NDArray]:
            eta = chunk.eta(at[first:])
            variance = np.einsum("ki,ki->i", inverse @ chunk.x, chunk.x)
            leverage = family.weight(chunk.y, eta, at[:first]) * variance
            slope = family.log_weight_slope(eta, at[:first])
            assert slope is not None
            return (chunk.x @ (leverage * slope) / 2,)

        def by_differences(move: NDArray) -> float:
            up, down = (_derivatives(family, design, at + each)[2] for each in (move, -move))
            return np.sum(inverse * (up - down)[first:, first:]) / (4 * SMALL_STEP)

        if family.log_weight_slope(np.zeros(1), at[:first]) is None:
            gradient[first:] += list(map(by_differences, SMALL_STEP * np.eye(len(at))[first:]))
        else:
            gradient[first:] += design.sum(terms)[0]
        return Derivatives(loglik + log_determinant / 2, gradient, information)

    free = np.arange(len(unpenalised.parameters)) >= first
    start = np.where(free, 0, unpenalised.parameters)
    found = _climb(family, design, start, free, TIGHT, penalised)
    if found.converged:
        return found

    # Newton's steps leave out the penalty's curvature, and crawl where that is most of it, as when
    # the separation is complete. BFGS learns the true curvature.
    from scipy.optimize import minimize  # Slow to import.

    def loss(step: NDArray) -> tuple[float, NDArray]:
        loglik, gradient, _ = penalised(found.parameters + step @ found.whitener)
        return -loglik, -found.whitener @ np.nan_to_num(gradient)

    limits = {"gtol": TIGHT, "maxiter": MOST_STEPS}
    step = minimize(loss, np.zeros(len(start)), jac=True, method="BFGS", options=limits).x
    return _climb(family, design, found.parameters + step @ found.whitener, free, TIGHT, penalised)


def _gram(design: Design) -> NDArray:
    return design.sum(lambda chunk: (np.dot(chunk.x, chunk.x.T),))[0]


def _derivatives(
    family: Family, design: Design, at: NDArray, gram: NDArray | None = None
) -> Derivatives:
    """Over all samples, of the log-likelihood less the family's penalty, ridge * |at|^2 / 2."""
    if gram is not None:

        def least_squares(chunk: Chunk) -> tuple[NDArray, NDArray]:
            loglik, residual = family.evaluate(chunk.y, chunk.eta(at), None)
            return loglik, np.dot(chunk.x, residual)

        loglik, gradient = design.sum(least_squares)
        return Derivatives(loglik, gradient, gram)
    loglik, gradient, information = design.sum(lambda chunk: _terms(family, chunk, at))
    if ridge := family.ridge:
        return Derivatives(
            loglik - ridge * (at @ at) / 2,
            gradient - ridge * at,
            information + ridge * np.eye(len(at)),
        )
    return Derivatives(loglik, gradient, information)


@np.errstate(all="ignore")  # A step too far gives inf or NaN, and the line search backs off.
def _terms(family: Family, chunk: Chunk, at: NDArray) -> Derivatives:
    """One chunk's log-likelihood, and its gradient and information in all the parameters.

    For the coefficients those are X'r and X'WX. The family supplies the nuisance parameters' parts.
    """
    y = chunk.y
    x = chunk.x
    s, coefficients = Parameters.of(family, at)
    eta = chunk.eta(coefficients)
    loglik, score = family.evaluate(y, eta, s)
    weighted = x if family.quadratic else x * np.sqrt(family.weight(y, eta, s))
    gradient = np.dot(x, score)
    information = np.dot(weighted, weighted.T)
    if not family.is_separable:
        information -= np.dot(family.coupling(y, eta, s, x), x.T)
    if family.nuisance:
        own, cross = family.nuisance_information(y, eta, s)
        with_columns = np.dot(cross, x.T)
        gradient = np.append(family.nuisance_score(y, eta, s), gradient)
        information = np.block([[own, with_columns], [with_columns.T, information]])
    return Derivatives(float(loglik), gradient, information)


def _whitener(design: Design, information: NDArray, free: NDArray) -> tuple[NDArray, bool]:
    """The inverse of the information's Cholesky factor, and whether the information is regular.

    If it is not, the fall-backs are the fixed Hessian x @ x.T / 4, and then the identity, which
    makes the step a plain gradient step.
    """
    with contextlib.suppress(np.linalg.LinAlgError):
        return _free_inverse_root(information, free), True
    fixed = np.eye(len(free)) * design.n
    gram = _gram(design)
    fixed[-len(gram) :, -len(gram) :] = gram / 4  # A logistic weight is at most 1/4.
    with contextlib.suppress(np.linalg.LinAlgError):
        return _free_inverse_root(fixed, free), False
    return np.diag(free / np.sqrt(design.n)), False


def _free_inverse_root(matrix: NDArray, free: NDArray) -> NDArray:
    """L^-1, where LL' is the block of the free parameters, with zeros for the others."""
    if free.all():
        return inverse_root(matrix)
    root = np.zeros_like(matrix)
    inner = np.ix_(free, free)
    root[inner] = inverse_root(matrix[inner])
    return root


def inverse_root(matrix: NDArray) -> NDArray:
    """L^-1, where LL' is the matrix."""
    factor = np.linalg.cholesky(matrix)
    if len(matrix) < LARGE_MATRIX:
        return np.linalg.inv(factor)
    from scipy.linalg.lapack import dtrtri  # Much quicker, but slow to import.

    return dtrtri(factor.T)[0].T


def _climb(
    family: Family,
    design: Design,
    at: NDArray,
    free: NDArray,
    tolerance: float,
    derivatives: Callable[[NDArray], Derivatives],
) -> Fit:
    """Newton's method from `at`, on the objective that `derivatives` evaluates.

    Each step is information^-1 gradient, halved until it meets Armijo's rule. Least squares needs
    only one step.
    """
    loglik, gradient, information = derivatives(at)
    converged = False
    for _ in range(MOST_STEPS):
        whitener, regular = _whitener(design, information, free)
        step = whitener.T @ (whitener @ gradient)
        decrement = gradient @ step
        exact = family.quadratic and regular and decrement < -CANCELLATION * loglik
        if exact or decrement <= tolerance * family.dispersion(loglik, design.n):
            at = at + step
            loglik = loglik + decrement / 2
            converged = regular
            break
        for length in 0.5 ** np.arange(MOST_TRIALS):
            trial = derivatives(at + length * step)
            if trial.loglik >= loglik + SUFFICIENT * length * decrement - ROUNDING * abs(loglik):
                break
        else:  # No length is good enough.
            break
        at = at + length * step
        loglik, gradient, information = trial
    variance_inflation = np.square(whitener).sum(axis=0) * information.diagonal()
    unexplained = regular / np.maximum(variance_inflation, 1)
    return Fit(family, design.n, at, free, loglik, information, whitener, unexplained, converged)

"""Maximum likelihood by Newton's method, with a line search (PFBP paper, section 6.2)."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpsel.stats.design import Chunk, Design, independent_columns
from snpsel.stats.families import Family

# Newton decrements, about the chi-squared that is left to gain, below which one last step ends a
# fit.
TIGHT = 1e-9
LOOSE = 1e-4
MOST_STEPS = 100
SUFFICIENT = 0.1  # Of the rise that the slope promises. It halves a step that is twice too long.
UNBOUNDED = 5.0  # In units of eta. With a far larger standard error, it marks separation.
COLLINEAR = 1e-3  # With less than this share of its variance left, a variant is not tested.


@dataclass(frozen=True)
class Residuals:
    """What a null model leaves of some samples.

    For a variant g, U = g @ score and V = g**2 @ weight - |whitener @ basis @ g|**2, where the
    basis has a row for each parameter. The variant's strength is U**2 / V.
    """

    score: NDArray
    weight: NDArray
    x: NDArray
    cross: NDArray | None  # The basis row of the extra parameter. The others are x * weight.

    def mix(self, rows: NDArray) -> NDArray:
        """rows @ basis."""
        mixed = rows[:, -len(self.x) :] @ self.x
        mixed *= self.weight
        return mixed if self.cross is None else mixed + rows[:, :1] * self.cross

    def products(self, g: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """U, g**2 @ weight, and g @ basis.T."""
        weighted = g * self.weight
        extra = [] if self.cross is None else [g @ self.cross]
        products = np.column_stack([*extra, weighted @ self.x.T])
        return g @ self.score, np.einsum("mi,mi->m", weighted, g), products


@dataclass(frozen=True)
class Fit:
    """A fitted model. As the null model of a test, it also turns sums into p-values."""

    family: Family
    n: int
    parameters: NDArray
    free: NDArray  # False for parameters that were held at their starting values.
    loglik: float
    whitener: NDArray  # Lower triangular; whitener.T @ whitener is the inverse information.
    unexplained: NDArray  # Of each parameter's information, the part that the others leave.
    converged: bool

    @property
    def coefficients(self) -> NDArray:
        return self.parameters[self.family.extra :]

    @property
    def residual_df(self) -> int:
        return self.n - int(self.free.sum())

    @property
    def standard_errors(self) -> NDArray:
        scale = self.family.dispersion(self.loglik, max(self.residual_df, 1))
        return np.sqrt(scale * np.square(self.whitener).sum(axis=0))[self.family.extra :]

    @property
    def scale(self) -> float:
        """The unit of the score residuals: the residual standard deviation if linear, else 1."""
        return float(np.sqrt(self.family.dispersion(self.loglik, self.n)))

    def is_unbounded(self, max_deviation: NDArray) -> NDArray:
        """Mark the coefficients that the data push towards infinity.

        `max_deviation` is the largest absolute value in each coefficient's column.
        """
        size = np.abs(self.coefficients)
        wild = (size * max_deviation > UNBOUNDED) & (self.standard_errors > 3 * size)
        return wild & (self.family.ridge > 0)

    def residuals(self, chunk: Chunk) -> "Residuals":
        family, eta, s = self.family, chunk.eta(self.coefficients), self.parameters[0]
        score, weight = family.evaluate(chunk.y, eta, s)[1], family.weight(chunk.y, eta, s)
        cross = family.extra_weights(chunk.y, eta, s)[1] if family.extra else None
        return Residuals(score / self.scale, weight, chunk.x, cross)

    def statistic(self, chi2: NDArray) -> NDArray:
        return self.family.statistic(chi2, self.n, max(self.residual_df - 1, 1))

    def log_p(self, chi2: NDArray) -> NDArray:
        return self.family.log_p(self.statistic(chi2), max(self.residual_df - 1, 1))

    def member_log_p(self, chi2: NDArray) -> NDArray:
        """As `log_p`, for a variant that is in this model."""
        df = max(self.residual_df, 1)
        return self.family.log_p(self.family.statistic(chi2, self.n, df), df)

    def critical(self, alpha: float) -> float:
        return self.family.critical(alpha, self.n, max(self.residual_df - 1, 1))


def first_guess(family: Family, y: NDArray, columns: int) -> NDArray:
    return np.concatenate([family.start(y), np.zeros(columns - 1)])


def fit(
    family: Family,
    design: Design,
    start: NDArray,
    free: NDArray | None = None,
    tolerance: float = TIGHT,
) -> Fit:
    """Fit the model, moving only the `free` parameters."""
    free = np.ones(len(start), bool) if free is None else free
    return _climb(
        family, design, start, free, tolerance, lambda at: _derivatives(family, design, at)
    )


def fit_estimable(
    family: Family,
    design: Design,
    start: NDArray,
    free: NDArray | bool = True,
    tolerance: float = TIGHT,
) -> Fit:
    """A column that these samples cannot tell from earlier ones keeps its starting value."""
    gram = design.sum(lambda chunk: (chunk.x @ chunk.x.T,))[0]
    estimable = np.append(np.ones(family.extra, bool), independent_columns(gram))
    return fit(family, design, start, estimable & free, tolerance)


def fit_firth(design: Design, unpenalised: Fit) -> Fit:
    """Maximise the log-likelihood + log det(information) / 2, which is finite under separation.

    The penalty's gradient is X'(h * d log(w) / d eta) / 2, with h the leverages (Firth 1993). A
    family's shape stays at its unpenalised value.
    """
    family, extra = unpenalised.family, unpenalised.family.extra

    def penalised(at: NDArray) -> tuple[float, NDArray, NDArray]:
        loglik, gradient, information = _derivatives(family, design, at)
        sign, log_determinant = np.linalg.slogdet(np.nan_to_num(information[extra:, extra:]))
        if sign <= 0 or not np.isfinite(loglik):  # A step too far.
            return -np.inf, gradient, information
        inverse = np.linalg.inv(information[extra:, extra:])

        def terms(chunk: Chunk) -> tuple[NDArray]:
            eta = chunk.eta(at[extra:])
            variance = np.einsum("ki,ki->i", inverse @ chunk.x, chunk.x)
            leverage = family.weight(chunk.y, eta, at[0]) * variance
            return (chunk.x @ (leverage * family.log_weight_slope(eta, at[0])) / 2,)

        gradient[extra:] += design.sum(terms)[0]
        return loglik + log_determinant / 2, gradient, information

    free = np.arange(len(unpenalised.parameters)) >= extra
    start = np.where(free, 0, unpenalised.parameters)
    return _climb(family, design, start, free, TIGHT, penalised)


def _derivatives(family: Family, design: Design, at: NDArray) -> tuple[float, NDArray, NDArray]:
    """The log-likelihood, its gradient and the information."""
    loglik, gradient, information = design.sum(lambda chunk: _terms(family, chunk, at))
    if ridge := family.ridge:
        return (
            loglik - ridge * (at @ at) / 2,
            gradient - ridge * at,
            information + ridge * np.eye(len(at)),
        )
    return loglik, gradient, information


@np.errstate(all="ignore")  # A step too far gives inf or NaN, and the line search backs off.
def _terms(family: Family, chunk: Chunk, at: NDArray) -> tuple[Any, ...]:
    y, x, eta = chunk.y, chunk.x, chunk.eta(at[family.extra :])
    loglik, score = family.evaluate(y, eta, at[0])
    weighted = x if family.quadratic else x * np.sqrt(family.weight(y, eta, at[0]))
    gradient, information = x @ score, weighted @ weighted.T
    if family.extra:
        own, cross = family.extra_weights(y, eta, at[0])
        gradient = np.append(family.extra_score(y, eta, at[0]).sum(), gradient)
        information = np.pad(information, (1, 0))
        information[0] = information[:, 0] = np.append(own.sum(), x @ cross)
    return float(loglik), gradient, information


def _whitener(design: Design, information: NDArray, free: NDArray) -> tuple[NDArray, bool]:
    """From the information, if that is regular. The fall-backs are the fixed Hessian x @ x.T / 4,
    and then the identity, which makes the step a plain gradient step."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return _inverse_root(information, free), True
    fixed = np.eye(len(free)) * design.n
    gram = design.sum(lambda chunk: (chunk.x @ chunk.x.T,))[0]
    fixed[-len(gram) :, -len(gram) :] = gram / 4
    with contextlib.suppress(np.linalg.LinAlgError):
        return _inverse_root(fixed, free), False
    return np.diag(free / np.sqrt(design.n)), False


def _inverse_root(matrix: NDArray, free: NDArray) -> NDArray:
    if free.all():
        return np.linalg.inv(np.linalg.cholesky(matrix))
    root, inner = np.zeros_like(matrix), np.ix_(free, free)
    root[inner] = np.linalg.inv(np.linalg.cholesky(matrix[inner]))
    return root


def _climb(
    family: Family,
    design: Design,
    at: NDArray,
    free: NDArray,
    tolerance: float,
    derivatives: Callable[[NDArray], tuple[float, NDArray, NDArray]],
) -> Fit:
    loglik, gradient, information = derivatives(at)
    converged = False
    for _ in range(MOST_STEPS):
        whitener, regular = _whitener(design, information, free)
        step = whitener.T @ (whitener @ gradient)
        decrement = gradient @ step
        exact = family.quadratic and regular and decrement < -1.99 * loglik  # Unless digits cancel.
        if exact or decrement <= tolerance * family.dispersion(loglik, design.n):
            at, loglik = at + step, loglik + decrement / 2
            converged = regular
            break
        for length in 0.5 ** np.arange(40):  # Armijo's rule, with room for rounding.
            trial = derivatives(at + length * step)
            if trial[0] >= loglik + SUFFICIENT * length * decrement - 1e-13 * abs(loglik):
                break
        else:
            break
        at, (loglik, gradient, information) = at + length * step, trial
    inflation = np.square(whitener).sum(axis=0) * information.diagonal()
    unexplained = regular / np.maximum(inflation, 1)
    return Fit(family, design.n, at, free, loglik, whitener, unexplained, converged)

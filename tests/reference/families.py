"""Each family's likelihood from scipy.stats, fitted and tested by general-purpose numerics."""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

# From the linear predictor and a shape to a frozen distribution.
DISTRIBUTIONS = {
    "logistic": lambda eta, _: stats.bernoulli(expit(eta)),
    "linear": lambda eta, shape: stats.norm(eta, shape),
    "poisson": lambda eta, _: stats.poisson(np.exp(eta)),
    "negbin": lambda eta, shape: stats.nbinom(shape, shape / (shape + np.exp(eta))),
    "gamma": lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape),
    "beta": lambda eta, shape: stats.beta(4 * shape * expit(eta), 4 * shape * expit(-eta)),
    "weibull": lambda eta, shape: stats.weibull_min(shape, scale=np.exp(eta)),
}
HAS_SHAPE = ("linear", "negbin", "gamma", "beta", "weibull")


def draw(family, eta, rng):
    return DISTRIBUTIONS[family](eta, 2.0).rvs(random_state=rng)


def log_density(family, y, eta, log_shape):
    distribution = DISTRIBUTIONS[family](eta, np.exp(log_shape))
    return (distribution.logpmf if hasattr(distribution.dist, "pmf") else distribution.logpdf)(y)


def slopes(family, y, eta, log_shape, h=1e-5):
    """Each sample's derivatives in eta and in the log shape, by central differences."""
    return [
        (
            log_density(family, y, eta + a, log_shape + b)
            - log_density(family, y, eta - a, log_shape - b)
        )
        / (2 * h)
        for a, b in ((h, 0), (0, h))
    ]


def fit(family, y, x):
    """The coefficients, the log shape and the log-likelihood."""

    def loss(at):
        by_eta, by_shape = slopes(family, y, x @ at[1:], at[0])
        return -log_density(family, y, x @ at[1:], at[0]).mean(), -np.append(
            by_shape.sum(), by_eta @ x
        ) / len(y)

    found = optimize.minimize(
        loss, np.zeros(x.shape[1] + 1), jac=True, method="BFGS", options={"gtol": 1e-8}
    )
    return found.x[1:], found.x[0], -found.fun * len(y)


def score_tests(family, y, x, genotypes):
    """z for each variant, with the expected information found by summing or integrating over y."""
    beta, log_shape, _ = fit(family, y, x)
    eta = x @ beta
    distribution = DISTRIBUTIONS[family](eta, np.exp(log_shape))
    if hasattr(distribution.dist, "pmf"):
        grid = np.arange(distribution.ppf(1 - 1e-10).max() + 1)[:, None]
        chance = distribution.pmf(grid)
    else:
        nodes = np.linspace(-5.5, 5.5, 45)[:, None]
        grid, chance = distribution.ppf(stats.norm.cdf(nodes)), stats.norm.pdf(nodes) * 0.25
    by_eta, by_shape = slopes(family, grid, eta, log_shape)
    weight, cross, own = (
        (chance * product).sum(axis=0) for product in (by_eta**2, by_eta * by_shape, by_shape**2)
    )
    information = np.block([[x.T * weight @ x, (cross @ x)[:, None]], [cross @ x, own.sum()]])
    products = np.column_stack([genotypes.T * weight @ x, cross @ genotypes])
    variance = weight @ genotypes**2 - (products @ np.linalg.pinv(information) * products).sum(
        axis=1
    )
    return slopes(family, y, eta, log_shape)[0] @ genotypes / np.sqrt(variance)

"""Textbook formulas in NumPy over all rows, with none of the package's shortcuts."""

import numpy as np
from scipy import linalg

FAMILIES = {
    "matern_5_2": lambda d: (1 + np.sqrt(5) * d + 5 * d**2 / 3) * np.exp(-np.sqrt(5) * d),
    "matern_3_2": lambda d: (1 + np.sqrt(3) * d) * np.exp(-np.sqrt(3) * d),
    "exponential": lambda d: np.exp(-d),
    "pow_exp": lambda d: np.exp(-(d**1.9)),
}


def kernel(beta, family="matern_5_2"):
    families = [family] * len(beta) if isinstance(family, str) else family

    def between(a, b):
        gaps = np.abs(a[:, None] - b[None]) * beta
        return np.prod([FAMILIES[name](gaps[..., i]) for i, name in enumerate(families)], 0)

    return between


def scaled(base, points, lambda_z):
    if not lambda_z:
        return base
    inverse = np.linalg.inv(base(points, points) + len(points) / lambda_z * np.eye(len(points)))
    return lambda a, b: base(a, b) - base(a, points) @ inverse @ base(points, b)


def gls(covariance, trend, residual):
    """The trend's estimate, HᵀΣ⁻¹H and eᵀΣ⁻¹e."""
    precision = np.linalg.inv(covariance)
    information = trend.T @ precision @ trend
    coefficients = np.linalg.solve(information, trend.T @ precision @ residual)
    error = residual - trend @ coefficients
    return coefficients, information, error @ precision @ error


def log_likelihood(covariance, trend, residual, profile=False):
    """With the trend integrated out under a flat prior, or at its estimate."""
    _, information, squares = gls(covariance, trend, residual)
    value = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + squares) / 2
    return value if profile else value - np.linalg.slogdet(information / (2 * np.pi))[1] / 2


def condition(covariance, cross, prior, residual):
    """The mean and covariance of a Gaussian vector, given data whose covariance with it is
    `cross`.
    """
    solved = linalg.solve(covariance, cross)
    return solved.T @ residual, prior - cross.T @ solved

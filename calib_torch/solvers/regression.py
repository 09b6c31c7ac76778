"""Generalised least squares on a trend, which calibration and emulation both integrate out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError
from .base import Factor
from .dense import Cholesky

__all__ = ["Regression", "TrendBasis", "regress"]


class TrendBasis:
    """A trend matrix H (n, q) as an orthonormal basis Q, with H = Q·triangle.

    Working in Q keeps the algebra accurate when inputs or outputs have a large offset.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.size = matrix.shape[1]
        self.orthonormal, self._triangle = torch.linalg.qr(matrix)
        pivots = self._triangle.diagonal().abs()
        if self.size > len(matrix) or (pivots <= 1e-12 * matrix.norm(dim=0)).any():
            raise InputError(
                f"trend is rank-deficient: its {self.size} columns are not linearly independent "
                f"at the {len(matrix)} distinct inputs. Drop the redundant column, or the trend."
            )
        self.logdet = 2 * pivots.log().sum()

    def original(self, coefficients: Tensor) -> Tensor:
        """Coefficients (B, q, k) of Q as coefficients of H."""
        return torch.linalg.solve_triangular(self._triangle, coefficients, upper=True)

    def extend(self, matrix: Tensor) -> Tensor:
        """Rows of H (..., m, q) at new inputs as rows of Q."""
        return torch.linalg.solve_triangular(self._triangle, matrix, upper=True, left=False)


@dataclass
class Regression:
    """The fit of k columns Y on the orthonormal basis Q under a covariance C."""

    coefficients: Tensor  # (B, q, k)
    weights: Tensor  # C⁻¹e (B, n, k), for the residuals e
    squares: Tensor  # eᵀC⁻¹e (B, k)
    information: Cholesky  # QᵀC⁻¹Q (B, q, q)
    solved_basis: Tensor  # C⁻¹Q (B, n, q)


def regress(factor: Factor, basis: TrendBasis, columns: Tensor) -> Regression:
    """Fit `columns` (B, n, k)."""
    size, q = basis.size, basis.orthonormal
    if size == 0:
        weights = factor.solve(columns)
        empty = Cholesky(columns.new_empty(len(columns), 0, 0))
        return Regression(
            columns[:, :0], weights, (columns * weights).sum(1), empty, columns[..., :0]
        )
    # Taking out the ordinary fit first leaves no large terms to cancel below.
    ordinary = (columns.mT @ q).mT
    columns = columns - (ordinary.mT @ q.T).mT
    solved = factor.solve(torch.cat([q.expand(len(columns), -1, -1), columns], -1))
    products = (solved.mT @ q).mT
    information = Cholesky(products[..., :size])
    correction = information.solve(products[..., size:])
    weights = solved[..., size:] - solved[..., :size] @ correction
    # The weights are orthogonal to Q, so the trend's share of the columns drops out of this sum.
    squares = (columns * weights).sum(1)
    return Regression(ordinary + correction, weights, squares, information, solved[..., :size])

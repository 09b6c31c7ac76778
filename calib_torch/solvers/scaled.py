"""The covariance of GaSP or S-GaSP plus noise, from plain factorisations of R plus a diagonal."""

import torch
from torch import Tensor

from ..errors import InputError
from .base import Factor, Solver

__all__ = ["Diagonal", "ScaledFactor"]


class Diagonal(Factor):
    """Diagonal matrices, given as (B, n)."""

    def __init__(self, diagonal: Tensor) -> None:
        self._diagonal = diagonal
        self.logdet = diagonal.log().sum(-1)

    def solve(self, rhs: Tensor) -> Tensor:
        return rhs / self._diagonal[..., None]


class ScaledFactor(Factor):
    """C = R_z/η + D, where R_z = (R⁻¹ + cI)⁻¹ and c = λ_z/n, without forming R_z or R⁻¹.

    With the diagonal matrices G = I + cηD and E = ηD·G⁻¹, and with A = R + E:

        log|C| = log|A| + log|G/η| − log|I + cR|        C⁻¹ = η·(cG⁻¹ + G⁻¹A⁻¹G⁻¹)

    `noise` is D (n,) or (B, n), `nugget` is η (B,) and `penalty` is c (B,), or None for GaSP.
    """

    def __init__(
        self,
        solver: Solver,
        rows: Tensor,
        noise: Tensor,
        nugget: Tensor,
        penalty: Tensor | None,
    ) -> None:
        size = noise.shape[-1]
        self._nugget = nugget[:, None, None]
        diagonal = nugget[:, None] * noise
        if penalty is None:
            self._penalty, self._shrink = None, torch.ones_like(self._nugget)
            (self.inner,) = _factor(solver, rows, diagonal)
            self.logdet = self.inner.logdet - size * nugget.log()
            return
        penalty = penalty[:, None]
        shrink = (1 + penalty * diagonal).reciprocal()
        self._penalty, self._shrink = penalty[..., None], shrink[..., None]
        self.inner, constraint = _factor(solver, rows, diagonal * shrink, penalty.reciprocal())
        scalars = shrink.log().sum(-1) + size * (nugget * penalty[:, 0]).log()
        self.logdet = self.inner.logdet - constraint.logdet - scalars

    def solve(self, rhs: Tensor) -> Tensor:
        if self._penalty is None:
            return self._nugget * self.inner.solve(rhs)
        return self._nugget * self._shrink * torch.addcmul(self.weights(rhs), self._penalty, rhs)

    def weights(self, residual: Tensor) -> Tensor:
        """The w (B, n, r) for which the conditional mean of the process is r(x)ᵀw."""
        return self.inner.solve(self._shrink * residual)


def _factor(solver: Solver, rows: Tensor, *diagonals: Tensor) -> list[Factor]:
    """The solver's factors. One that lost its gradient would send an optimiser astray."""
    factors = solver.factor(rows, *diagonals)
    if rows.requires_grad and not factors[0].logdet.requires_grad:
        raise InputError(
            f"{type(solver).__name__} gives no gradients, which this method needs. Write it in "
            "torch, or sample with method='population'."
        )
    return factors

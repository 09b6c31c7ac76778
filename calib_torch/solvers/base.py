"""The two interfaces between a model and its linear algebra."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..arrays import CHUNK
from ..kernels.correlation import Correlation
from ..limits import require_memory

__all__ = ["Factor", "Solver"]


class Factor(ABC):
    """A batch of B positive definite matrices A of size n, factorised.

    Both members carry gradients. A matrix that could not be factorised has a `logdet` of NaN and
    leaves the rest of the batch alone.
    """

    logdet: Tensor

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor:
        """A⁻¹·rhs for rhs (B, n, r)."""


class Solver(ABC):
    """Factorises a kernel's matrix R at fixed inputs `x`, plus a diagonal.

    That is all that GaSP, S-GaSP and emulators need for their likelihoods. `rows` (B, p) are the
    kernel's parameters. The prediction methods have dense defaults that a solver may replace.
    """

    def __init__(self, correlation: Correlation, x: Tensor) -> None:
        self.correlation, self.x = correlation, x
        # The numbers held for each new point when its variance is predicted.
        self.cross_size = len(x)

    @property
    @abstractmethod
    def elements(self) -> int:
        """The size of the largest array that one factorisation makes, which sets batch sizes."""

    @property
    @abstractmethod
    def operations(self) -> float:
        """Roughly the floating-point work of one likelihood, which sets the sampler's effort."""

    @abstractmethod
    def factor(self, rows: Tensor, *diagonals: Tensor) -> list[Factor]:
        """R + diag(d) for each d, of shape (B, n) or (B, 1)."""

    def combine(self, rows: Tensor, weights: Tensor, x: Tensor) -> Tensor:
        """r(x)ᵀw at new points x, (B, m), for weights w (B, n)."""
        return self.correlation.combine(rows, self.x, weights, x)

    def covariance(self, rows: Tensor, factor: Factor, x: Tensor, full: bool) -> Tensor:
        """K(x, x) − r(x)ᵀA⁻¹r(x): the diagonal (B, m), or the `full` matrix (B, m, m)."""
        require_memory(
            48.0 * len(rows) * len(self.x) * len(x),
            f"A joint prediction at {len(x):,} points",
            "Use fewer points.",
        )
        cross = self.correlation.between(self.x, x)(rows)
        if not full:
            return self.correlation.variance(rows, x) - (cross * factor.solve(cross)).sum(-2)
        pieces = cross.split(max(1, 4 * CHUNK // (len(rows) * len(self.x))), 2)
        explained = torch.cat([cross.mT @ factor.solve(piece) for piece in pieces], 2)
        return self.correlation.between(x, x)(rows) - explained

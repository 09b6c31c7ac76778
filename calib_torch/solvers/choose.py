"""The choice of solver."""

from torch import Tensor

from .base import Solver
from .dense import DenseSolver

__all__ = ["choose_solver"]


def choose_solver(dense: DenseSolver, noise: Tensor) -> Solver:
    """The fastest exact solver for the kernel and inputs of `dense`, with this noise diagonal."""
    dense.require_memory()
    return dense

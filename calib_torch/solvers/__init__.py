"""Linear algebra: log-determinants and solves of covariance matrices, in batches."""

from .base import Factor, Solver
from .dense import Cholesky, DenseSolver
from .kronecker import KroneckerSolver
from .state_space import StateSpaceSolver

__all__ = ["Cholesky", "DenseSolver", "Factor", "KroneckerSolver", "Solver", "StateSpaceSolver"]

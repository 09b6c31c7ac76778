"""The choice of solver."""

import math

from torch import Tensor

from ..kernels.correlation import ProductCorrelation
from .base import Solver
from .dense import DenseSolver
from .kronecker import KroneckerSolver
from .state_space import StateSpaceSolver

__all__ = ["choose_solver"]

# Up to this many inputs, a dense factorisation is about as fast as any other.
_ALWAYS_DENSE = 64


def choose_solver(dense: DenseSolver, noise: Tensor) -> Solver:
    """The fastest exact solver for the kernel and inputs of `dense`, with this noise diagonal."""
    kernel, x = dense.correlation, dense.x
    if isinstance(kernel, ProductCorrelation) and len(x) > _ALWAYS_DENSE:
        if x.shape[1] == 1 and kernel.families[0].power == 1:
            return StateSpaceSolver(kernel, x)
        sizes = [len(column.unique()) for column in x.T]
        if math.prod(sizes) == len(x) > 2 * max(sizes) and (noise == noise[0]).all():
            return KroneckerSolver(kernel, x)
    dense.require_memory()
    return dense

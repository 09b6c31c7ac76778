"""The choice of solver."""

from ..errors import InputError
from .base import Solver
from .dense import DenseSolver
from .kronecker import KroneckerSolver
from .state_space import StateSpaceSolver

__all__ = ["choose_solver"]

# Up to this many inputs, a dense factorisation is about as fast as any other.
_ALWAYS_DENSE = 64


def choose_solver(dense: DenseSolver, equal_noise: bool, chosen: type[Solver] | None) -> Solver:
    """The `chosen` solver, or the fastest exact one, for the kernel and inputs of `dense`."""
    kernel, x = dense.correlation, dense.x
    if chosen is not None:
        if not chosen.suits(kernel, x, equal_noise):
            raise InputError(
                f"solver={chosen.__name__} does not suit this kernel, these inputs or this noise. "
                "Leave it as None, and one is chosen."
            )
        return chosen(kernel, x)
    for kind in (StateSpaceSolver, KroneckerSolver):
        if len(x) > _ALWAYS_DENSE and kind.suits(kernel, x, equal_noise):
            return kind(kernel, x)
    dense.require_memory()
    return dense

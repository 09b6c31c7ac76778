"""A torch function of one θ, batched with vmap where that works and in a loop elsewhere."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..arrays import ArrayLike, allocating_on, is_subclass
from ..errors import InputError
from .base import Simulator, SimulatorLike, as_output, has_gradient
from .calling import Batched, taking_theta

__all__ = ["LOOP_OPERATIONS", "Function", "as_simulator"]

# The nominal cost of a θ that needs a Python call of its own.
LOOP_OPERATIONS = 2e7


class Function(Simulator):
    """The user's `function(x, theta)`, with x (n, p_x) and theta (p_θ,), which returns (n,).

    In place of theta, it may take θ's entries by their `names`.
    """

    def __init__(
        self, function: Callable[..., ArrayLike], names: Sequence[str] | None = None
    ) -> None:
        self.function = function
        self._batched = Batched(taking_theta(function, 1, names), (None, 0))

    def bound_to(self, inputs: Sequence[str], theta: Sequence[str]) -> Simulator:
        bound = Function(self.function, theta)
        return self if bound._batched.function == self._batched.function else bound

    def batch(self, x: Tensor, theta: Tensor) -> Tensor:
        def check(output: ArrayLike) -> Tensor:
            return as_output(output, len(x), x.device)

        # Tensors that the user's code makes land on the model's device.
        with allocating_on(x.device):
            outputs = self._batched(x.clone(), theta.clone(), check=check)
        if not (isinstance(outputs, Tensor) and outputs.shape[1:] == (len(x),)):
            rows = outputs if isinstance(outputs, Tensor) else [outputs]
            outputs = torch.stack([check(row) for row in rows])
        check(outputs[0])
        self.operations = 0.0 if self._batched.vectorised else LOOP_OPERATIONS
        return outputs.to(torch.float64)

    def prepare(self, x: Tensor, theta: Tensor) -> None:
        self.batch(x, theta[:1])
        # A failure under autograd says nothing about vmap.
        vectorised, operations = self._batched.vectorised, self.operations
        self.differentiable = has_gradient(self, x, theta)
        self._batched.vectorised, self.operations = vectorised, operations


def as_simulator(simulator: SimulatorLike) -> Simulator:
    """What the user gave as a simulator, behind the common interface."""
    if isinstance(simulator, Simulator):
        return simulator
    if is_subclass(simulator, Simulator):
        raise InputError(f"simulator={simulator!r} is a class. Give an instance, with ().")
    if not callable(simulator):
        hint = " Use emulator.as_simulator(…)." if hasattr(simulator, "as_simulator") else ""
        raise InputError(f"simulator={simulator!r} is not a function of (x, theta).{hint}")
    return Function(simulator)

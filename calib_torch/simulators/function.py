"""A torch function of one θ, batched with vmap where that works and in a loop elsewhere."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arrays import ArrayLike, allocating_on, is_subclass
from ..errors import InputError
from .base import Simulator, SimulatorLike, as_output, failure, has_gradient

__all__ = ["LOOP_OPERATIONS", "Batched", "Function", "as_simulator"]

# The nominal cost of a θ that needs a Python call of its own.
LOOP_OPERATIONS = 2e7


class Batched:
    """Maps a function of one θ over a batch. θ is the last argument; `in_dims` are as in vmap."""

    def __init__(self, function: Callable[..., Any], in_dims: tuple[int | None, ...]) -> None:
        self.function, self._in_dims = function, in_dims
        self._mapped = torch.vmap(function, in_dims)
        self.vectorised = True

    def __call__(
        self, *arguments: Tensor, check: Callable[[ArrayLike], Tensor] | None = None
    ) -> Tensor:
        """`check` turns one result of the loop into a tensor."""
        theta = arguments[-1]
        if self.vectorised:
            try:
                return self._mapped(*arguments)
            except Exception:
                # Either vmap cannot follow the code, or one θ fails. The loop tells which.
                pass
        results = []
        for index in range(len(theta)):
            # Copies, because code that vmap refuses is often code that writes to its arguments.
            pairs = zip(arguments, self._in_dims, strict=True)
            one = [(value if dim is None else value[index]).clone() for value, dim in pairs]
            try:
                result = self.function(*one)
            except Exception as error:
                raise failure(error, theta[index]) from error
            results.append(check(result) if check else torch.as_tensor(result, device=theta.device))
        self.vectorised = False
        return torch.stack(results)


class Function(Simulator):
    """The user's `function(x, theta)`, with x (n, p_x) and theta (p_θ,), which returns (n,)."""

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self.function = function
        self._batched = Batched(function, (None, 0))

    def batch(self, x: Tensor, theta: Tensor) -> Tensor:
        def check(output: ArrayLike) -> Tensor:
            return as_output(output, len(x), x.device)

        # Tensors that the user's code makes land on the model's device.
        with allocating_on(x.device):
            outputs = self._batched(x.clone(), theta.clone(), check=check)
        check(outputs[0] if isinstance(outputs, Tensor) else outputs)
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

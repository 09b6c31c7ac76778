"""Calling the user's functions of one θ over a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import ArrayLike
from ..errors import SimulatorError

__all__ = ["Batched", "failure"]


def failure(error: BaseException, theta: Tensor | np.ndarray) -> SimulatorError:
    """The error to raise when user code has raised `error`."""
    return SimulatorError(
        f"The simulator failed at theta={theta.tolist()}: {type(error).__name__}: {error}. "
        "Mend it, narrow the range of θ, or return NaN where it has no answer."
    )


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

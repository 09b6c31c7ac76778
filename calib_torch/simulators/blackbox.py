"""Simulators without gradients, which run one θ at a time: NumPy functions and programs."""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import joblib
import numpy as np
import torch
from torch import Tensor

from ..arrays import ArrayLike, as_tensor, count, to_numpy
from ..errors import InputError
from .base import Names, Simulator, as_output
from .calling import failure, ignored, taking_theta

__all__ = ["BlackBox", "OneAtATime"]


class OneAtATime(Simulator):
    """Each distinct θ of a batch is run once, on up to `workers` workers."""

    # Calls count as expensive, since timing them would make a seed's result depend on the clock.
    operations = 1e9
    _prefer = "processes"

    def __init__(self, workers: int) -> None:
        self.workers = count(workers, "workers")
        self._variables: Sequence[str] = ()
        self._calls = Counter[str]()  # shared with the copies that `bound_to` makes

    @property
    def calls(self) -> int:
        """The runs so far."""
        return self._calls["runs"]

    @calls.setter
    def calls(self, value: int) -> None:
        self._calls["runs"] = value

    def bound_to(self, names: Names) -> Self:
        bound = copy.copy(self)
        bound._variables = names.variables
        return bound

    def prepare(self, x: Tensor, theta: Tensor) -> None:
        """There is no batch or gradient to check, so no run is spent on it."""

    @abstractmethod
    def run(self, x: np.ndarray, theta: np.ndarray) -> ArrayLike:
        """The output for one θ."""

    def each(self, jobs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Iterator[tuple[int, Tensor]]:
        """The place among `jobs`, each an (x, θ), and the output of each run as it finishes."""
        parallel = joblib.Parallel(
            self.workers if len(jobs) > 1 else 1,
            prefer=self._prefer,
            return_as="generator_unordered",
        )
        for index, output in parallel(
            joblib.delayed(self._guarded)(*job, i) for i, job in enumerate(jobs)
        ):
            self.calls += 1
            shape = (len(jobs[index][0]),)
            yield index, as_output(output, shape, self._variables, torch.device("cpu"))

    def batch(self, x: Tensor, theta: Tensor) -> Tensor:
        distinct, places = np.unique(to_numpy(theta), axis=0, return_inverse=True)
        points = to_numpy(x)
        finished = dict(self.each([(points, row) for row in distinct]))
        outputs = torch.stack([finished[index] for index in range(len(distinct))]).to(x.device)
        return outputs[as_tensor(places.ravel(), x.device).long()]

    def _guarded(self, x: np.ndarray, theta: np.ndarray, index: int) -> tuple[int, ArrayLike]:
        try:
            with np.errstate(all="ignore"):  # NaN is counted and reported as a rejection
                output = self.run(x.copy(), theta.copy())
        except Exception as error:
            raise failure(error, theta) from error
        return index, output


class BlackBox(OneAtATime):
    """A NumPy `function(x, theta)`, with x (n, p_x) and theta (p_θ,), which returns (n,).

    In place of theta, it may take θ's entries by name. With `workers` above 1, calls run in that
    many processes. `calls` counts them.
    """

    def __init__(self, function: Callable[..., ArrayLike], workers: int = 1) -> None:
        if not callable(function):
            raise InputError(f"function={function!r} must be a function of (x, theta).")
        super().__init__(workers)
        self.function, self._call = function, taking_theta(function, 1, None)

    def bound_to(self, names: Names) -> Self:
        bound = super().bound_to(names)
        bound._call = taking_theta(self.function, 1, names.theta)
        bound.ignores = ignored(names.theta, bound._call)
        return bound

    def run(self, x: np.ndarray, theta: np.ndarray) -> ArrayLike:
        return self._call(x, theta)

"""Variables that are independent of all others: one factor of the likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import numbered
from ..priors.space import Parameter, Values
from ..randomness import Random
from ..solvers.base import Factor
from ..solvers.regression import TrendBasis
from .forward import ForwardModel
from .process import Process
from .shared import SharedDiscrepancy
from .trend import Trend, trend_matrix
from .variable import Variable

__all__ = ["LeftOut", "Submodel", "Weighting"]


class LeftOut(NamedTuple):
    """What B draws say of some inputs' measurements, given all the others. Each is (B, inputs)."""

    log_density: Tensor  # of their mean, or of them all where that has no closed form
    rows_log_density: Tensor  # of them all
    mean: Tensor
    variance: Tensor
    probability_below: Tensor


class Weighting(NamedTuple):
    """How the residuals of the means count: as Gaussian, of covariance `variance`·`factor`."""

    factor: Factor
    variance: Tensor | None  # (B,), or None if the data must say
    scatter: float  # what else informs on that variance: a sum of squares
    freedom: float


class Submodel(ABC):
    """One variable, or all of one name when they have a `shared` discrepancy or a common `trend`.

    The variables' means are stacked in one vector, in which `rows` locate each. `outputs` (B, n)
    are always the simulators' values there.
    """

    # For one evaluation: the numbers held at once, and roughly the floating-point work.
    elements: int
    operations: float
    statistics_size: int
    # The numbers held for each new point when its variance is predicted.
    cross_size = 1
    # Those that it adds to its variables'.
    parameters: Sequence[Parameter] = ()

    def __init__(
        self, variables: Sequence[Variable], shared: SharedDiscrepancy | None, trend: Trend
    ) -> None:
        self.variables, self.shared, self.trend = variables, shared, trend
        self.mean = torch.cat([variable.data.mean for variable in variables])
        edges = accumulate((len(variable.data.x) for variable in variables), initial=0)
        self.rows = [slice(*pair) for pair in pairwise(edges)]
        common = torch.cat([trend_matrix(trend, variable.data.x) for variable in variables])
        self.common_names = numbered(
            f"{variables[0].measurements.prefix}shared_trend", common.shape[1]
        )
        self.trend_names = [
            n for variable in variables for n in variable.trend_names
        ] + self.common_names
        self.trend_matrix = torch.cat([torch.block_diag(*(m.trend for m in variables)), common], 1)
        self.basis = TrendBasis(self.trend_matrix)

    @abstractmethod
    def log_likelihood(
        self, values: Values, outputs: Tensor, profile: bool
    ) -> tuple[Tensor, Tensor]:
        """The log likelihood (B,), and the statistics for `recover`.

        With `profile`, what would be integrated out is at its maximum instead.
        """

    @abstractmethod
    def recover(self, values: Values, statistics: Tensor, how: Random | str) -> None:
        """Add to `values` what the likelihood had integrated out.

        These are exact conditional draws if `how` is a random stream, and else its estimates: "mle"
        maximises the likelihood and "map" is the conditional mode in log σ0².
        """

    @abstractmethod
    def solve(self, values: Values, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The trend's coefficients (B, q, 2) and the weights (B, n, 2) of the conditional means.

        The first column is for the trend as it was drawn. The second is for its conditional mean,
        which takes Monte Carlo error out of an average.
        """

    @abstractmethod
    def weighting(self, values: Values) -> Weighting:
        """That of least squares at these values, with the data standing in for the outputs."""

    @abstractmethod
    def leave_out(
        self, values: Values, outputs: Tensor, inputs: Tensor, random: Random, samples: int
    ) -> LeftOut:
        """Predict each of these `inputs` from the rest, with so many `samples` if need be."""

    @property
    def noise_is_known(self) -> bool:
        return not any(variable.noise.inferred for variable in self.variables)

    @property
    def discrepancy(self) -> Process | None:
        """The shared one, or the variable's own."""
        first = self.variables[0]
        if self.shared is not None:
            return self.shared.process
        return first.process if first.role == "discrepancy" else None

    def residual(self, outputs: Tensor) -> Tensor:
        """The means less the simulators, on the Gaussian scale if there is one."""
        return self.mean - self.variables[0].noise.to_gaussian(outputs)

    def pick(self, runs: Mapping[ForwardModel, Tensor]) -> Tensor:
        """The variables' outputs side by side, (B, n), given their simulators'."""
        parts = [variable.pick(runs[variable.forward]) for variable in self.variables]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

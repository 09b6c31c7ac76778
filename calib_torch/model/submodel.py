"""The Gaussian likelihood of sources that are independent of all others."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..arrays import numbered
from ..errors import InputError
from ..priors.space import Values
from ..randomness import Random
from ..solvers.base import ENTRY_OPERATIONS, Factor
from ..solvers.choose import choose_solver
from ..solvers.dense import Cholesky, require_dense_memory
from ..solvers.regression import TrendBasis, regress
from ..solvers.scaled import Diagonal, ScaledFactor
from ..solvers.shared import SharedFactor
from .forward import ForwardModel
from .process import Process
from .shared import SharedDiscrepancy
from .trend import Trend, trend_matrix
from .variable import Variable

__all__ = ["Submodel"]

_LOG_TAU = math.log(math.tau)
# How many arrays of each dense matrix's size an evaluation holds, with its gradient.
_COPIES = 12


class Submodel:
    """One source, or all the sources when they have a `shared` discrepancy or a common `trend`.

    The variables' means are stacked in one vector, in which `rows` locate each. The trend's
    coefficients are integrated out, and so is σ0² when the variable is `collapsed`.
    """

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
        self.statistics_size = self.basis.size * (self.basis.size + 1) + 1

        first = variables[0]
        processes = [variable.process for variable in variables] + [shared and shared.process]
        self.in_noise_units = first.in_noise_units
        process, self.solver = first.process, None
        if (
            self.in_noise_units
            and process
            and first.data.noise.ndim == 1
            and process.constraint is process.dense
        ):
            self.solver = choose_solver(process.dense, first.data.noise, process.settings.solver)
        elif any(entry and entry.settings.solver for entry in processes):
            raise InputError(
                "A solver takes one kernel plus a diagonal, so it cannot serve a shared "
                "discrepancy or trend, correlated noise, your own constraint points or an "
                "emulator's covariance. Leave solver as None."
            )
        # With little overlap, one factorisation of all rows is cheaper than three of their union.
        self._pooled = shared is not None and len(self.mean) > 1.5 * len(shared.process.x)
        self.elements, self.operations = self._cost()
        # The numbers held for each new point when its variance is predicted.
        self.cross_size = len(self.mean) if self.solver is None else self.solver.cross_size

    def _cost(self) -> tuple[int, float]:
        """For one evaluation: the numbers held at once, and roughly the floating-point work."""
        if self.solver is not None:
            return self.solver.elements, self.solver.operations
        sizes = []  # of the dense matrices
        for variable in self.variables:
            if variable.process or variable.emulator or variable.data.noise.ndim == 2:
                sizes.append(len(variable.data.x))
            if variable.process and variable.process.scaled:
                sizes.append(len(variable.process.constraint.x))
        if self.shared is not None:
            common = self.shared.process
            sizes += [len(common.x) if self._pooled else len(self.mean)] * 3
            if common.scaled:
                sizes.append(len(common.constraint.x))
        entries = sum(size**2 for size in sizes)
        if sizes:
            require_dense_memory(max(sizes), _COPIES * entries / max(sizes) ** 2)
        linear = len(self.mean) * (1 + self.basis.size)
        factorising = sum(size**3 for size in sizes)
        return entries + linear, factorising + ENTRY_OPERATIONS * (2 * entries + linear)

    def factor(self, values: Values) -> Factor:
        """The covariance of the stacked means, over σ0² if `in_noise_units`."""
        first = self.variables[0]
        if self.solver is not None and first.process is not None:
            process = first.process
            nugget, penalty = values[process.nugget_name], process.penalty(values)
            return ScaledFactor(
                self.solver, process.rows(values), first.data.noise, nugget, penalty
            )
        blocks = [variable.covariance(values) for variable in self.variables]
        if self.shared is None:
            factors = [Diagonal(block) if block.ndim == 2 else Cholesky(block) for block in blocks]
            return factors[0] if len(factors) == 1 else _BlockDiagonal(factors, self.rows)
        common = self.shared.covariance(values)
        if self._pooled:
            return SharedFactor(blocks, self.shared.indices, common)
        index = torch.cat(self.shared.indices)
        matrix = common.index_select(1, index).index_select(2, index)
        for block, rows in zip(blocks, self.rows, strict=True):
            matrix[:, rows, rows] += block.diag_embed() if block.ndim == 2 else block
        return Cholesky(matrix)

    def log_likelihood(
        self, values: Values, outputs: Tensor, profile: bool
    ) -> tuple[Tensor, Tensor]:
        """The log likelihood (B,) for simulator `outputs` (B, n), and the statistics for
        `recover`.

        With `profile`, the trend and σ0² are at their maximum and not integrated out.
        """
        factor = self.factor(values)
        fit = regress(factor, self.basis, (self.mean - outputs)[..., None])
        squares, logdet = fit.squares[:, 0], factor.logdet
        freedom = sum(variable.data.rows for variable in self.variables)
        if not profile:
            logdet = logdet + fit.information.logdet + self.basis.logdet
            freedom -= self.basis.size
        constant = (
            sum(variable.data.log_constant for variable in self.variables) - freedom / 2 * _LOG_TAU
        )
        if self.in_noise_units:
            squares = squares + self.variables[0].data.scatter
            rest = self._given_scale(values, squares, freedom, profile)
        else:
            rest = -squares / 2
            for variable in (variable for variable in self.variables if variable.data.repeats):
                noise, data = values[variable.noise_name], variable.data
                rest = rest - (data.repeats * noise.log() + data.scatter / noise) / 2
        parts = [fit.coefficients[..., 0], fit.information.lower.flatten(1), squares[:, None]]
        return constant - logdet / 2 + rest, torch.cat(parts, 1).detach()

    def _given_scale(self, values: Values, squares: Tensor, freedom: int, profile: bool) -> Tensor:
        """log of (σ0²)^(−freedom/2)·exp(−squares/2σ0²): at σ0², at its best, or integrated over
        it.
        """
        variable = self.variables[0]
        noise = values.get(variable.noise_name, squares / freedom if profile else None)
        if noise is not None:
            return -(freedom * noise.log() + squares / noise) / 2
        shape, scale = variable.measurements.noise_prior or (0.0, 0.0)
        constant = math.lgamma(shape + freedom / 2)
        if shape:
            constant += shape * math.log(scale) - math.lgamma(shape)
        return constant - (shape + freedom / 2) * (scale + squares / 2).log()

    def recover(self, values: Values, statistics: Tensor, how: Random | str) -> None:
        """Add the trend and a collapsed σ0² to `values`.

        They are exact conditional draws if `how` is a random stream, and else its estimates: "mle"
        maximises the likelihood and "map" is the conditional mode in log σ0².
        """
        size, variable = self.basis.size, self.variables[0]
        centre, root, squares = statistics.split([size, size * size, 1], 1)
        if variable.collapsed:
            shape, scale = (how != "mle" and variable.measurements.noise_prior) or (0.0, 0.0)
            freedom = variable.data.rows - (0 if how == "mle" else size)
            gamma = torch.full_like(squares[:, 0], shape + freedom / 2)
            gamma = how.gamma(gamma) if isinstance(how, Random) else gamma
            values[variable.noise_name] = (scale + squares[:, 0] / 2) / gamma
            variable.derive(values)
        coefficients = centre[..., None]
        if isinstance(how, Random) and size:
            upper = root.unflatten(1, (size, size)).mT
            error = torch.linalg.solve_triangular(
                upper, how.normal(len(centre), size, 1), upper=True
            )
            coefficients = coefficients + self.unit(values).sqrt()[:, None, None] * error
        columns = self.basis.original(coefficients)[..., 0].unbind(1)
        values.update(zip(self.trend_names, columns, strict=True))

    @property
    def discrepancy(self) -> Process | None:
        """The shared one, or the variable's own."""
        first = self.variables[0]
        if self.shared is not None:
            return self.shared.process
        return first.process if first.role == "discrepancy" else None

    def pick(self, runs: Mapping[ForwardModel, Tensor]) -> Tensor:
        """The variables' outputs side by side, (B, n), given their simulators'."""
        parts = [variable.pick(runs[variable.forward]) for variable in self.variables]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def unit(self, values: Values) -> Tensor:
        """The variance (B,) in whose units `factor` is."""
        noise = values[self.variables[0].noise_name]
        return noise if self.in_noise_units else torch.ones_like(noise)


class _BlockDiagonal(Factor):
    def __init__(self, factors: Sequence[Factor], rows: Sequence[slice]) -> None:
        self._blocks = list(zip(factors, rows, strict=True))
        self.logdet = torch.stack([factor.logdet for factor in factors]).sum(0)

    def solve(self, rhs: Tensor) -> Tensor:
        return torch.cat([factor.solve(rhs[:, rows]) for factor, rows in self._blocks], 1)

"""The likelihood of variables with Gaussian noise, in closed form."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..priors.space import Values, stack
from ..randomness import Random
from ..solvers.regression import regress
from ..solvers.scaled import ScaledFactor
from .covariance import Covariance
from .shared import SharedDiscrepancy
from .submodel import Submodel
from .trend import Trend
from .variable import Variable

__all__ = ["GaussianSubmodel"]

_LOG_TAU = math.log(math.tau)


class GaussianSubmodel(Submodel):
    """The trend's coefficients are integrated out, and so is σ0² if the variable is `collapsed`."""

    def __init__(
        self, variables: Sequence[Variable], shared: SharedDiscrepancy | None, trend: Trend
    ) -> None:
        super().__init__(variables, shared, trend)
        self.covariance = Covariance(variables, self.rows, shared, self.basis.size)
        self.elements, self.operations = self.covariance.elements, self.covariance.operations
        solver = self.covariance.solver
        self.cross_size = len(self.mean) if solver is None else solver.cross_size
        self.statistics_size = self.basis.size * (self.basis.size + 1) + 1

    def log_likelihood(
        self, values: Values, outputs: Tensor, profile: bool
    ) -> tuple[Tensor, Tensor]:
        factor = self.covariance.factor(values)
        fit = regress(factor, self.basis, (self.mean - outputs)[..., None])
        squares, logdet = fit.squares[:, 0], factor.logdet
        freedom = sum(variable.data.rows for variable in self.variables)
        if not profile:
            logdet = logdet + fit.information.logdet + self.basis.logdet
            freedom -= self.basis.size
        constant = (
            sum(variable.data.log_constant for variable in self.variables) - freedom / 2 * _LOG_TAU
        )
        if self.covariance.in_noise_units:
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
            coefficients = coefficients + self.covariance.unit(values).sqrt()[:, None, None] * error
        columns = self.basis.original(coefficients)[..., 0].unbind(1)
        values.update(zip(self.trend_names, columns, strict=True))

    def solve(self, values: Values, outputs: Tensor) -> tuple[Tensor, Tensor]:
        factor = self.covariance.factor(values)
        residual = (self.mean - outputs)[..., None]
        expected = self.basis.original(regress(factor, self.basis, residual).coefficients)
        trend = torch.cat([stack(values, self.trend_names)[..., None], expected], 2)
        residual = residual - self.trend_matrix @ trend
        if isinstance(factor, ScaledFactor):
            return trend, factor.weights(residual)
        return trend, factor.solve(residual) / self.covariance.unit(values)[:, None, None]

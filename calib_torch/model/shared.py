"""The discrepancy that several sources share."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..arrays import ArrayLike, as_tensor, to_numpy
from ..errors import InputError
from ..priors.space import Parameter, Values
from .alignment import align
from .discrepancy import GaSP
from .process import Process
from .variable import Variable, half_cauchy

__all__ = ["SharedDiscrepancy"]


class SharedDiscrepancy:
    """A process of variance τ² on the union of the inputs, in which `indices` place each's."""

    def __init__(self, settings: GaSP, variables: Sequence[Variable], tolerance: ArrayLike) -> None:
        self._variables, device = variables, variables[0].data.x.device
        self.name = variables[0].name
        forward, prefix = variables[0].forward, variables[0].measurements.prefix
        self.variance_name = f"{prefix}discrepancy_variance"
        settings = settings._for_inputs(forward.source.new_inputs)
        union, places = align([to_numpy(variable.data.x) for variable in variables], tolerance)
        self.indices = [torch.as_tensor(index, device=device) for index in places]
        rows = sum(variable.data.rows for variable in variables)
        self.process = process = Process(
            settings,
            as_tensor(union, device),
            rows,
            prefix,
            default_rule="sqrt_n",
            theta=forward.theta_names,
        )
        if process.nugget_setting is not None:
            raise InputError(
                "A shared discrepancy has no nugget, since each source has its own noise. "
                "Give its variance instead."
            )
        pooled = np.concatenate([to_numpy(variable.data.y) for variable in variables])
        self._spread = float(np.std(pooled, ddof=1)) or variables[0].data.spread
        centre = math.log(self._spread**2) - 2
        self._variance = Parameter(self.variance_name, settings.variance, centre=centre, scale=2.5)
        self.parameters = [*process.parameters, self._variance]
        self.reported = [parameter.name for parameter in self.parameters if parameter.varies]
        self._process_prior = process.bind_prior(
            None, noise=process.x.new_ones(len(union)), trend=process.x[:, :0]
        )

    @property
    def default_lambda_z(self) -> float | None:
        """The value of an S-GaSP's λ_z, if the user has left that to us."""
        is_default = getattr(self.process.settings, "lambda_z", 0) is None
        return self.process.fixed_lambda_z if is_default else None

    def derive(self, values: Values) -> None:
        """Add the nugget that the rule "auto" and the reference prior use: mean σ0² over τ²."""
        noise = torch.stack([values[variable.noise.name] for variable in self._variables]).mean(0)
        values[self.process.nugget_name] = noise / values[self.variance_name]

    def log_prior(self, values: Values) -> Tensor | float:
        """τ is half-Cauchy by default, because the prior 1/τ² gives an improper posterior."""
        density = 0.0 if self._process_prior is None else self._process_prior(values)
        if self._variance.setting is None:
            return density + half_cauchy(values[self.variance_name], self._spread)
        return density

    def covariance(self, values: Values) -> Tensor:
        """τ²·K or τ²·K_z on the union, (B, n, n)."""
        return values[self.variance_name][:, None, None] * self.process.matrix(values)

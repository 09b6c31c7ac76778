"""The discrepancy that several sources share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import as_tensor, to_numpy
from ..errors import InputError
from ..priors.space import Parameter, Values
from .alignment import align
from .discrepancy import GaSP
from .field import Field
from .member import Member, half_cauchy

__all__ = ["SharedDiscrepancy"]


class SharedDiscrepancy:
    """A field of variance τ² on the union of the members' inputs, in which `indices` place them."""

    variance_name = "discrepancy_variance"

    def __init__(self, process: GaSP, members: Sequence[Member], tolerance: Any) -> None:
        self._members, device = members, members[0].data.x.device
        process = process._for_inputs(members[0].source.input_names)
        union, places = align([to_numpy(member.data.x) for member in members], tolerance)
        self.indices = [torch.as_tensor(index, device=device) for index in places]
        rows = sum(member.data.rows for member in members)
        self.field = field = Field(
            process,
            as_tensor(union, device),
            rows,
            default_rule="sqrt_n",
            theta=members[0].theta_names,
        )
        if field.nugget_setting is not None:
            raise InputError(
                "A shared discrepancy has no nugget, since each source has its own noise. "
                "Give its variance instead."
            )
        pooled = np.concatenate([member.source.y for member in members])
        self._spread = float(np.std(pooled, ddof=1)) or members[0].data.spread
        centre = math.log(self._spread**2) - 2
        self._variance = Parameter(self.variance_name, process.variance, centre=centre, scale=2.5)
        self.parameters = [*field.parameters, self._variance]
        self.reported = [parameter.name for parameter in self.parameters if parameter.varies]
        self._field_prior = field.bind_prior(
            None, noise=field.x.new_ones(len(union)), trend=field.x[:, :0]
        )

    def derive(self, values: Values) -> None:
        """Add the nugget that the rule "auto" and the reference prior use: mean σ0² over τ²."""
        noise = torch.stack([values[member.noise_name] for member in self._members]).mean(0)
        values[self.field.nugget_name] = noise / values[self.variance_name]

    def log_prior(self, values: Values) -> Tensor | float:
        """τ is half-Cauchy by default, because the prior 1/τ² gives an improper posterior."""
        density = 0.0 if self._field_prior is None else self._field_prior(values)
        if self._variance.setting is None:
            return density + half_cauchy(values[self.variance_name], self._spread)
        return density

    def covariance(self, values: Values) -> Tensor:
        """τ²·K or τ²·K_z on the union, (B, n, n)."""
        return values[self.variance_name][:, None, None] * self.field.matrix(values)

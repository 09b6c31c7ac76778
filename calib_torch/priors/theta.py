"""θ as the user states it: a range, a prior or a fixed number for each name."""

import math
import numbers
from collections.abc import Mapping

import numpy as np
import torch
from torch.distributions import Distribution

from ..arrays import ArrayLike, as_range, as_tensor, number, to_numpy
from ..errors import InputError
from ..randomness import Random
from .distributions import on_device
from .scalar import as_prior
from .space import Parameter

__all__ = ["Theta", "at_levels", "theta_parameters"]

# For each name: (low, high), a torch, Pyro or SciPy distribution, or a number.
Theta = Mapping[str, ArrayLike | Distribution]

_DRAWS_FOR_QUANTILES = 100_000


def theta_parameters(theta: Theta, what: str = "theta") -> list[Parameter]:
    """The parameters that the argument `what` states."""
    if not isinstance(theta, Mapping) or not theta:
        raise InputError(f"{what}={theta!r} must be a dict such as {{'rate': (0, 50)}}.")
    parameters = []
    for name, value in theta.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"{what} has the key {name!r}. Name each parameter with a string.")
        if (prior := as_prior(value)) is not None:
            parameters.append(Parameter(name, prior, (-math.inf, math.inf)))
        elif isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0:
            parameters.append(Parameter(name, number(value, f"{what}[{name!r}]")))
        else:
            parameters.append(Parameter(name, None, as_range(value, f"{what}[{name!r}]")))
    return parameters


def at_levels(parameters: list[Parameter], levels: np.ndarray) -> np.ndarray:
    """The quantiles of each parameter's prior at its column of `levels` (..., p)."""
    pairs = zip(parameters, np.moveaxis(levels, -1, 0), strict=True)
    return np.stack([_quantiles(parameter, column) for parameter, column in pairs], -1)


def _quantiles(parameter: Parameter, levels: np.ndarray) -> np.ndarray:
    if parameter.setting is None:
        low, high = parameter.bounds
        return low + (high - low) * levels
    if not isinstance(parameter.setting, Distribution):
        return np.full_like(levels, parameter.setting)
    if len(parameter.labels) > 1:
        raise InputError(
            f"A design takes one number at a time, and the prior of {parameter.name!r} is over a "
            "vector. Give each entry a name of its own."
        )
    cpu = torch.device("cpu")
    prior = on_device(parameter.setting, cpu)
    try:
        return to_numpy(prior.icdf(as_tensor(levels, cpu)))
    except NotImplementedError:
        with Random(0, cpu).as_global():
            return np.quantile(to_numpy(prior.sample((_DRAWS_FOR_QUANTILES,))), levels)

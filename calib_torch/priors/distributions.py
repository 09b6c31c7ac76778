"""Users' torch and Pyro distributions as priors on an unconstrained, standardised space."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from ..arrays import allocating_on, as_tensor
from ..errors import InputError
from ..randomness import Random

__all__ = ["StandardisedPrior", "interval", "on_device", "support_bounds"]


class StandardisedPrior:
    """A map from z to the support of `distribution`, scaled so that the prior of z is near N(0, I).

    A scalar distribution is cut to `bounds`. `size` counts the entries of a value and `dimension`
    those of z, which differ on a simplex.
    """

    def __init__(
        self,
        name: str,
        distribution: Distribution,
        device: torch.device,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self._prior = prior = on_device(distribution, device)
        self._shape = prior.batch_shape + prior.event_shape
        self.size = self._shape.numel()
        support = _support(prior)
        if support.is_discrete:
            raise InputError(f"The prior of {name!r} is discrete. Give a continuous distribution.")
        self._support = support
        if self.size == 1:
            low, high = support_bounds(prior)
            low, high = max(bounds[0], low), min(bounds[1], high)
            if low >= high:
                raise InputError(f"The prior of {name!r} has no mass in {bounds}. Choose another.")
            self._support = interval(low, high)
        self._transform = biject_to(self._support)
        self._free_shape = self._transform.inverse_shape(self._shape)
        self.dimension = math.prod(self._free_shape)
        self._centre, self._scale = self._standardise(device)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For z (B, dimension): the values (B, size), their log prior and log|∂value/∂z|."""
        free = (self._centre + self._scale * z).reshape(len(z), *self._free_shape)
        value = self._transform(free)
        jacobian = self._transform.log_abs_det_jacobian(free, value).reshape(len(z), -1).sum(1)
        with allocating_on(z.device):
            density = self._prior.log_prob(value).reshape(len(z), -1).sum(1)
        return value.reshape(len(z), -1), density, jacobian + self._scale.log().sum()

    def _standardise(self, device: torch.device) -> tuple[Tensor, Tensor]:
        centre = torch.zeros(self.dimension, dtype=torch.float64, device=device)
        try:
            with Random(0, device).as_global():
                draws = self._prior.sample((2000,)).to(centre)
        except NotImplementedError:
            return centre, centre + 2
        free = self._transform.inv(draws).reshape(len(draws), -1)
        free = free[
            self._support.check(draws).reshape(len(draws), -1).all(1) & free.isfinite().all(1)
        ]
        if len(free) < 10:
            return centre, centre + 2
        low, centre, high = free.quantile(free.new_tensor([0.0228, 0.5, 0.9772]), dim=0)
        return centre, (high - low).clamp(min=1e-300) / 4


def support_bounds(distribution: Distribution) -> tuple[float, float]:
    """The least and greatest values that any entry can take."""
    support = _support(distribution)
    low = as_tensor(getattr(support, "lower_bound", -math.inf), "cpu")
    high = as_tensor(getattr(support, "upper_bound", math.inf), "cpu")
    return float(low.min()), float(high.max())


def _support(distribution: Distribution) -> Any:
    support: Any = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def interval(low: float, high: float) -> constraints.Constraint:
    """The support between two ends, which may be infinite."""
    if math.isfinite(low):
        return constraints.interval(low, high) if high < math.inf else constraints.greater_than(low)
    return constraints.less_than(high) if high < math.inf else constraints.real


def on_device(distribution: Distribution, device: torch.device) -> Any:
    """A copy in float64 on `device`, which gives NaN or −inf for a bad value and does not raise."""
    return _moved(distribution, device, {})


def _moved(item: Any, device: torch.device, seen: dict[int, Any]) -> Any:
    if isinstance(item, Tensor):
        return item.detach().to(device, torch.float64 if item.is_floating_point() else item.dtype)
    if type(item) in (list, tuple):
        return type(item)(_moved(entry, device, seen) for entry in item)
    if isinstance(item, dict):
        return type(item)((key, _moved(entry, device, seen)) for key, entry in item.items())
    if not isinstance(item, Distribution | Transform | constraints.Constraint):
        return item
    if id(item) not in seen:
        seen[id(item)] = clone = copy.copy(item)
        vars(clone).update(_moved(dict(vars(clone)), device, seen))
        if isinstance(clone, Distribution):
            vars(clone)["_validate_args"] = False
    return seen[id(item)]

"""Counts of independent events."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from .counts import Counts

__all__ = ["Poisson"]


class Poisson(Counts):
    """Counts whose mean and variance are the centre. It needs `discrepancy=None`."""

    def distribution(self, centre: Tensor) -> Distribution:
        return _Poisson(self.expected(centre))


class _Poisson(torch.distributions.Poisson):
    def cdf(self, value: Tensor) -> Tensor:
        return torch.special.gammaincc(value.floor().clamp(min=0) + 1, self.rate) * (value >= 0)

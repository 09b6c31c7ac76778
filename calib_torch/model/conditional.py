"""The Gaussian distribution of a source's terms at new inputs, given the data and all
parameters.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..priors.space import Values
from ..solvers.base import Factor
from ..solvers.regression import regress
from ..solvers.scaled import ScaledFactor
from .field import Field, stack
from .group import Group
from .member import Member
from .trend import trend_matrix

__all__ = ["Conditional", "solve_draws"]


def solve_draws(group: Group, values: Values, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The trend's coefficients (B, q, 2) and the weights (B, n, 2) of the conditional means.

    The first column is for the trend as it was drawn. The second is for its conditional mean, which
    takes Monte Carlo error out of an average.
    """
    factor = group.factor(values)
    residual = (group.mean - outputs)[..., None]
    expected = group.basis.original(regress(factor, group.basis, residual).coefficients)
    trend = torch.cat([stack(values, group.trend_names)[..., None], expected], 2)
    residual = residual - group.trend_matrix @ trend
    if isinstance(factor, ScaledFactor):
        return trend, factor.weights(residual)
    return trend, _scale(1 / group.unit(values), factor.solve(residual))


class _Process(NamedTuple):
    """A Gaussian term: `between(a, b)` is its prior covariance, or its variance when b is None."""

    between: Callable[[Tensor, Tensor | None], Tensor]
    x: Tensor  # where the data see it
    rows: Tensor  # the group's rows that hold it
    places: Tensor  # each such row's place in x
    field: Field | None = None
    variance_name: str = ""


class Conditional:
    """Moments of the terms "simulator", "trend", "shared_trend", "discrepancy" and "bias".

    `values` hold a batch of B draws of every parameter, the trend and noise variance included. For
    the simulator, the moments are those of the data's correction to an emulator.
    """

    def __init__(self, group: Group, member: Member, values: Values) -> None:
        self._group, self._member, self._values = group, member, values
        self._processes: dict[str, _Process] = {}
        everything = torch.arange(len(group.mean), device=group.mean.device)
        own = everything[group.rows[group.members.index(member)]]
        if member.field is not None:
            self._add(member.role, member.field, member.variance_name, own, own - own[0])
        if (shared := group.shared) is not None:
            self._add(
                "discrepancy",
                shared.field,
                shared.variance_name,
                everything,
                torch.cat(shared.indices),
            )
        if (emulator := member.emulator) is not None:
            theta = member.arguments(values)
            self._processes["simulator"] = _Process(
                lambda a, b: emulator.covariance(a, b, theta), member.data.x, own, own - own[0]
            )

    def _add(
        self, term: str, field: Field, variance_name: str, rows: Tensor, places: Tensor
    ) -> None:
        values = self._values

        def between(a: Tensor, b: Tensor | None) -> Tensor:
            return _scale(values[variance_name], field.between(values, a, b))

        self._processes[term] = _Process(between, field.x, rows, places, field, variance_name)

    @cached_property
    def _factor(self) -> Factor:
        return self._group.factor(self._values)

    def means(self, x: Tensor, trend: Tensor, weights: Tensor) -> dict[str, Tensor]:
        """Each term's mean (B, m), for one column of what `solve_draws` gave."""
        member, group, values = self._member, self._group, self._values
        named = values | dict(zip(group.trend_names, trend.unbind(1), strict=True))
        means = {
            "trend": stack(named, member.trend_names) @ trend_matrix(member.source.trend, x).T,
            "shared_trend": stack(named, group.common_names) @ trend_matrix(group.trend, x).T,
        }
        for term, process in self._processes.items():
            own = weights.new_zeros(len(weights), len(process.x)).index_add_(
                1, process.places, weights[:, process.rows]
            )
            if process.field is None:
                means[term] = (own[:, None] @ process.between(process.x, x))[:, 0]
            elif group.solver is not None:
                means[term] = group.solver.combine(process.field.rows(values), own, x)
            else:
                means[term] = process.field.combine(
                    values, _scale(values[process.variance_name], own), x
                )
        return means

    def covariances(self, x: Tensor, full: bool = False) -> dict[tuple[str, str], Tensor]:
        """Between each ordered pair of random terms: at each point (B, m), or in `full` (B, m,
        m).
        """
        group, values = self._group, self._values
        crosses, result = {}, {}
        for term, process in self._processes.items():
            if (
                group.solver is not None
                and process.field
                and isinstance(self._factor, ScaledFactor)
            ):
                unit = group.solver.covariance(
                    process.field.rows(values), self._factor.inner, x, full
                )
                return {(term, term): _scale(values[process.variance_name], unit)}
            own = process.between(process.x, x)[:, process.places]
            crosses[term] = own.new_zeros(len(own), len(group.mean), len(x)).index_add_(
                1, process.rows, own
            )
        for term, cross in crosses.items():
            solved = _scale(-1 / group.unit(values), self._factor.solve(cross))
            for other, left in crosses.items():
                result[other, term] = left.mT @ solved if full else (left * solved).sum(1)
            result[term, term] += self._processes[term].between(x, x if full else None)
        return result


def _scale(factor: Tensor, batch: Tensor) -> Tensor:
    return factor.reshape(-1, *[1] * (batch.ndim - 1)) * batch

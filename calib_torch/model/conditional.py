"""The Gaussian distribution of a source's terms at new inputs, given the data and all parameters."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..priors.space import Values
from ..solvers.base import Factor
from ..solvers.regression import regress
from ..solvers.scaled import ScaledFactor
from .field import Field, stack
from .likelihood import Likelihood
from .member import Member
from .trend import trend_matrix

__all__ = ["Conditional"]


class _Process(NamedTuple):
    """A Gaussian term: `between(a, b)` is its prior covariance, or its variance when b is None."""

    between: Callable[[Tensor, Tensor | None], Tensor]
    x: Tensor  # where the data see it
    rows: Tensor  # the group's rows that hold it
    places: Tensor  # each such row's place in x
    field: Field | None = None
    variance: Tensor | None = None


class Conditional:
    """Moments of the terms "simulator", "trend", "shared_trend", "discrepancy" and "bias".

    `values` hold a batch of B draws of every parameter, the trend and noise variance included.
    `outputs` (B, n) are the simulators at the data of the member's group. With `expected`, the
    trend is at its conditional mean and not at its draw, which takes Monte Carlo error out of means.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        member: Member,
        values: Values,
        outputs: Tensor,
        expected: bool = False,
    ) -> None:
        self._member, self._values = member, values
        self._group = group = likelihood.group_of(member)
        if expected and group.basis.size:
            fit = regress(self._factor, group.basis, (group.mean - outputs)[..., None])
            self._values = values = values | group.name_trend(fit.coefficients)
        trend = stack(values, group.trend_names) @ group.trend_matrix.T
        self._residual = (group.mean - trend - outputs)[..., None]
        self._unit = group.unit(values)
        self._processes: dict[str, _Process] = {}
        everything = torch.arange(len(group.mean), device=outputs.device)
        own = everything[group.rows[group.members.index(member)]]
        if member.field is not None:
            self._add(member.role, member.field, values[member.variance_name], own, own - own[0])
        if group.shared is not None:
            shared = group.shared
            self._add(
                "discrepancy",
                shared.field,
                values[shared.variance_name],
                everything,
                torch.cat(shared.indices),
            )
        if (emulator := member.emulator) is not None:
            theta = member.arguments(values)
            self._processes["simulator"] = _Process(
                lambda a, b: emulator.covariance(a, b, theta), member.data.x, own, own - own[0]
            )

    def _add(self, term: str, field: Field, variance: Tensor, rows: Tensor, places: Tensor) -> None:
        def between(a: Tensor, b: Tensor | None) -> Tensor:
            return _scale(variance, field.between(self._values, a, b))

        self._processes[term] = _Process(between, field.x, rows, places, field, variance)

    @cached_property
    def _factor(self) -> Factor:
        return self._group.factor(self._values)

    @cached_property
    def _weights(self) -> Tensor:
        """Σ⁻¹e, (B, n)."""
        return self._factor.solve(self._residual)[..., 0] / self._unit[:, None]

    def mean(self, term: str, x: Tensor) -> Tensor:
        """(B, m). For the simulator, this is only the data's correction to an emulator."""
        member, group, values = self._member, self._group, self._values
        if term == "trend":
            return stack(values, member.trend_names) @ trend_matrix(member.source.trend, x).T
        if term == "shared_trend":
            return stack(values, group.common_names) @ trend_matrix(group.trend, x).T
        process = self._processes.get(term)
        if process is None:
            return x.new_zeros(len(self._unit), len(x))
        if group.solver is not None and process.field and isinstance(self._factor, ScaledFactor):
            weights = self._factor.weights(self._residual)[..., 0]
            return group.solver.combine(process.field.rows(values), weights, x)
        weights = x.new_zeros(len(self._unit), len(process.x))
        weights.index_add_(1, process.places, self._weights[:, process.rows])
        if process.field is None or process.variance is None:
            return (weights[:, None] @ process.between(process.x, x))[:, 0]
        return process.field.combine(values, _scale(process.variance, weights), x)

    def covariance(self, terms: Collection[str], x: Tensor, full: bool = False) -> Tensor:
        """Of the sum of `terms`: the variances (B, m), or the `full` matrices (B, m, m)."""
        processes = [self._processes[term] for term in terms if term in self._processes]
        if not processes:
            return x.new_zeros(len(self._unit), *[len(x)] * (1 + full))
        solver, (first, *_) = self._group.solver, processes
        if (
            solver is not None
            and first.field
            and first.variance is not None
            and isinstance(self._factor, ScaledFactor)
        ):
            return _scale(
                first.variance,
                solver.covariance(first.field.rows(self._values), self._factor.inner, x, full),
            )
        cross = x.new_zeros(*self._residual.shape[:2], len(x))
        for process in processes:
            cross.index_add_(1, process.rows, process.between(process.x, x)[:, process.places])
        solved = _scale(1 / self._unit, self._factor.solve(cross))
        explained = cross.mT @ solved if full else (cross * solved).sum(1)
        return sum((process.between(x, x if full else None) for process in processes), -explained)


def _scale(factor: Tensor, batch: Tensor) -> Tensor:
    return factor.reshape(-1, *[1] * (batch.ndim - 1)) * batch

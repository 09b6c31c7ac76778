"""The model of the data, apart from the prior of θ. Results keep this to predict from."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..arrays import CHUNK, slices
from ..errors import InputError, check_choice
from ..priors.space import Values
from ..randomness import Random
from .discrepancy import GaSP
from .group import Group
from .member import Member
from .shared import SharedDiscrepancy
from .source import Source
from .trend import Trend

__all__ = ["Likelihood", "take"]


def take(values: Values, rows: Any) -> Values:
    """Some rows of a batch of values."""
    return {name: value[rows] for name, value in values.items()}


class Likelihood:
    """Sources, sorted into independent groups.

    `parameters` are what must be inferred beside θ. `reported` names, in order, all that varies in
    a result, which includes what is derived or drawn afterwards.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        theta_names: Sequence[str],
        discrepancy: GaSP | None,
        trend: Trend,
        tolerance: Any,
        device: torch.device,
    ) -> None:
        self.sources, self.theta_names, self.device = list(sources), list(theta_names), device
        self.discrepancy, self.trend, self.tolerance = discrepancy, trend, tolerance
        names = [source.name or f"source_{index + 1}" for index, source in enumerate(sources)]
        if len(set(names)) < len(names):
            raise InputError(f"Two sources have the same name in {names}. Give each its own.")
        # With one source and no bias, the discrepancy is that source's own process.
        own = len(sources) == 1 and sources[0].bias is None
        is_shared = discrepancy is not None and not own
        coupled = is_shared or (trend is not None and len(sources) > 1)
        if coupled:
            _check_same_inputs(sources, names)
        self.members = [
            Member(
                source,
                name,
                prefix="" if own else f"{name}.",
                theta=theta_names,
                process=discrepancy if own else source.bias,
                role="discrepancy" if own else "bias",
                alone=not coupled,
                device=device,
            )
            for source, name in zip(sources, names, strict=True)
        ]
        self.shared = (
            SharedDiscrepancy(discrepancy, self.members, tolerance)
            if discrepancy and is_shared
            else None
        )
        sets = [self.members] if coupled else [[member] for member in self.members]
        self.groups = [Group(members, self.shared, trend) for members in sets]
        # The shared part comes last because it derives its nugget from the members' noise.
        self.owners: list[Member | SharedDiscrepancy] = [
            *self.members,
            *filter(None, [self.shared]),
        ]
        self.parameters = [parameter for owner in self.owners for parameter in owner.parameters]
        self.reported = [*theta_names, *(self.shared.reported if self.shared else [])]
        self.reported += self.groups[0].common_names
        self.reported += [name for member in self.members for name in member.reported]
        self.statistics_size = sum(group.statistics_size for group in self.groups)
        self.batch = max(
            1, CHUNK // max(group.elements // len(group.members) for group in self.groups)
        )

    @property
    def operations(self) -> float:
        """Roughly the floating-point work of one evaluation, simulators included."""
        parts: list[Any] = [*self.groups, *(member.simulator for member in self.members)]
        return sum(part.operations for part in parts)

    def member(self, name: str) -> Member:
        """The source of this name."""
        names = [member.name for member in self.members]
        check_choice("source", name, names)
        return self.members[names.index(name)]

    def group_of(self, member: Member) -> Group:
        return next(group for group in self.groups if member in group.members)

    def by_group(self, outputs: Tensor) -> Iterator[tuple[Group, Tensor]]:
        """Each group with its columns of `outputs` (B, Σn_l)."""
        columns = outputs.split([len(group.mean) for group in self.groups], 1)
        return zip(self.groups, columns, strict=True)

    def derive(self, values: Values) -> Values:
        """`values` with the fixed parameters and all that follows from the others."""
        like = next(iter(values.values()))
        fixed = {p.name: p.setting for p in self.parameters if isinstance(p.setting, float)}
        values = {name: torch.full_like(like, value) for name, value in fixed.items()} | values
        for owner in self.owners:
            owner.derive(values)
        return values

    def __call__(
        self, values: Values, outputs: Tensor, profile: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The log likelihood (B,) and the statistics for `complete`.

        `outputs` (B, Σn_l) are the members' simulators side by side.
        """
        totals, statistics = [], []
        for rows, part in self._pieces(values):
            pairs = self.by_group(outputs[rows])
            terms, numbers = zip(
                *(g.log_likelihood(part, f, profile) for g, f in pairs), strict=True
            )
            totals.append(sum(terms[1:], terms[0]))
            statistics.append(torch.cat(numbers, 1))
        return torch.cat(totals), torch.cat(statistics)

    def review(self, values: Values) -> list[str]:
        """What the simulators have to say about being used at these fitted values."""
        notes = (n for m in self.members for n in m.simulator.review(m.data.x, m.arguments(values)))
        return list(dict.fromkeys(notes))

    def log_prior(self, values: Values) -> Tensor:
        """The log prior (B,) of the `parameters` that have no distribution of their own."""
        # In pieces, because the reference prior factorises matrices as the likelihood does.
        pieces = []
        for _, part in self._pieces(values):
            zero = torch.zeros_like(part[self.theta_names[0]])
            pieces.append(zero + sum(owner.log_prior(part) for owner in self.owners))
        return torch.cat(pieces)

    def _pieces(self, values: Values) -> Iterator[tuple[slice, Values]]:
        size = len(values[self.theta_names[0]])
        for rows in slices(size, self.batch):
            yield rows, take(values, rows) if size > self.batch else values

    def complete(self, values: Values, statistics: Tensor, how: Random | str) -> Values:
        """The `reported` values, with what the likelihood had integrated out put back."""
        values = self.derive(values)
        parts = statistics.split([group.statistics_size for group in self.groups], 1)
        for group, part in zip(self.groups, parts, strict=True):
            group.complete(values, part, how)
        return {name: values[name] for name in self.reported}


def _check_same_inputs(sources: Sequence[Source], names: Sequence[str]) -> None:
    first = sources[0].input_names
    for source, name in zip(sources, names, strict=True):
        other = source.input_names
        if len(other) != len(first) or (other != first and set(other) == set(first)):
            raise InputError(
                f"Source {name!r} has inputs {other} and source {names[0]!r} has {first}. A shared "
                "discrepancy or trend needs the same inputs in the same order; otherwise use "
                "discrepancy=None and give each source a bias."
            )

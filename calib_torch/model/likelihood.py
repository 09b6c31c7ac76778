"""The model of the data, apart from the prior of θ. Results keep this to predict from."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..arrays import CHUNK, ArrayLike, slices
from ..errors import InputError, check_choice
from ..priors.space import Parameter, Values, labels_of
from ..randomness import Random
from .discrepancy import GaSP
from .shared import SharedDiscrepancy
from .source import Source
from .submodel import Submodel
from .trend import Trend
from .variable import Variable

__all__ = ["Likelihood", "take"]


def take(values: Values, rows: slice | Tensor) -> Values:
    """Some rows of a batch of values."""
    return {name: value[rows] for name, value in values.items()}


class Likelihood:
    """Sources, sorted into independent submodels.

    `parameters` are what must be inferred beside θ. `reported` names, in order, all that varies in
    a result, which includes what is derived or drawn afterwards.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        theta: Sequence[Parameter],
        discrepancy: GaSP | None,
        trend: Trend,
        tolerance: ArrayLike,
        device: torch.device,
    ) -> None:
        self.sources, self.theta, self.device = list(sources), list(theta), device
        self.theta_names = theta_names = [label for p in theta for label in p.labels]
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
        self.variables = [
            Variable(
                source,
                name,
                prefix="" if own else f"{name}.",
                theta=theta_names,
                settings=discrepancy if own else source.bias,
                role="discrepancy" if own else "bias",
                alone=not coupled,
                device=device,
            )
            for source, name in zip(sources, names, strict=True)
        ]
        self.shared = (
            SharedDiscrepancy(discrepancy, self.variables, tolerance)
            if discrepancy and is_shared
            else None
        )
        sets = [self.variables] if coupled else [[variable] for variable in self.variables]
        self.submodels = [Submodel(variables, self.shared, trend) for variables in sets]
        # The shared part comes last because it derives its nugget from the variables' noise.
        self.parts: list[Variable | SharedDiscrepancy] = [
            *self.variables,
            *filter(None, [self.shared]),
        ]
        self.parameters = [parameter for part in self.parts for parameter in part.parameters]
        self.reported = [*labels_of(theta), *(self.shared.reported if self.shared else [])]
        self.reported += self.submodels[0].common_names
        self.reported += [name for variable in self.variables for name in variable.reported]
        self.statistics_size = sum(submodel.statistics_size for submodel in self.submodels)
        self.batch = max(
            1,
            CHUNK
            // max(submodel.elements // len(submodel.variables) for submodel in self.submodels),
        )

    @property
    def operations(self) -> float:
        """Roughly the floating-point work of one evaluation, simulators included."""
        simulators = sum(variable.simulator.operations for variable in self.variables)
        return simulators + sum(submodel.operations for submodel in self.submodels)

    def variable(self, name: str) -> Variable:
        """The source of this name."""
        names = [variable.name for variable in self.variables]
        check_choice("source", name, names)
        return self.variables[names.index(name)]

    def submodel_of(self, variable: Variable) -> Submodel:
        return next(submodel for submodel in self.submodels if variable in submodel.variables)

    def by_submodel(self, outputs: Tensor) -> Iterator[tuple[Submodel, Tensor]]:
        """Each submodel with its columns of `outputs` (B, Σn_l)."""
        columns = outputs.split([len(submodel.mean) for submodel in self.submodels], 1)
        return zip(self.submodels, columns, strict=True)

    def with_fixed(self, values: Values) -> Values:
        """`values` with the parameters that are held fixed."""
        like = next(iter(values.values()))
        parameters = (p for p in self.theta + self.parameters if p.name not in values)
        return values | {
            p.name: torch.full_like(like, p.setting)
            for p in parameters
            if isinstance(p.setting, float)
        }

    def derive(self, values: Values) -> Values:
        """`values` with the fixed parameters and all that follows from the others."""
        values = self.with_fixed(values)
        for part in self.parts:
            part.derive(values)
        return values

    def __call__(
        self, values: Values, outputs: Tensor, profile: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The log likelihood (B,) and the statistics for `recover`.

        `outputs` (B, Σn_l) are the variables' simulators side by side.
        """
        totals, statistics = [], []
        for rows, part in self._pieces(values):
            pairs = self.by_submodel(outputs[rows])
            terms, numbers = zip(
                *(g.log_likelihood(part, f, profile) for g, f in pairs), strict=True
            )
            totals.append(sum(terms[1:], terms[0]))
            statistics.append(torch.cat(numbers, 1))
        return torch.cat(totals), torch.cat(statistics)

    def cautions(self, values: Values) -> list[str]:
        """What the simulators have to say about being used at these fitted values."""
        notes = (
            n for m in self.variables for n in m.simulator.cautions(m.data.x, m.arguments(values))
        )
        return list(dict.fromkeys(notes))

    def log_prior(self, values: Values) -> Tensor:
        """The log prior (B,) of the `parameters` that have no distribution of their own."""
        # In pieces, because the reference prior factorises matrices as the likelihood does.
        pieces = []
        for _, piece in self._pieces(values):
            zero = torch.zeros_like(piece[self.theta_names[0]])
            pieces.append(zero + sum(part.log_prior(piece) for part in self.parts))
        return torch.cat(pieces)

    def _pieces(self, values: Values) -> Iterator[tuple[slice, Values]]:
        size = len(values[self.theta_names[0]])
        for rows in slices(size, self.batch):
            yield rows, take(values, rows) if size > self.batch else values

    def recover(self, values: Values, statistics: Tensor, how: Random | str) -> Values:
        """The `reported` values, with what the likelihood had integrated out put back."""
        values = self.derive(values)
        parts = statistics.split([submodel.statistics_size for submodel in self.submodels], 1)
        for submodel, part in zip(self.submodels, parts, strict=True):
            submodel.recover(values, part, how)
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

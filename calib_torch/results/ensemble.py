"""The draws that predictions use, with the solves that all predictions share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..arrays import CHUNK, slices
from ..model.conditional import solve_draws
from ..model.likelihood import Likelihood, take
from ..model.submodel import Submodel
from ..priors.space import Values
from ..progress import progress_bar

__all__ = ["TABLE", "Ensemble"]

# The most numbers in one table of draws by points.
TABLE = 8 * CHUNK
# The most draws times inputs for which solves are kept, at 16 bytes each.
_MOST_KEPT = 3e7


class Ensemble:
    """`size` draws `values` of every parameter."""

    def __init__(self, likelihood: Likelihood, values: Values) -> None:
        self.likelihood, self.values = likelihood, values
        self.size = len(values[likelihood.theta_names[0]])
        self._solved: dict[Submodel, tuple[Tensor, Tensor]] = {}

    def at_data(
        self, submodel: Submodel, values: Values, batch: int
    ) -> Iterator[tuple[Values, Tensor]]:
        """Batches of `values`, with the submodel's simulators at its data."""
        # Simulators take larger batches than factorisations do, since an ODE pays by the call.
        for block in slices(
            len(values[self.likelihood.theta_names[0]]), TABLE // len(submodel.mean)
        ):
            outer = take(values, block)
            outputs = submodel.simulate(outer)
            for rows in slices(len(outputs), min(batch, self.likelihood.batch)):
                yield take(outer, rows), outputs[rows]

    def solved(self, submodel: Submodel, draws: Tensor, progress: bool) -> tuple[Tensor, Tensor]:
        """What `solve_draws` gives for these draws."""
        if self.size * len(submodel.mean) > _MOST_KEPT:
            return self._solve(submodel, take(self.values, draws), progress=False)
        if submodel not in self._solved:
            self._solved[submodel] = self._solve(submodel, self.values, progress)
        trend, weights = self._solved[submodel]
        return trend[draws], weights[draws]

    def _solve(self, submodel: Submodel, values: Values, progress: bool) -> tuple[Tensor, Tensor]:
        parts = []
        with progress_bar("conditioning on the data", progress, self.size, "draws") as bar:
            for part, outputs in self.at_data(submodel, values, self.size):
                parts.append(solve_draws(submodel, part, outputs))
                bar.update(len(outputs))
        trends, weights = zip(*parts, strict=True)
        return torch.cat(trends), torch.cat(weights)

"""The posterior without the measurements at one input."""

import torch
from torch import Tensor

from ..priors.space import Values
from ..randomness import Random
from .density import Density

__all__ = ["LeftOutDensity"]


class LeftOutDensity(Density):
    """`full` over the density of the measurements at one `place` of a submodel, given the rest.

    The priors and the kernel stay those of all the data, as they do in importance sampling.
    """

    def __init__(self, full: Density, submodel: int, place: int) -> None:
        super().__init__(full.likelihood.changed(collapse=False), full.condition)
        self._submodel, self._place = submodel, torch.tensor([place], device=self.device)

    def _log_likelihood(
        self, values: Values, outputs: list[Tensor], profile: bool
    ) -> tuple[Tensor, Tensor]:
        density, statistics = super()._log_likelihood(values, outputs, profile)
        own = self.likelihood.submodels[self._submodel].leave_out(
            values, outputs[self._submodel], self._place, Random(0, self.device), 0
        )
        return (density - own.rows_log_density[:, 0]).where(density.isfinite(), density), statistics

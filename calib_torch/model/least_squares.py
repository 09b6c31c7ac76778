"""Given the covariance, the likelihood is least squares in θ."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..priors.space import Values
from ..solvers.regression import regress
from .submodel import Submodel

__all__ = ["LeastSquares"]


class LeastSquares:
    """The weights of the residuals, with every covariance held as it is at some `values`.

    There is one row of values for all points, or one for each. The trend is projected out, and a
    scale that is not known is at its best. Under noise that is not Gaussian all this is only an
    approximation, which serves to search and to propose.
    """

    def __init__(self, submodels: Sequence[Submodel], values: Values) -> None:
        self._submodels = submodels
        self._weightings = [submodel.weighting(values) for submodel in submodels]

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The misfit (B,) of the residuals in the first of `columns` (B, N, c), and W·columns.

        The misfit is −log likelihood up to a constant, and W·residuals is its slope.
        """
        misfit, weighted = columns.new_zeros(len(columns)), []
        parts = columns.split([len(submodel.mean) for submodel in self._submodels], 1)
        for submodel, weighting, part in zip(self._submodels, self._weightings, parts, strict=True):
            factor, variance, scatter, freedom = weighting
            if len(factor.logdet) == len(part):
                solved = regress(factor, submodel.basis, part).weights
            else:  # One factorisation serves all, as one wide solve.
                wide = regress(factor, submodel.basis, part.transpose(0, 1).flatten(1)[None])
                solved = wide.weights[0].unflatten(1, (len(part), -1)).transpose(0, 1)
            squares = (part[..., 0] * solved[..., 0]).sum(1).clamp(min=1e-300) + scatter
            if variance is None:
                misfit, variance = misfit + freedom / 2 * squares.log(), squares / freedom
            else:
                misfit = misfit + squares / variance / 2
            weighted.append(solved / variance[:, None, None])
        return misfit, torch.cat(weighted, 1)

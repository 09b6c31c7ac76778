"""An emulator's outputs as a linear map of fitted Gaussian processes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..priors.space import Values, take
from ..solvers.dense import Cholesky
from .kriging import Columns, Design, Kriging

__all__ = ["Reduction", "Surface"]


@dataclass
class Reduction:
    """outputs = centre (k,) + scores (n, r)·loadings (r, k) + a residual of `freedom` degrees."""

    centre: Tensor
    scores: Tensor
    loadings: Tensor
    freedom: int


class Surface:
    """Some outputs `columns`, for S values of the parameters of each process.

    Without a `reduction` there is one process for all the outputs. With one, there is a process for
    each score, and the truncation error is independent between runs. Scales are those of
    Student-t distributions.
    """

    def __init__(
        self,
        design: Design,
        values: Sequence[Values],
        columns: Columns,
        reduction: Reduction | None,
        krigings: Sequence[Kriging] = (),
    ) -> None:
        self.design, self.values, self.columns, self.reduction = design, values, columns, reduction
        self.draws, self._given = len(values[0]["nugget"]), krigings

    @cached_property
    def krigings(self) -> Sequence[Kriging]:
        return self._given or [Kriging(self.design, values) for values in self.values]

    def outputs(self, index: slice | Tensor) -> "Surface":
        """The same surface for some of its outputs."""
        old = self.reduction
        reduction = old and Reduction(
            old.centre[index], old.scores, old.loadings[:, index], old.freedom
        )
        return Surface(
            self.design,
            self.values,
            self.columns[index],
            reduction,
            self.krigings if self.draws == 1 else (),
        )

    def draw(self, index: int) -> "Surface":
        """The surface for one value of the parameters."""
        if self.draws == 1:
            return self
        return Surface(
            self.design,
            [take(v, slice(index, index + 1)) for v in self.values],
            self.columns,
            self.reduction,
        )

    def mean(self, x: Tensor) -> Tensor:
        """(S, m, k)."""
        return self._combine([kriging.mean(x, *fit[:2]) for kriging, fit in self._fits])

    def squared_scale(self, x: Tensor) -> Tensor:
        """(S, m, k)."""
        freedom = self.design.freedom
        return self._spread(
            [
                kriging.correlation(x)[..., None] * fit[2][:, None] / freedom
                for kriging, fit in self._fits
            ]
        )

    def errors(self) -> Iterator[tuple[Kriging | None, Tensor]]:
        """Independent errors, each of covariance (its correlation between inputs) ⊗ UᵀU.

        Gives the process, or None for the truncation error, and U (r, k) for the first value of the
        parameters. PP-GaSP's own variances are the diagonal of UᵀU. The rest is the residuals'
        covariance between outputs, without which errors that move together would average away.
        """
        for index, (kriging, (_, weights, squares)) in enumerate(self._fits):
            scale = (squares[:1] / self.design.freedom).sqrt()
            if self.reduction is not None:
                yield kriging, scale * self.reduction.loadings[index]
            elif scale.numel() == 1:
                yield kriging, scale
            else:
                assert isinstance(kriging.factor, Cholesky)
                white = kriging.factor.lower[0].T @ weights[0]
                yield kriging, white * scale / white.norm(dim=0).clamp(min=1e-300)
        if self.reduction is not None:
            yield None, self._truncation

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and squared scale (S, n, k) at each distinct run, given the others.

        The trend and variance are estimated again without it, and the kernel's parameters are not.
        """
        means, scales = [], []
        for part, (kriging, (_, weights, squares)) in zip(self._parts, self._fits, strict=True):
            precision = kriging.projection().diagonal(dim1=1, dim2=2)[..., None]
            means.append(part.y - weights / precision)
            rest = (squares[:, None] - weights.square() / precision).clamp(min=0)
            scales.append(rest / (self.design.freedom - 1) / precision)
        return self._combine(means), self._spread(scales)

    @cached_property
    def _parts(self) -> list[Columns]:
        if self.reduction is None:
            return [self.columns]
        return [Columns(score, score.new_zeros(1)) for score in self.reduction.scores.split(1, 1)]

    @cached_property
    def _fits(self) -> list[tuple[Kriging, tuple[Tensor, Tensor, Tensor]]]:
        return [
            (kriging, kriging.fit(part))
            for kriging, part in zip(self.krigings, self._parts, strict=True)
        ]

    @cached_property
    def _truncation(self) -> Tensor:
        reduction = self.reduction
        assert reduction is not None
        residual = self.columns.y - reduction.centre - reduction.scores @ reduction.loadings
        return residual / reduction.freedom**0.5

    def _combine(self, means: list[Tensor]) -> Tensor:
        if self.reduction is None:
            return means[0]
        return self.reduction.centre + torch.cat(means, 2) @ self.reduction.loadings

    def _spread(self, scales: list[Tensor]) -> Tensor:
        if self.reduction is None:
            return scales[0]
        return torch.cat(
            scales, 2
        ) @ self.reduction.loadings.square() + self._truncation.square().sum(0)

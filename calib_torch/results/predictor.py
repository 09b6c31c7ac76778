"""The work behind a prediction: conditional moments for each draw, in pieces of bounded size."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import CHUNK, slices, to_numpy
from ..errors import warn
from ..limits import require_memory
from ..model.conditional import Conditional
from ..model.variable import Variable
from ..priors.space import take
from ..progress import progress_bar
from ..randomness import Random
from .ensemble import TABLE, Ensemble
from .predictive import covariance_root

__all__ = ["Predictor"]

_DRAWN, _EXPECTED = 0, 1


class Predictor:
    """Sums of the terms of `Conditional` and "noise", at points x (m, p).

    A new observation's noise variance is σ0²·noise[:, 0] + noise[:, 1].
    """

    def __init__(
        self, ensemble: Ensemble, variable: Variable, x: Tensor, noise: Tensor, progress: bool
    ) -> None:
        self._ensemble, self.variable, self._x = ensemble, variable, x
        self._noise, self._progress = noise, progress
        self.submodel = ensemble.likelihood.submodel_of(variable)
        self._draws = ensemble.draws
        # Whether a table of all draws by all points is small enough to keep.
        self._whole = ensemble.size * len(x) <= TABLE or len(x) == 1

    def pieces(self) -> Iterator["Predictor"]:
        """Predictors for consecutive runs of the points, each small enough to keep its tables."""
        if self._whole:
            yield self
            return
        for points in slices(len(self._x), TABLE // self._ensemble.size):
            x, noise = self._x[points], self._noise[points]
            piece = Predictor(self._ensemble, self.variable, x, noise, self._progress)
            if self.variable.forward.source.ordered:
                piece._simulated = self._simulated[:, points]
            yield piece

    @torch.no_grad()
    def mean(self, terms: frozenset[str]) -> np.ndarray:
        """(m,)."""
        return to_numpy(_total(self._averages, terms, self._x.new_zeros(len(self._x))))

    @torch.no_grad()
    def components(self, terms: frozenset[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each draw's means and standard deviations (S, points), for consecutive runs of points."""
        random = terms & {"discrepancy", "bias"} or (
            "simulator" in terms and self.variable.emulator
        )
        for piece in self.pieces():
            zero = self._x.new_zeros(self._ensemble.size, len(piece._x))
            variance = _total(piece._covariances if random else {}, terms, zero)
            if "noise" in terms:
                variance = variance + piece._noise_variance(self._draws)
            yield (
                to_numpy(_total(piece._means, terms, zero)),
                to_numpy(variance.clamp(min=0).sqrt()),
            )

    @torch.no_grad()
    def paths(self, terms: frozenset[str], size: int, seed: int) -> np.ndarray:
        """(size, m). With one seed, the paths of all parts come from the same draws."""
        x, random, total = self._x, Random(seed, self._x.device), self._ensemble.size
        picks, paths = random.permutation(max(size, total))[:size] % total, []
        for draws, means in self._batches_of_means(
            picks, _DRAWN, len(x) * (len(x) + len(self.submodel.mean))
        ):
            path = _total(means, terms, x.new_zeros(len(draws), len(x)))
            covariance = _total(
                self._conditional(draws).covariances(x, full=True), terms, x.new_zeros(())
            )
            if covariance.any():
                path += (covariance_root(covariance) @ random.normal(*path.shape, 1))[..., 0]
            if "noise" in terms:
                path += self._noise_variance(draws).sqrt() * random.normal(*path.shape)
            paths.append(path)
        return to_numpy(torch.cat(paths))

    @cached_property
    def _averages(self) -> dict[str, Tensor]:
        totals: dict[str, Tensor] = {}
        for _, means in self._batches_of_means(self._draws, _EXPECTED, len(self._x)):
            totals = {term: mean.sum(0) + totals.get(term, 0) for term, mean in means.items()}
        return {term: total / self._ensemble.size for term, total in totals.items()}

    @cached_property
    def _means(self) -> dict[str, Tensor]:
        return _joined(
            [means for _, means in self._batches_of_means(self._draws, _DRAWN, len(self._x))], 0
        )

    @cached_property
    def _covariances(self) -> dict[tuple[str, str], Tensor]:
        width, batches = self.submodel.cross_size, []
        piece = min(len(self._x), max(64, 4 * CHUNK // width))
        with progress_bar("predicting bands", self._progress, self._ensemble.size, "draws") as bar:
            for draws in self._draws.split(self._batch(piece * width)):
                conditional = self._conditional(draws)
                batches.append(
                    _joined([conditional.covariances(x) for x in self._x.split(piece)], 1)
                )
                bar.update(len(draws))
        return _joined(batches, 0)

    @cached_property
    def _simulated(self) -> Tensor:
        size = len(self._draws) * len(self._x)
        require_memory(16.0 * size, f"A series of {len(self._x):,} rows", "Use fewer draws.")
        return self._simulate(self._draws)

    def _batches_of_means(
        self, draws: Tensor, trend: int, width: int
    ) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """For work that holds `width` numbers for each draw."""
        with progress_bar("predicting", self._progress, len(draws), "draws") as bar:
            for block in draws.split(max(1, TABLE // max(len(self._x), len(self.submodel.mean)))):
                simulated = self._simulated[block] if self._whole else self._simulate(block)
                coefficients, weights = self._ensemble.solved(self.submodel, block, self._progress)
                for rows in slices(len(block), self._batch(width)):
                    means = self._conditional(block[rows]).means(
                        self._x, coefficients[rows, :, trend], weights[rows, :, trend]
                    )
                    bar.update(len(block[rows]))
                    yield (
                        block[rows],
                        means | {"simulator": simulated[rows] + means.get("simulator", 0)},
                    )

    def _batch(self, width: int) -> int:
        return max(1, min(self._ensemble.likelihood.batch, 4 * CHUNK // width))

    def _conditional(self, draws: Tensor) -> Conditional:
        return Conditional(self.submodel, self.variable, take(self._ensemble.values, draws))

    def _simulate(self, draws: Tensor) -> Tensor:
        outputs = self.variable.forward(take(self._ensemble.values, draws), self._x)
        outputs = outputs[..., self.variable.column]
        if not outputs.isfinite().all():
            warn(
                "The simulator is not finite at some of the new points, and predictions are NaN "
                "there."
            )
        return outputs

    def _noise_variance(self, draws: Tensor) -> Tensor:
        return (
            self._ensemble.values[self.variable.noise_name][draws, None] * self._noise[:, 0]
            + self._noise[:, 1]
        )


def _total(moments: Mapping[Any, Tensor], terms: frozenset[str], zero: Tensor) -> Tensor:
    """The sum of the moments, keyed by a term or a pair of them, that lie within `terms`."""
    return sum(
        (
            value
            for key, value in moments.items()
            if terms >= ({key} if isinstance(key, str) else {*key})
        ),
        zero,
    )


def _joined(tables: list[dict[Any, Tensor]], axis: int) -> dict[Any, Tensor]:
    return {key: torch.cat([table[key] for table in tables], axis) for key in tables[0]}

"""The work behind a prediction: conditional moments for each draw, in pieces of bounded size."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import CHUNK, slices, to_numpy
from ..errors import warn
from ..model.conditional import Conditional
from ..model.likelihood import Likelihood, take
from ..model.member import Member
from ..priors.space import Values
from ..progress import progress_bar
from ..randomness import Random
from .predictive import covariance_root

__all__ = ["Predictor"]

_TERMS = ("simulator", "trend", "shared_trend", "discrepancy", "bias")
# The most numbers in one table of draws by points. A prediction that fits in one is cached.
_TABLE = 8 * CHUNK


class Predictor:
    """Sums of the terms of `Conditional` and "noise", at points x (m, p), for S draws `values`.

    `noise_weights` (m,) or `noise_sd` (m,) describe new observations.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        member: Member,
        values: Values,
        x: Tensor,
        weights: Tensor,
        noise_sd: Tensor | None,
        progress: bool,
    ) -> None:
        self._likelihood, self._member, self._values, self._x = likelihood, member, values, x
        self._weights, self._noise_sd, self._progress = weights, noise_sd, progress
        self._group = likelihood.group_of(member)
        self._size = len(member.arguments(values))
        self._whole = self._size * len(x) <= _TABLE
        self._cache: dict[Any, Any] = {}
        self._warned = False
        for note in member.simulator.review(x, member.arguments(values)):
            warn(note)

    def mean(self, terms: frozenset[str]) -> np.ndarray:
        """(m,)."""
        return to_numpy(
            torch.stack([self._averages[term] for term in _TERMS if term in terms]).sum(0)
        )

    @torch.no_grad()
    def components(self, terms: frozenset[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each draw's means and standard deviations (S, points), for consecutive runs of points."""
        for points in slices(len(self._x), _TABLE // self._size):
            means = self._means(points)
            variance = self._variances(terms & {"simulator", "discrepancy", "bias"}, points)
            if "noise" in terms:
                variance = variance + self._noise(self._values, points)
            centre = torch.stack([means[term] for term in _TERMS if term in terms]).sum(0)
            yield to_numpy(centre), to_numpy(variance.clamp(min=0).sqrt())

    @torch.no_grad()
    def paths(self, terms: frozenset[str], size: int, seed: int) -> np.ndarray:
        """(size, m). With one seed, the paths of all parts come from the same draws."""
        x, random = self._x, Random(seed, self._x.device)
        picks = random.permutation(max(size, self._size))[:size] % self._size
        paths = []
        for rows, conditional in self._conditionals(
            picks, len(x) * (len(x) + len(self._group.mean))
        ):
            values = take(self._values, rows)
            path = torch.stack([conditional.mean(term, x) for term in _TERMS if term in terms]).sum(
                0
            )
            if "simulator" in terms:
                path += self._simulated(rows, x)
            if (covariance := conditional.covariance(terms, x, full=True)).any():
                path += (covariance_root(covariance) @ random.normal(*path.shape, 1))[..., 0]
            if "noise" in terms:
                path += self._noise(values, slice(None)).sqrt() * random.normal(*path.shape)
            paths.append(path)
        return to_numpy(torch.cat(paths))

    @cached_property
    @torch.no_grad()
    def _averages(self) -> dict[str, Tensor]:
        totals = {term: self._x.new_zeros(len(self._x)) for term in _TERMS}
        for means in self._batches_of_means(self._x, expected=True):
            for term, total in totals.items():
                total += means[term].sum(0) / self._size
        return totals

    def _means(self, points: slice) -> dict[str, Tensor]:
        if "means" not in self._cache or not self._whole:
            batches = list(self._batches_of_means(self._x[points]))
            self._cache["means"] = {
                term: torch.cat([batch[term] for batch in batches]) for term in _TERMS
            }
        return self._cache["means"]

    def _batches_of_means(self, x: Tensor, expected: bool = False) -> Iterator[dict[str, Tensor]]:
        # Simulators take larger batches than factorisations do, since an ODE pays by the call.
        everything = torch.arange(self._size, device=x.device)
        with progress_bar("predicting", self._progress, self._size, "draws") as bar:
            for draws in everything.split(max(1, _TABLE // len(x))):
                simulated, done = self._simulated(draws, x), 0
                for rows, conditional in self._conditionals(draws, len(x), expected):
                    means = {term: conditional.mean(term, x) for term in _TERMS}
                    means["simulator"] += simulated[done : done + len(rows)]
                    done += len(rows)
                    bar.update(len(rows))
                    yield means

    def _variances(self, terms: frozenset[str], points: slice) -> Tensor:
        terms = terms if self._member.emulator else terms - {"simulator"}
        if terms in self._cache:
            return self._cache[terms]
        x, width = self._x[points], self._group.cross_size
        piece = min(len(x), max(16, 4 * CHUNK // width))
        everything, batches = torch.arange(self._size, device=x.device), []
        with progress_bar("predicting bands", self._progress, self._size, "draws") as bar:
            for rows, conditional in self._conditionals(everything, piece * width):
                batches.append(
                    torch.cat([conditional.covariance(terms, part) for part in x.split(piece)], 1)
                )
                bar.update(len(rows))
        variances = torch.cat(batches)
        if self._whole:
            self._cache[terms] = variances
        return variances

    def _conditionals(
        self, draws: Tensor, width: int, expected: bool = False
    ) -> Iterator[tuple[Tensor, Conditional]]:
        """Batches of `draws`, for work that holds `width` numbers for each."""
        for block in draws.split(max(1, _TABLE // len(self._group.mean))):
            outputs = self._outputs(block)
            for rows in slices(len(block), min(self._likelihood.batch, 4 * CHUNK // width)):
                yield (
                    block[rows],
                    Conditional(
                        self._likelihood,
                        self._member,
                        take(self._values, block[rows]),
                        outputs[rows],
                        expected,
                    ),
                )

    def _outputs(self, draws: Tensor) -> Tensor:
        """The group's simulators at its data, which are kept if they fit in one table."""

        def run(values: Values) -> Tensor:
            return torch.cat([member.simulate(values) for member in self._group.members], 1)

        if self._size * len(self._group.mean) > _TABLE:
            return run(take(self._values, draws))
        if "outputs" not in self._cache:
            self._cache["outputs"] = run(self._values)
        return self._cache["outputs"][draws]

    def _simulated(self, draws: Tensor, x: Tensor) -> Tensor:
        """The simulator at the new points, which is kept if it fits in one table."""
        if not self._whole:
            return self._simulate(take(self._values, draws), x)
        if "simulated" not in self._cache:
            self._cache["simulated"] = self._simulate(self._values, x)
        return self._cache["simulated"][draws]

    def _simulate(self, values: Values, x: Tensor) -> Tensor:
        outputs = self._member.simulator.batch(x, self._member.arguments(values))
        if not self._warned and (failed := ~outputs.isfinite()).any():
            self._warned = True
            warn(
                f"The simulator is not finite at x={x[failed.any(0)][0].tolist()} for some posterior "
                "draws. Predictions are NaN wherever that happens."
            )
        return outputs

    def _noise(self, values: Values, points: slice) -> Tensor:
        variance = values[self._member.noise_name][:, None] / self._weights[points]
        return (
            variance
            if self._noise_sd is None
            else self._noise_sd[points].square().expand_as(variance)
        )

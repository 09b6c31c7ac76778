"""A prediction at many points, which at each is an equal mixture of normal or Student-t laws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ..arrays import ArrayLike, as_array, check_finite, count, identity, number
from ..errors import InputError, check_choice
from ..labels import aligned
from ..limits import require_memory

__all__ = ["JointPredictive", "Predictive", "covariance_root", "mixture_quantile"]


class Predictive(ABC):
    """Everything is computed when it is first asked for, in pieces of bounded size."""

    # The components' degrees of freedom. Infinity makes them normal.
    _freedom = math.inf
    # The labels of the points, if they had any.
    _index: pd.Index | None = None

    @property
    @abstractmethod
    def mean(self) -> np.ndarray:
        """The predictive mean at each point."""

    @abstractmethod
    def _components(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The components' locations and scales (S, m), for consecutive runs of the flat points."""

    @cached_property
    def sd(self) -> np.ndarray:
        """The predictive standard deviation at each point."""
        inflation = 1 + 2 / (self._freedom - 2) if self._freedom > 2 else math.inf
        parts = [
            centre.var(0) + inflation * np.square(scale).mean(0)
            for centre, scale in self._components()
        ]
        return np.sqrt(np.concatenate(parts)).reshape(self.mean.shape)

    def quantile(self, levels: ArrayLike, method: str = "mixture") -> np.ndarray:
        """Quantiles at each point, with a leading axis if `levels` is a list.

        "mixture" gives those of the predictive distribution. "average" averages each draw's own
        quantiles as RobustCalibration does, which leaves out the spread between draws and is too
        narrow. It is there for comparison with published figures.
        """
        check_choice("method", method, ["mixture", "average"])
        levels = as_array(levels, "levels")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"levels={levels.tolist()} must lie between 0 and 1, such as 0.975.")

        def solve(centre: np.ndarray, scale: np.ndarray, level: float) -> np.ndarray:
            if method == "average":
                return (centre + scale * _standard_quantile(level, self._freedom)).mean(0)
            return mixture_quantile(centre, scale, level, self._freedom)

        parts = [[solve(*pair, level) for level in levels.flat] for pair in self._components()]
        return np.concatenate(parts, 1).reshape(levels.shape + self.mean.shape)

    def interval(
        self, level: float = 0.95, method: str = "mixture"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central band that holds `level` of the probability."""
        if not 0 < number(level, "level") < 1:
            raise InputError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
        low, high = self.quantile([(1 - level) / 2, (1 + level) / 2], method)
        return low, high

    def score(
        self, truth: ArrayLike, level: float = 0.95, method: str = "mixture"
    ) -> dict[str, float]:
        """RMSE, NRMSE (over the truth's standard deviation), and the band's coverage and mean
        length. Points whose truth is NaN are left out.
        """
        truth = as_array(aligned(truth, self._index, "truth"), "truth")
        check_finite(truth, "truth", allow_missing=True)
        if truth.squeeze().shape != self.mean.squeeze().shape:
            raise InputError(
                f"truth has shape {truth.shape}, and the prediction has {self.mean.shape}."
            )
        truth = truth.reshape(self.mean.shape)
        known = ~np.isnan(truth)
        if not known.any():
            raise InputError("truth has no value to score against: all of it is NaN.")
        spread = math.sqrt(np.ma.masked_invalid(truth).var(0).mean())
        low, high = (end[known] for end in self.interval(level, method))
        rmse, truth = math.sqrt(np.mean((self.mean - truth)[known] ** 2)), truth[known]
        return {
            "rmse": rmse,
            "nrmse": rmse / spread if spread else math.nan,
            "coverage": float(np.mean((low <= truth) & (truth <= high))),
            "band_length": float(np.mean(high - low)),
        }


class JointPredictive(Predictive):
    """A prediction that also knows how its points vary together."""

    def sample(self, size: int = 1, seed: int = 0) -> np.ndarray:
        """`size` paths, each drawn jointly over all the points: (size, *mean.shape)."""
        points = len(self.mean)
        require_memory(
            8.0 * (6 * points**2 + 2 * count(size, "size") * self.mean.size),
            f"{size:,} joint paths over {points:,} points",
            "Predict at fewer points.",
        )
        return self._paths(int(size), seed)

    @abstractmethod
    def _paths(self, size: int, seed: int) -> np.ndarray:
        """What `sample` returns."""


def mixture_quantile(
    centre: np.ndarray, scale: np.ndarray, level: float, freedom: float
) -> np.ndarray:
    """The quantile (m,) of each column's mixture, by Newton steps kept inside a bracket."""
    own = centre + scale * _standard_quantile(level, freedom)
    if len(centre) == 1:
        return own[0]
    if not scale.any():
        return np.quantile(centre, level, axis=0)
    low, high = own.min(0), own.max(0)
    spread = np.sqrt(centre.var(0) + np.square(scale).mean(0))
    guess = np.clip(centre.mean(0) + spread * special.ndtri(level), low, high)
    active = np.flatnonzero(high > low)
    for _ in range(200):
        if not len(active):
            break
        at, width = guess[active], np.maximum(scale[:, active], 1e-14 * spread[active])
        standard = (at - centre[:, active]) / width
        if math.isinf(freedom):
            below, height = (
                special.ndtr(standard),
                np.exp(-np.square(standard) / 2) / math.sqrt(math.tau),
            )
        else:
            below = special.stdtr(freedom, standard)
            height = (1 + np.square(standard) / freedom) ** (-(freedom + 1) / 2)
            height /= math.sqrt(freedom) * special.beta(0.5, freedom / 2)
        excess = below.mean(0) - level
        low[active], high[active] = (
            np.where(excess < 0, at, low[active]),
            np.where(excess < 0, high[active], at),
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = at - excess / (height / width).mean(0)
        inside = (step >= low[active]) & (step <= high[active])
        guess[active] = np.where(inside, step, (low[active] + high[active]) / 2)
        active = active[np.abs(guess[active] - at) > np.where(inside, 1e-6, 1e-11) * spread[active]]
    return guess


def covariance_root(covariance: Tensor) -> Tensor:
    """L with L·Lᵀ = covariance (B, m, m) to rounding, though it may be singular."""
    size = covariance.diagonal(dim1=1, dim2=2).amax(1)[:, None, None].clamp(min=0)
    root, info = torch.linalg.cholesky_ex(
        covariance + (1e-11 * size + 1e-300) * identity(covariance.shape[1], covariance)
    )
    if (failed := info != 0).any():
        values, vectors = torch.linalg.eigh(covariance[failed])
        root[failed] = vectors * values.clamp(min=0).sqrt()[:, None]
    return root


def _standard_quantile(level: float, freedom: float) -> float:
    return float(special.ndtri(level) if math.isinf(freedom) else special.stdtrit(freedom, level))

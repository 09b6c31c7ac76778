"""Scores that compare models without knowing the truth."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from scipy import special

from ..arrays import CHUNK, slices, to_numpy
from ..model.group import Group
from ..model.likelihood import Likelihood, take
from ..priors.space import Values
from ..solvers.regression import regress

__all__ = ["leave_one_out"]

# The most numbers in one draw's solve. A larger group is scored at evenly spaced inputs.
_LARGEST_SOLVE = 16 * CHUNK


@torch.no_grad()
def leave_one_out(likelihood: Likelihood, values: Values) -> pd.DataFrame:
    """The mean measurement at each distinct input of each source, predicted from all the others.

    Given a draw this is Gaussian in closed form, with the trend integrated out. Draws are then
    weighted by Pareto-smoothed importance sampling, to take that input out of the posterior too.
    """
    tables = []
    for group in likelihood.groups:
        size = len(group.mean)
        rows = np.unique(
            np.linspace(0, size - 1, min(size, max(20, _LARGEST_SOLVE // size))).round().astype(int)
        )
        error, variance = (
            np.concatenate(column)
            for column in zip(*_moments(likelihood, group, values, rows), strict=True)
        )
        log_density = -(np.log(math.tau * variance) + error**2 / variance) / 2
        log_weights, shape = np.zeros_like(error), np.zeros(len(rows))
        if len(error) >= 50:
            with np.errstate(all="ignore"):
                smoothed, shape = array_stats.psislw(log_density.T)
            log_weights = smoothed.T
        log_weights = log_weights - special.logsumexp(log_weights, 0)
        weights = np.exp(log_weights)
        shift = (weights * error).sum(0)
        owners = np.concatenate(
            [np.full(len(m.data.x), m.name, dtype=object) for m in group.members]
        )
        places = np.concatenate([np.arange(len(m.data.x)) for m in group.members])
        observed = to_numpy(group.mean)[rows]
        tables.append(
            pd.DataFrame(
                {
                    "source": owners[rows],
                    "input": places[rows],
                    "observed": observed,
                    "mean": observed - shift,
                    "sd": np.sqrt((weights * (variance + (error - shift) ** 2)).sum(0)),
                    "log_density": special.logsumexp(log_weights + log_density, 0),
                    "probability_below": (weights * special.ndtr(error / np.sqrt(variance))).sum(0),
                    "pareto_k": shape,
                }
            )
        )
    return pd.concat(tables, ignore_index=True)


def _moments(
    likelihood: Likelihood, group: Group, values: Values, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For batches of draws, the errors (Qr)_i/Q_ii and variances 1/Q_ii, where Q projects out the trend."""
    size, index = len(group.mean), torch.as_tensor(rows, device=group.mean.device)
    units = (torch.arange(size, device=index.device)[:, None] == index).to(group.mean.dtype)
    for block in slices(len(values[likelihood.theta_names[0]]), 8 * CHUNK // size):
        outer = take(values, block)
        residuals = group.mean - torch.cat([member.simulate(outer) for member in group.members], 1)
        for draws in slices(len(residuals), min(likelihood.batch, CHUNK // units.numel())):
            part, residual = take(outer, draws), residuals[draws, :, None]
            weights = regress(
                group.factor(part),
                group.basis,
                torch.cat([residual, units.expand(len(residual), -1, -1)], 2),
            ).weights[:, index]
            precision = weights[..., 1:].diagonal(dim1=1, dim2=2).clamp(min=1e-300)
            yield (
                to_numpy(weights[..., 0] / precision),
                to_numpy(group.unit(part)[:, None] / precision),
            )

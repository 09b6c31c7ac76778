"""Scores that compare models without knowing the truth."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from scipy import special

from ..arrays import CHUNK, to_numpy
from ..model.gaussian import GaussianSubmodel
from ..model.submodel import Submodel
from ..solvers.regression import regress
from .ensemble import Ensemble

__all__ = ["MAX_PARETO_K", "leave_one_out", "summarise_scores"]

# Above this, importance sampling cannot take an input out of the posterior reliably.
MAX_PARETO_K = 0.7
# The most numbers in one draw's solve. A larger submodel is scored at evenly spaced inputs.
_LARGEST_SOLVE = 4 * CHUNK


@torch.no_grad()
def leave_one_out(ensemble: Ensemble) -> pd.DataFrame:
    """The mean measurement at each distinct input of each source, predicted from all the others.

    Given a draw this is Gaussian in closed form, with the trend integrated out. Draws are then
    weighted by Pareto-smoothed importance sampling, to take that input out of the posterior too.
    """
    tables = []
    for submodel in ensemble.likelihood.submodels:
        size = len(submodel.mean)
        rows = np.unique(
            np.linspace(0, size - 1, min(size, max(8, _LARGEST_SOLVE // size))).round().astype(int)
        )
        error, variance = (
            np.concatenate(column)
            for column in zip(*_moments(ensemble, submodel, rows), strict=True)
        )
        log_density = -(np.log(math.tau * variance) + error**2 / variance) / 2
        log_weights, shape = np.zeros_like(error), np.zeros(len(rows))
        for row, column in enumerate(log_density.T if len(error) >= 50 else ()):
            # Where the draws all predict alike there is no tail to smooth, and ArviZ says so by
            # raising.
            log_weights[:, row] = -column
            with suppress(ValueError), np.errstate(all="ignore"):
                log_weights[:, row], shape[row] = array_stats.psislw(column)
        log_weights = log_weights - special.logsumexp(log_weights, 0)
        weights = np.exp(log_weights)
        shift = (weights * error).sum(0)
        sizes = [len(variable.data.x) for variable in submodel.variables]
        labels = {"source": np.repeat([v.forward.name for v in submodel.variables], sizes)[rows]}
        if any(variable.name for variable in ensemble.likelihood.variables):
            labels["variable"] = np.full(len(rows), submodel.variables[0].name)
        places = np.concatenate([np.arange(size) for size in sizes])
        observed = to_numpy(submodel.mean)[rows]
        tables.append(
            pd.DataFrame(
                {
                    **labels,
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


def summarise_scores(table: pd.DataFrame, simulator_errors: np.ndarray) -> dict[str, float]:
    """The scores of some rows of `leave_one_out`, and of the simulator's errors at the data."""
    return {
        "loo_log_score": table["log_density"].sum(),
        "loo_log_score_se": table["log_density"].std() * np.sqrt(len(table)),
        "loo_rmse": np.sqrt(np.mean((table["observed"] - table["mean"]) ** 2)),
        "loo_coverage": table["probability_below"].between(0.025, 0.975).mean(),
        "loo_pareto_k": table["pareto_k"].max(),
        "simulator_rmse": np.sqrt(np.mean(simulator_errors**2)),
    }


def _moments(
    ensemble: Ensemble, submodel: Submodel, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For batches of draws, the errors (Qr)_i/Q_ii and variances 1/Q_ii, where Q projects out
    the trend.
    """
    assert isinstance(submodel, GaussianSubmodel)
    size, index = len(submodel.mean), torch.as_tensor(rows, device=submodel.mean.device)
    units = (torch.arange(size, device=index.device)[:, None] == index).to(submodel.mean.dtype)
    for values, outputs in ensemble.at_data(submodel, CHUNK // units.numel()):
        columns = torch.cat(
            [(submodel.mean - outputs)[..., None], units.expand(len(outputs), -1, -1)], 2
        )
        weights = regress(submodel.covariance.factor(values), submodel.basis, columns).weights[
            :, index
        ]
        precision = weights[..., 1:].diagonal(dim1=1, dim2=2).clamp(min=1e-300)
        yield (
            to_numpy(weights[..., 0] / precision),
            to_numpy(submodel.covariance.unit(values)[:, None] / precision),
        )

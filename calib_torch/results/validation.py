"""Scores that compare models without knowing the truth."""

import math
from contextlib import suppress

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from scipy import special

from ..arrays import CHUNK, to_numpy
from ..model.submodel import Submodel
from ..randomness import Random
from .ensemble import Ensemble

__all__ = ["MAX_PARETO_K", "leave_one_out", "summarise_scores"]

# Above this, importance sampling cannot take an input out of the posterior reliably.
MAX_PARETO_K = 0.7
# The most numbers in one draw's solve. A larger submodel is scored at evenly spaced inputs.
_LARGEST_SOLVE = 4 * CHUNK
# With fewer draws, their weights have no tail to fit, and they are left equal.
_LEAST_FOR_WEIGHTS = 50
# The simulated data sets, over all draws, where a probability has no closed form.
_SAMPLES = 1000


@torch.no_grad()
def leave_one_out(ensemble: Ensemble) -> pd.DataFrame:
    """The measurements at each distinct input of each variable, predicted from all the others.

    That is done in closed form for each draw. Draws are then weighted by Pareto-smoothed importance
    sampling, to take the input out of the posterior too.
    """
    tables = [_table(ensemble, submodel) for submodel in ensemble.likelihood.submodels]
    table = pd.concat(tables, ignore_index=True)
    return table if any(table["variable"]) else table.drop(columns="variable")


def summarise_scores(table: pd.DataFrame, simulator_errors: np.ndarray) -> dict[str, float]:
    """The scores of some rows of `leave_one_out`, and of the simulator's errors at the data."""
    return {
        "loo_log_score": table["log_density"].sum(),
        "loo_log_score_se": table["log_density"].std() * np.sqrt(len(table)),
        "loo_rows_log_score": table["rows_log_density"].sum(),
        "loo_rmse": np.sqrt(np.mean((table["observed"] - table["mean"]) ** 2)),
        "loo_coverage": table["probability_below"].between(0.025, 0.975).mean(),
        "loo_pareto_k": table["pareto_k"].max(),
        "simulator_rmse": np.sqrt(np.mean(simulator_errors**2)),
    }


def _table(ensemble: Ensemble, submodel: Submodel) -> pd.DataFrame:
    size, variables, device = len(submodel.mean), submodel.variables, submodel.mean.device
    scored = min(size, max(8, _LARGEST_SOLVE // size))
    inputs = np.unique(np.linspace(0, size - 1, scored).round().astype(int))
    index, random = torch.as_tensor(inputs, device=device), Random(0, device)
    batches = [
        submodel.leave_out(values, outputs, index, random, math.ceil(_SAMPLES / ensemble.size))
        for values, outputs in ensemble.at_data(submodel, CHUNK // (size * scored))
    ]
    density, rows_density, means, variances, below = (
        to_numpy(torch.cat(column)) for column in zip(*batches, strict=True)
    )
    log_weights, shape = _smoothed_weights(rows_density)
    weights, sizes = np.exp(log_weights), [len(variable.data.x) for variable in variables]
    mean = (weights * means).sum(0)
    return pd.DataFrame(
        {
            "source": np.repeat([variable.forward.name for variable in variables], sizes)[inputs],
            "variable": variables[0].name,
            "input": np.concatenate([np.arange(each) for each in sizes])[inputs],
            "observed": to_numpy(torch.cat([variable.observed for variable in variables]))[inputs],
            "mean": mean,
            "sd": np.sqrt((weights * (variances + (means - mean) ** 2)).sum(0)),
            "log_density": special.logsumexp(log_weights + density, 0),
            "rows_log_density": special.logsumexp(log_weights + rows_density, 0),
            "probability_below": (weights * below).sum(0),
            "pareto_k": shape,
        }
    )


def _smoothed_weights(log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normalised log weights (S, n) that take each column's data out, and their Pareto k."""
    log_weights, shape = np.zeros_like(log_density), np.zeros(log_density.shape[1])
    for index, column in enumerate(log_density.T if len(log_density) >= _LEAST_FOR_WEIGHTS else ()):
        log_weights[:, index] = -column
        # Where the draws all predict alike there is no tail to smooth, and ArviZ raises.
        with suppress(ValueError), np.errstate(all="ignore"):
            log_weights[:, index], shape[index] = array_stats.psislw(column)
    return log_weights - special.logsumexp(log_weights, 0), shape

"""The groups that ArviZ needs for leave-one-out and for predictive checks."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import to_numpy
from ..io.netcdf import Groups, variable_names
from ..model.variable import Variable
from .ensemble import Ensemble
from .prediction import Prediction

__all__ = ["as_arviz", "check_groups"]

_ARVIZ = (
    "posterior",
    "sample_stats",
    "prior",
    "observed_data",
    "log_likelihood",
    "posterior_predictive",
)
# The simulated data sets, and the most rows for which they are drawn, since they are drawn jointly.
_PATHS, _MOST_ROWS = 200, 5000


def check_groups(
    ensemble: Ensemble, log_densities: np.ndarray, predict: Callable[..., Prediction]
) -> Groups:
    """One chain of `log_densities` (S, n) at the inputs, and of new data at the measured rows."""
    variables, new = ensemble.likelihood.variables, {}
    for index, variable in enumerate(variables):
        if len(variable.forward.source.inputs) <= _MOST_ROWS:
            name = f"y_{index + 1}" if len(variables) > 1 else "y"
            new[name] = _replicate(variable, predict)[None]
    return {"log_likelihood": {"y": log_densities[None]}, "posterior_predictive": new}


def _replicate(variable: Variable, predict: Callable[..., Prediction]) -> np.ndarray:
    source, rows = variable.forward.source, variable.measurements.rows
    x, weights = source.inputs[rows], to_numpy(variable.data.weights)
    measured: np.ndarray | slice = slice(None)
    if source.ordered:
        x, measured = source.inputs, rows
        weights = np.interp(np.arange(len(x)), rows, weights)
    new = predict(x, variable.forward.name, variable=variable.name, weights=weights, progress=False)
    return new.observation.sample(_PATHS)[:, measured]


def as_arviz(groups: Groups) -> Any:
    """Those that ArviZ knows, as it holds them, with the variable names of a saved file."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    known: Any = {
        group: {safe: arrays[name] for name, safe in variable_names(arrays).items()}
        for group, arrays in groups.items()
        if arrays and group in _ARVIZ
    }
    # It warns if there are more chains than draws.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**known) if is_old else arviz.from_dict(known)

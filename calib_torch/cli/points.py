"""Where a run predicts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import as_array, as_range, count, distinct_rows
from ..errors import InputError, warn
from ..io.tables import find_columns
from ..model.source import Source
from .objects import as_list
from .schema import Config
from .study import Reader, numbers, source_name

__all__ = ["Points", "prediction_points"]

_MOST_INPUTS = 2000


class Points(NamedTuple):
    """Inputs, any measurements there, and the `weights` or `noise_sd` of new measurements."""

    x: pd.DataFrame
    measured: np.ndarray | None
    noise: dict[str, Any]


def prediction_points(config: Config, source: Source, read: Reader) -> Points:
    """Where to predict for a source.

    New measurements have its median weight unless a table says.
    """
    names, file, problem = source.input_names, config.predict.data, config.problem
    if file is None:
        x = _default_inputs(config, source)
        return Points(pd.DataFrame(x, columns=names), None, _typical_noise(source, len(x)))
    table = read(file, layout=False)
    label = _optional_column(table, problem.source)
    if label is not None and source.name is not None:
        table = table[label.map(source_name) == source.name]
    if list(table.columns) == [f"column_{i + 1}" for i in range(len(names))]:
        table = table.set_axis(names, axis=1)
    complete = numbers(table, names, file).notna().all(axis=1)
    if not complete.all():
        warn(f"{file}: dropped {(~complete).sum()} of {len(table)} rows with a missing input.")
    table = table[complete]
    inputs, noise = numbers(table, names, file), _typical_noise(source, len(table))
    if not np.isfinite(inputs).all(axis=None):
        raise InputError(f"{file} has an infinite input. Correct or remove it.")
    own = {str(name): entry for name, entry in (problem.sources or {}).items()}.get(
        str(source.name)
    ) or {}
    for key in ("weights", "noise_sd"):
        name = own.get(key, getattr(problem, key))
        if isinstance(name, str) and (column := _optional_column(table, name)) is not None:
            noise = {key: as_array(column, f"Column {name!r} of {file}")}
    y = _optional_column(table, source.output_name)
    return Points(
        inputs,
        None if y is None else as_array(y, f"Column {source.output_name!r} of {file}"),
        noise,
    )


def _default_inputs(config: Config, source: Source) -> np.ndarray:
    x, span = distinct_rows(source.x)[0], config.problem.span
    if x.shape[1] > 1:
        return x[np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_INPUTS])]
    if not source.simulator.anywhere or len(x) == 1:
        return np.sort(x, 0)
    low, high = (x.min(), x.max()) if span is None else as_range(span, "problem.span")
    return np.linspace(low, high, count(config.predict.points, "predict.points"))[:, None]


def _typical_noise(source: Source, size: int) -> dict[str, np.ndarray]:
    return {} if source.weights is None else {"weights": np.full(size, np.median(source.weights))}


def _optional_column(table: pd.DataFrame, name: str | None) -> pd.Series | None:
    try:
        return table.iloc[:, find_columns(list(table.columns), as_list(name), "")[str(name)]]
    except (InputError, KeyError):
        return None

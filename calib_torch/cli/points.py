"""Where a run predicts."""

import numpy as np
import pandas as pd

from ..arrays import as_array, as_range, count
from ..errors import InputError, warn
from ..io.tables import find_columns
from ..model.observations import distinct_rows
from ..model.source import Source
from .objects import as_list
from .schema import Config
from .study import Reader, numbers, source_name

__all__ = ["prediction_points"]

_MOST_INPUTS = 2000


def prediction_points(
    config: Config, source: Source, read: Reader
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Where to predict for a source, and the measurements there if `predict.data` has them."""
    names, file = source.input_names, config.predict.data
    if file is None:
        x = distinct_rows(source.x)[0]
        if x.shape[1] > 1 and len(x) > _MOST_INPUTS:
            x = x[np.sort(np.random.default_rng(0).choice(len(x), _MOST_INPUTS, replace=False))]
        if x.shape[1] == 1 and source.simulator.anywhere and len(x) > 1:
            span = (
                (x.min(), x.max())
                if config.problem.span is None
                else as_range(config.problem.span, "problem.span")
            )
            x = np.linspace(span[0], span[1], count(config.predict.points, "predict.points"))[
                :, None
            ]
        return pd.DataFrame(x[x[:, 0].argsort()] if x.shape[1] == 1 else x, columns=names), None
    table = read(file)
    label = _optional_column(table, config.problem.source)
    if label is not None and source.name is not None:
        table = table[label.map(source_name) == source.name]
    if list(table.columns) == [f"column_{i + 1}" for i in range(len(names))]:
        table = table.set_axis(names, axis=1)
    x, y = numbers(table, names, file), _optional_column(table, source.output_name)
    complete = x.notna().all(axis=1)
    if not complete.all():
        warn(f"{file}: dropped {(~complete).sum()} of {len(x)} rows with a missing input.")
    if not np.isfinite(x[complete]).all(axis=None):
        raise InputError(f"{file} has an infinite input. Correct or remove it.")
    return x[complete], None if y is None else as_array(
        y[complete], f"Column {source.output_name!r} of {file}"
    )


def _optional_column(table: pd.DataFrame, name: str | None) -> pd.Series | None:
    try:
        return table.iloc[:, find_columns(list(table.columns), as_list(name), "")[str(name)]]
    except (InputError, KeyError):
        return None

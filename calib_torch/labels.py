"""pandas' labels mean what they say: rows are matched by index, and columns by name."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .arrays import ArrayLike, as_inputs, column_names
from .errors import InputError, listed, warn

__all__ = [
    "aligned",
    "aligned_matrix",
    "fold",
    "index_of",
    "inputs_by_name",
    "match_columns",
    "out_of_order",
]


def fold(name: str) -> str:
    """A name without what people vary in typing it: case, stray spaces and composed accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def index_of(*values: object) -> pd.Index | None:
    """The index of the first of `values` that has one."""
    return next((v.index for v in values if isinstance(v, pd.Series | pd.DataFrame)), None)


def aligned(value: ArrayLike, index: pd.Index | None, name: str) -> ArrayLike:
    """A series or frame with its rows in the order of `index`, and NaN for any that it lacks."""
    if index is None or not isinstance(value, pd.Series | pd.DataFrame):
        return value
    if value.index.equals(index):
        return value
    if not (index.is_unique and value.index.is_unique):
        cause = "labels repeat"
    elif len(strays := value.index[~value.index.isin(index)]):
        cause = f"it has the labels {listed(strays, 3)}, which they lack"
    else:
        return value.reindex(index)
    raise InputError(
        f"The index of {name} differs from that of the other rows, and cannot be aligned with it: "
        f"{cause}. Give them one index, or pair the rows in order with .to_numpy()."
    )


def aligned_matrix(value: ArrayLike, index: pd.Index | None) -> ArrayLike:
    """A square frame in the order of `index`, if it has those labels on both sides."""
    if index is None or not isinstance(value, pd.DataFrame) or not index.is_unique:
        return value
    labelled = all(axis.is_unique and index.isin(axis).all() for axis in value.axes)
    return value.loc[index, index] if labelled else value


def match_columns(
    given: Sequence[str], wanted: Sequence[str], what: str, labelled: bool
) -> list[int]:
    """The place among the `given` columns of each one `wanted`, in any letter case.

    If none match they go by position, with a warning unless the names are ones that we made up.
    """
    places = [_place(name, list(given)) for name in wanted]
    found = [place for place in places if place is not None]
    if len(set(found)) == len(wanted):
        return found
    if found:
        raise InputError(f"{what} has columns {list(given)}, but needs {list(wanted)}.")
    if labelled and len(given) == len(wanted):
        warn(
            f"{what} has the columns {list(given)}, which are taken in order for {list(wanted)}. "
            "Give them the same names."
        )
    return list(range(len(given)))


def out_of_order(names: Sequence[str], others: Sequence[str]) -> bool:
    """Whether a name that both have is in another place."""
    return any(name in others and others.index(name) != at for at, name in enumerate(names))


def inputs_by_name(
    value: ArrayLike, name: str, columns: Sequence[str], labelled: bool
) -> np.ndarray:
    """New inputs (n, p) for a model that has these `columns`, which the user `labelled` or not."""
    if (given := column_names(value)) is not None:
        places = match_columns(given, columns, name, labelled)
        value = value.iloc[:, places] if isinstance(value, pd.DataFrame) else value
    array = as_inputs(value, name)
    if array.shape[1] != len(columns):
        raise InputError(
            f"{name} has {array.shape[1]} input column(s), but the model has {len(columns)}: "
            f"{list(columns)}. Give an array of shape (points, {len(columns)})."
        )
    return array


def _place(name: str, given: list[str]) -> int | None:
    if name in given:
        return given.index(name)
    alike = [index for index, other in enumerate(given) if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else None

"""One table of measurements with its simulator, as the user gives it."""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch.distributions import Distribution

from ..arrays import (
    ArrayLike,
    as_array,
    as_inputs,
    check_finite,
    column_names,
    distinct_rows,
    number,
    numbered,
)
from ..errors import InputError, listed, warn
from ..simulators.base import SimulatorLike
from ..simulators.function import as_simulator
from .discrepancy import GaSP, check_process
from .trend import Trend, check_trend

__all__ = ["Source"]

_MOST_INPUTS = 2000


class Source:
    """Measurements y at inputs x, modelled as simulator + trend + discrepancy + bias + noise.

    Args:
        x: (N, p), or (N,) for one input. Repeated rows are replicates.
        y: (N,), or (N, r) with replicates across the columns and NaN in the gaps, or a list of N
            lists of any lengths. Rows with a missing value are dropped with a warning.
        simulator: A torch function of x (n, p) and one θ (p_θ,) that returns (n,), or an `ODE`,
            `BlackBox`, `Program` or `Emulator.as_simulator()`.
        weights: A row's noise variance is σ0²/weight.
        trend: None, "constant", "linear", or a function from x (n, p) to a basis (n, q).
        bias: A `GaSP` or `SGaSP` for this instrument's own correlated error.
        noise_sd: The noise's known standard deviation: one number, or one for each row.
        noise_correlation: The noise's known correlation matrix (N, N).
        noise_prior: An inverse-gamma prior on σ0²: an `InverseGamma`, or its (shape, scale).
        parameters: The names of the part of θ that the simulator takes, in its order.
        name: The source's name in results.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        simulator: SimulatorLike,
        *,
        weights: ArrayLike | None = None,
        trend: Trend = None,
        bias: GaSP | None = None,
        noise_sd: ArrayLike | None = None,
        noise_correlation: ArrayLike | None = None,
        noise_prior: Distribution | Sequence[float] | None = None,
        parameters: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self.simulator = as_simulator(simulator)
        self.trend, self.bias = check_trend(trend), check_process(bias, "bias")
        self.name = None if name is None else str(name)
        self.parameters = (
            None
            if parameters is None
            else [parameters]
            if isinstance(parameters, str)
            else list(parameters)
        )
        self.noise_prior = _inverse_gamma(noise_prior)
        if noise_sd is not None and (weights is not None or noise_prior is not None):
            other = "weights" if weights is not None else "noise_prior"
            raise InputError(
                f"noise_sd fixes the noise, which leaves no role for {other}. Drop one."
            )

        inputs, table = as_inputs(x, "x", allow_missing=True), _replicate_table(y)
        if len(table) != len(inputs):
            raise InputError(
                f"x has shape {inputs.shape} and y has {len(table)} rows. Give one row of x for "
                "each row of y."
            )
        self.input_names = column_names(x) or numbered("x", inputs.shape[1])
        self.output_name = (column_names(y) or ["y"])[0]
        weights, noise_sd = (
            None if value is None else _for_each_cell(value, label, table.shape)
            for value, label in ((weights, "weights"), (noise_sd, "noise_sd"))
        )
        kept = ~np.isnan(table) & ~np.isnan(inputs).any(1, keepdims=True)
        for extra in (weights, noise_sd):
            if extra is not None:
                kept &= ~np.isnan(extra)
        self._report_missing(kept)
        self.x, self.y = inputs[np.nonzero(kept)[0]], table[kept]
        self.weights = None if weights is None else weights[kept]
        self.noise_sd = None if noise_sd is None else noise_sd[kept]
        self.noise_correlation = None
        if noise_correlation is not None:
            cells = kept.ravel()
            self.noise_correlation = _correlation(noise_correlation, kept.size)[cells][:, cells]

    def __repr__(self) -> str:
        return f"Source(name={self.name!r}, rows={len(self.y)}, inputs={self.input_names})"

    @property
    def median_weight(self) -> float:
        """The weight of a typical measurement."""
        return 1.0 if self.weights is None else float(np.median(self.weights))

    def with_simulator(self, simulator: SimulatorLike) -> "Source":
        """The same measurements with another simulator, such as an emulator of this one."""
        source = copy.copy(self)
        source.simulator = as_simulator(simulator)
        return source

    def shares_simulator_with(self, other: "Source") -> bool:
        """Whether both were given the same simulator."""
        ours, theirs = (getattr(s.simulator, "function", s.simulator) for s in (self, other))
        return ours is theirs

    def prediction_inputs(
        self, points: int = 200, span: tuple[float, float] | None = None
    ) -> pd.DataFrame:
        """Where a prediction shows the fit well.

        For one input, that is so many even `points` over its `span`, by default that of the data.
        Otherwise it is the distinct inputs, 2,000 at most.
        """
        x = distinct_rows(self.x)[0]
        if x.shape[1] > 1:
            x = x[np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_INPUTS])]
        elif self.simulator.anywhere and len(x) > 1:
            low, high = span or (x.min(), x.max())
            x = np.linspace(low, high, points)[:, None]
        else:
            x = np.sort(x, 0)
        return pd.DataFrame(x, columns=self.input_names)

    def _report_missing(self, kept: np.ndarray) -> None:
        dropped = np.flatnonzero(~kept.any(1))
        if len(dropped) == len(kept):
            raise InputError("Every row has a missing value in x, y, weights or noise_sd.")
        if len(dropped):
            where = "" if self.name is None else f" of source {self.name!r}"
            warn(
                f"Dropped {len(dropped)} of {len(kept)} rows{where} with missing values "
                f"(data rows {listed(dropped + 1)}, counting from 1)."
            )


def _replicate_table(y: ArrayLike) -> np.ndarray:
    """y as (N, r), with NaN where a row has fewer replicates."""
    if isinstance(y, list | tuple) and any(
        isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in y
    ):
        rows = [as_array(row, "y").ravel() for row in y]
        table = np.full((len(rows), max(map(len, rows))), np.nan)
        for target, row in zip(table, rows, strict=True):
            target[: len(row)] = row
    else:
        table = as_array(y, "y")
    if table.ndim not in (1, 2):
        raise InputError(f"y has shape {table.shape}. Give (rows,) or (rows, replicates).")
    check_finite(table, "y", allow_missing=True)
    return table[:, None] if table.ndim == 1 else table


def _for_each_cell(value: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = as_array(value, name)
    check_finite(array, name, allow_missing=True)
    if array.shape not in ((), shape[:1], (shape[0], 1), shape):
        raise InputError(
            f"{name} has shape {array.shape}. Give one number, or one for each of the {shape[0]} "
            "rows."
        )
    if (array <= 0).any():
        raise InputError(
            f"{name} must be positive, but {int((array <= 0).sum())} value(s) are not (the least "
            f"is {np.nanmin(array):g}). Remove the rows that should not count."
        )
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)


def _correlation(value: ArrayLike, size: int) -> np.ndarray:
    matrix = as_array(value, "noise_correlation")
    check_finite(matrix, "noise_correlation")
    if matrix.shape != (size, size):
        raise InputError(f"noise_correlation has shape {matrix.shape}, and needs ({size}, {size}).")
    if not (np.allclose(matrix, matrix.T, atol=1e-6) and np.allclose(matrix.diagonal(), 1)):
        raise InputError(
            "noise_correlation must be symmetric with ones on its diagonal. "
            "Give the standard deviations through noise_sd or weights."
        )
    return (matrix + matrix.T) / 2


def _inverse_gamma(prior: object) -> tuple[float, float] | None:
    if prior is None:
        return None
    if isinstance(prior, Distribution) and type(prior).__name__ == "InverseGamma":
        prior = (prior.concentration, prior.rate)  # type: ignore[attr-defined]
    if not (isinstance(prior, list | tuple) and len(prior) == 2):
        raise InputError(f"noise_prior={prior!r} must be an InverseGamma or its (shape, scale).")
    return number(prior[0], "noise_prior shape", 0), number(prior[1], "noise_prior scale", 0)

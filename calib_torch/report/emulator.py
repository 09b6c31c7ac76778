"""Plots of designs, emulators and sensitivity."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from ..arrays import ArrayLike
from ..emulation.emulator import Emulator
from .style import BLUE, GREY, ORANGE, literal, panels

__all__ = ["plot_design", "plot_leave_one_out", "plot_sensitivity"]


def plot_leave_one_out(emulator: Emulator, outputs: ArrayLike | None = None) -> Figure:
    """Each run against its prediction from the others, and the standardised errors' quantiles."""
    check = emulator.leave_one_out(outputs)
    picks = np.random.default_rng(0).permutation(check.mean.size)[:1500]
    observed, mean, low, high, errors = (
        a.ravel()[picks]
        for a in (check.observed, check.mean, *check.interval(0.95), check.standardised)
    )
    figure, (left, right) = panels(2, 2, (5.0, 4.0))
    left.axline((observed[0], observed[0]), slope=1, color=GREY, linewidth=0.8)
    left.vlines(observed, low, high, color=BLUE, alpha=0.4)
    left.plot(observed, mean, ".", color=BLUE, markersize=4)
    left.set(xlabel="simulator", ylabel="prediction from the other runs, with 95% band")
    right.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    right.plot(
        special.ndtri((np.arange(len(errors)) + 0.5) / len(errors)),
        np.sort(errors),
        ".",
        color=BLUE,
    )
    right.set(xlabel="normal quantile", ylabel="standardised error")
    return figure


def plot_design(design: pd.DataFrame) -> Figure:
    """Each of the first columns against the next."""
    names = list(design.columns[:7])
    figure, axes = panels(max(1, len(names) - 1), 3, (3.4, 3.2))
    for index, axis in enumerate(axes):
        alone = len(names) == 1
        axis.plot(
            design[names[index]],
            design.index + 1 if alone else design[names[index + 1]],
            ".",
            color=BLUE,
        )
        axis.set(xlabel=literal(names[index]), ylabel="run" if alone else literal(names[index + 1]))
    return figure


def plot_sensitivity(table: pd.DataFrame) -> Figure:
    """Sobol indices with their intervals."""
    figure, (axis,) = panels(1, 1, (7.0, 1.2 + 0.45 * len(table)))
    places = np.arange(len(table))
    for kind, colour, shift in (("main", BLUE, -0.2), ("total", ORANGE, 0.2)):
        errors = np.abs(
            table[[f"{kind}_lower", f"{kind}_upper"]].to_numpy().T - table[kind].to_numpy()
        )
        axis.barh(places + shift, table[kind], 0.38, xerr=errors, color=colour, label=kind)
    axis.set_yticks(places, map(literal, table.index))
    axis.invert_yaxis()
    axis.set_xlabel("share of the output's variance")
    axis.legend(frameon=False)
    return figure

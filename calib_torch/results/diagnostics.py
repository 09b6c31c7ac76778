"""ArviZ's convergence diagnostics, and the summary table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

__all__ = ["MAX_RHAT", "diagnose", "summarise"]

MAX_RHAT = 1.01
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


def diagnose(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Bulk and tail ESS and rank-normalised split R-hat for arrays (chain, draw).

    A parameter whose chains never moved gets an ESS of 1 and an infinite R-hat.
    """
    stacked = np.stack(list(draws.values()))
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(stacked, method="bulk")
        tail = array_stats.ess(stacked, method="tail", prob=(0.05, 0.95))
        rhat = array_stats.rhat(stacked)
    stuck = ~np.isfinite(bulk + tail + rhat)
    columns = {"ess_bulk": (bulk, 1.0), "ess_tail": (tail, 1.0), "r_hat": (rhat, np.inf)}
    table = {name: np.where(stuck, default, value) for name, (value, default) in columns.items()}
    return pd.DataFrame(table, pd.Index(list(draws), name="parameter"))


def summarise(draws: Mapping[str, np.ndarray], diagnostics: pd.DataFrame) -> pd.DataFrame:
    """One row for each parameter: mean, sd, quantiles, and then the diagnostics."""
    flat = np.stack([value.ravel() for value in draws.values()])
    table = pd.DataFrame({"mean": flat.mean(1), "sd": flat.std(1, ddof=1)}, diagnostics.index)
    for level, column in zip(_LEVELS, np.quantile(flat, _LEVELS, axis=1), strict=True):
        table[f"{100 * level:g}%"] = column
    return table.join(diagnostics)

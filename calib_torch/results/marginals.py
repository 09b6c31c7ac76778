"""Quantiles of a mixture over draws."""

import math

import numpy as np
from scipy import special

__all__ = ["mixture_quantile", "standard_quantile"]


def mixture_quantile(
    centre: np.ndarray, scale: np.ndarray, level: float, freedom: float
) -> np.ndarray:
    """The quantile (m,) of each column's mixture, by Newton steps kept inside a bracket."""
    own = centre + scale * standard_quantile(level, freedom)
    if len(centre) == 1:
        return own[0]
    if not scale.any():
        return np.quantile(centre, level, axis=0)
    low, high = own.min(0), own.max(0)
    spread = np.sqrt(centre.var(0) + np.square(scale).mean(0))
    guess = np.clip(centre.mean(0) + spread * special.ndtri(level), low, high)
    active = np.flatnonzero(high > low)
    for _ in range(200):
        if not len(active):
            break
        at, width = guess[active], np.maximum(scale[:, active], 1e-14 * spread[active])
        standard = (at - centre[:, active]) / width
        if math.isinf(freedom):
            below, height = (
                special.ndtr(standard),
                np.exp(-np.square(standard) / 2) / math.sqrt(math.tau),
            )
        else:
            below = special.stdtr(freedom, standard)
            height = (1 + np.square(standard) / freedom) ** (-(freedom + 1) / 2)
            height /= math.sqrt(freedom) * special.beta(0.5, freedom / 2)
        excess = below.mean(0) - level
        low[active], high[active] = (
            np.where(excess < 0, at, low[active]),
            np.where(excess < 0, high[active], at),
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = at - excess / (height / width).mean(0)
        inside = (step >= low[active]) & (step <= high[active])
        guess[active] = np.where(inside, step, (low[active] + high[active]) / 2)
        active = active[np.abs(guess[active] - at) > np.where(inside, 1e-6, 1e-11) * spread[active]]
    return guess


def standard_quantile(level: float, freedom: float) -> float:
    return float(special.ndtri(level) if math.isinf(freedom) else special.stdtrit(freedom, level))

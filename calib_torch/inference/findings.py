"""What a user must be told about a finished run."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import stats

from ..results.diagnostics import MAX_RHAT
from .target import Target

__all__ = ["about_convergence", "about_rejections", "about_theta"]


def about_convergence(table: pd.DataFrame, target_ess: int, evaluations: int) -> Iterator[str]:
    """The parameters that missed their targets, and the remedy."""
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    failing = table[(table["r_hat"] > MAX_RHAT) | (ess < target_ess)].sort_values(
        "r_hat", ascending=False
    )
    if len(failing):
        listed = "; ".join(
            f"{name} (R-hat {row.r_hat:.3f}, ESS {ess[name]:.0f})"
            for name, row in failing.head(4).iterrows()
        )
        others = f" and {len(failing) - 4} more" if len(failing) > 4 else ""
        yield (
            f"Sampling did not converge in {evaluations:,} evaluations: {listed}{others}. The "
            f"targets are R-hat ≤ {MAX_RHAT} and ESS ≥ {target_ess}. Do not rely on this result. "
            "Raise max_evaluations, narrow the ranges of θ, or fix what the data cannot determine."
        )


def about_rejections(target: Target) -> Iterator[str]:
    """Failed points. A few factorisations always fail far out in the tails, where it is
    harmless.
    """
    simulator, factorisation = target.rejections["simulator"], target.rejections["factorisation"]
    if simulator:
        yield (
            f"The simulator was not finite at {simulator:,} of {target.total:,} proposed "
            "values of θ. These were rejected, so the result excludes the region where it fails."
        )
    if factorisation > 0.02 * target.total:
        yield (
            f"The covariance could not be factorised at {factorisation:,} of "
            f"{target.total:,} proposals, which were rejected. The data may be almost free "
            "of noise: give noise_sd, or hold the nugget fixed."
        )


def about_theta(
    theta: Mapping[str, tuple[float, float]],
    draws: Mapping[str, np.ndarray],
    prior: Mapping[str, np.ndarray],
    ess: pd.Series,
) -> Iterator[str]:
    """θ that piles up at an end of its range, or that the data have not moved from its prior.

    `theta` gives the (low, high) of each name, either of which may be infinite.
    """
    for name, (low, high) in theta.items():
        values = draws[name].ravel()
        for side, edge in (("lower", low), ("upper", high)):
            if not np.isfinite(edge) or name not in prior:
                continue
            # A density that is highest at the edge has its 10% point within a fifth of its median.
            near, middle = np.quantile(np.abs(values - edge), [0.1, 0.5])
            if near < 0.22 * middle and middle < 0.4 * np.median(np.abs(prior[name] - edge)):
                yield (
                    f"The posterior of {name} piles up at its {side} bound {edge:g}. "
                    "Widen its range, unless that bound is physical."
                )
        if name in prior:
            distance = stats.ks_2samp(values, prior[name].ravel(), method="asymp").statistic
            if distance < 0.035 + 1.6 / np.sqrt(max(ess[name], 400)):
                yield (
                    f"The data say almost nothing about {name}: its posterior is close to its "
                    "prior."
                )

"""What a user must be told about a finished run."""

from collections.abc import Iterator, Sequence

import pandas as pd
from torch import Tensor

from ..results.diagnostics import MAX_RHAT
from .evidence import Evidence
from .modes import Mode
from .target import Target

__all__ = ["about_convergence", "about_missed_mode", "about_rejections"]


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


def about_missed_mode(
    modes: Sequence[Mode], states: Tensor, evidence: Evidence | None
) -> Iterator[str]:
    """A mode far above all the draws, with more mass than the place where they are."""
    if evidence is None:
        return
    for mode in modes:
        above = float(mode.state[0] - states[..., 0].max())
        if above > 5 + len(mode.root) / 2 and mode.log_mass > evidence.value:
            yield (
                f"The search found a point whose log density is {above:.0f} above that of every "
                "draw, and the chains never reached it. Do not rely on this result. Narrow the "
                "ranges of θ around the first of posterior.modes."
            )
            return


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

"""Differences between models' scores, with their errors, where they mean something."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

__all__ = ["differences"]


def differences(runs: pd.DataFrame, terms: Sequence[Sequence[float] | None]) -> pd.DataFrame:
    """Each run's evidence and leave-one-out score, less those of the best comparable run.

    `terms` are each run's log densities at its inputs. Runs must have the same `observed`, and for
    the evidence the same improper priors. `evidence_group` numbers the sets that do.
    """
    table = pd.DataFrame(index=runs.index)
    if "log_evidence" not in runs:
        return table
    scored = runs.dropna(subset="log_evidence")
    for number, (_, group) in enumerate(
        scored.groupby(["observed", "improper_priors"], sort=False)
    ):
        best = group.loc[group["log_evidence"].idxmax()]
        error = np.hypot(group["log_evidence_error"], best["log_evidence_error"])
        table.loc[group.index, "evidence_group"] = number + 1
        if len(group) > 1:
            table.loc[group.index, "log_bayes_factor"] = (
                group["log_evidence"] - best["log_evidence"]
            )
            table.loc[group.index, "log_bayes_factor_error"] = error.where(
                group.index != best.name, 0
            )
    sizes = pd.Series([len(each or ()) for each in terms], runs.index)
    for _, group in runs[sizes > 1].groupby(["observed", sizes[sizes > 1]]):
        rows = np.array([terms[index] for index in group.index])
        gaps = rows - rows[rows.sum(1).argmax()]
        table.loc[group.index, "loo_difference"] = gaps.sum(1)
        table.loc[group.index, "loo_difference_se"] = gaps.std(1, ddof=1) * np.sqrt(gaps.shape[1])
    return table

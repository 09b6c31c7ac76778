"""Running a Pyro kernel until its draws have converged."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from pyro.infer import MCMC
from torch import Tensor

from ..arrays import to_numpy
from ..priors.space import Values
from ..results.diagnostics import MAX_RHAT, diagnose
from .sampler import Sampler

__all__ = ["Run", "run_chains"]

_LEAST_DRAWS = 8


@dataclass
class Run:
    draws: dict[str, np.ndarray]
    states: Tensor  # (chains, draws, width)
    diagnostics: pd.DataFrame


def run_chains(sampler: Sampler, named_values: Callable[[Tensor], Values], reserve: int = 0) -> Run:
    """Sample until every parameter meets the targets for R-hat and ESS, or the budget ends.

    `named_values` turns states (N, width) into what is reported and diagnosed. The budget
    rises to `reserve` when it ends, if at their pace the chains would converge within that.
    """
    target, effort, budget = sampler.target, sampler.effort, sampler.effort.max_evaluations
    sampler.setup()
    segments: list[Tensor] = []
    values: list[Values] = []
    length = wanted = 0
    while True:
        if not segments:
            first = 1.1 * effort.target_ess / sampler.efficiency / len(sampler.states)
            length, wanted = 0, math.ceil(max(first, 60 / sampler.efficiency))
            target.report("sampling")
        affordable = int((budget - target.evaluations) / sampler.cost)
        steps = min(math.ceil((wanted - length) / sampler.block), affordable)
        steps = max(steps, math.ceil(_LEAST_DRAWS / sampler.block) if not segments else 1)
        mcmc = MCMC(sampler, steps, warmup_steps=0, disable_progbar=True, transforms={})
        mcmc.run()
        segment = mcmc.get_samples()["states"].transpose(0, 1).flatten(1, 2)
        segments.append(segment)
        values.append(
            {
                k: v.reshape(segment.shape[:2])
                for k, v in named_values(segment.flatten(0, 1)).items()
            }
        )
        length += segment.shape[1]

        draws = {
            name: to_numpy(torch.cat([part[name] for part in values], 1)) for name in values[0]
        }
        table = diagnose(draws)
        ess, rhat = (
            table[["ess_bulk", "ess_tail"]].to_numpy().min(),
            table["r_hat"].to_numpy().max(),
        )
        target.report(f"sampling: ESS {ess:.0f} of {effort.target_ess}, R-hat {rhat:.3f}")
        # R-hat² − 1 falls as 1/length, as the ESS rises with it.
        shortfall = max(effort.target_ess / ess, (rhat**2 - 1) / (MAX_RHAT**2 - 1))
        needed = target.evaluations + (shortfall - 1) * sampler.cost * length / sampler.block
        if target.evaluations + sampler.cost > budget and needed < reserve:
            budget = max(budget, reserve)
        if shortfall <= 1 or target.evaluations + sampler.cost > budget:
            return Run(draws, torch.cat(segments, 1), table)
        expected = sampler.efficiency * length * len(sampler.states)
        if shortfall > 2.5 and ess < expected / 3 and sampler.readapt(torch.cat(segments, 1)):
            segments, values = [], []
        wanted = math.ceil(length * min(3.0, max(1.15, 1.1 * shortfall)))

"""Running a Pyro kernel until its draws have converged."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..arrays import to_numpy
from ..priors.space import Values
from ..randomness import Random
from ..results.diagnostics import MAX_RHAT, diagnose
from .effort import Effort
from .modes import Mode
from .target import Target

__all__ = ["Run", "Sampler", "run_chains"]

_LEAST_DRAWS = 8


class Sampler(MCMCKernel):
    """A Pyro kernel that holds all its chains in one tensor, and knows only a `Target`.

    One Pyro step gives `block` draws of every chain: the site "states", (chains, block, width).
    `setup` does the whole warm-up the first time that it is called, and nothing adapts afterwards.

    `blocks` split the coordinates into sets that belong together. A sampler that looks for `modes`
    scatters its starts over those that are `searched`.
    """

    block = 1
    # The effective draws that one draw is expected to give, which sets the length of a first run.
    efficiency = 0.5

    def __init__(
        self,
        target: Target,
        effort: Effort,
        random: Random,
        blocks: Sequence[Sequence[int]] = (),
        searched: Sequence[Sequence[int]] = (),
    ) -> None:
        self.target, self.effort, self.random = target, effort, random
        self.blocks, self.searched = blocks, searched
        self.modes: list[Mode] = []
        self.states: Tensor
        self.notes: dict[str, Any] = {}
        self.problems: list[str] = []

    def setup(self, warmup_steps: int = 0, *args: Any, **kwargs: Any) -> None:
        if not hasattr(self, "states"):
            self.states = self.warm_up()

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return {"states": self.states[:, None].expand(-1, self.block, -1)}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self.states = params["states"][:, -1]

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        self.initial_params = {"states": (draws := self.advance(params["states"][:, -1]))}
        return {"states": draws}

    @abstractmethod
    def warm_up(self) -> Tensor:
        """Adapt, and return the chains' first states (chains, width)."""

    @abstractmethod
    def advance(self, states: Tensor) -> Tensor:
        """The next `block` draws after `states`."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The evaluations that one Pyro step takes."""

    def readapt(self, draws: Tensor) -> bool:
        """Go back to warm-up with `draws` that mixed badly, if that may help.

        Says whether it did.
        """
        return False


@dataclass
class Run:
    draws: dict[str, np.ndarray]
    log_density: np.ndarray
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
            return Run(draws, to_numpy(torch.cat([part[..., 0] for part in segments], 1)), table)
        expected = sampler.efficiency * length * len(sampler.states)
        if shortfall > 2.5 and ess < expected / 3 and sampler.readapt(torch.cat(segments, 1)):
            segments, values = [], []
        wanted = math.ceil(length * min(3.0, max(1.15, 1.1 * shortfall)))

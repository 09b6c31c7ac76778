"""The default sampler: many chains, gradient-free, on a proposal that covers every mode."""

import math

import numpy as np
import torch
from torch import Tensor

from ..arrays import to_numpy
from .modes import find_modes, laplace_mixture
from .sampler import Sampler
from .tempering import WarmUp, spread_steps

__all__ = ["PopulationSampler"]

_MOST_READAPTATIONS = 3


class PopulationSampler(Sampler):
    """Each step makes one local move and then many independence moves in every chain.

    Independence proposals do not depend on the chain's state, so a whole step is one call of the
    model. They also carry chains between modes, which gives each mode its right share whatever
    weight the warm-up gave it.

    The warm-up tempers from the prior, unless blocks are `searched`. It then finds the modes by
    optimisation, which takes far fewer evaluations where the posterior is narrow.
    """

    def warm_up(self) -> Tensor:
        self._warm_up = WarmUp(self.target, self.effort, self.random)
        if self.searched:
            self.modes = find_modes(self.target, self.searched, self.random)
            self._warm_up.run_from(laplace_mixture(self.target, self.modes))
        else:
            self._warm_up.run()
        self.problems += self._warm_up.problems
        self.notes["readaptations"] = 0
        return self._freeze()

    def readapt(self, draws: Tensor) -> bool:
        affordable = 3 * self.target.evaluations < self.effort.max_evaluations
        if self.notes["readaptations"] == _MOST_READAPTATIONS or not affordable:
            return False
        self.notes["readaptations"] += 1
        self._warm_up.widen(draws.flatten(0, 1))
        self.states = self._freeze()
        return True

    def _freeze(self) -> Tensor:
        """Fix the schedule of moves, and start the chains from the warm-up's particles."""
        particles, acceptance = self._warm_up.particles, max(self._warm_up.acceptance, 0.01)
        self.notes["acceptance"] = acceptance
        chains, struggling = self.effort.chains, acceptance < 0.15 or self.notes["readaptations"]
        batch = min(2 * self.effort.population, max(1, self.effort.max_evaluations // 16))
        # Where the proposal has proved poor, local moves get a larger share.
        moves = max(2, min(batch // chains, 6 if struggling else 128))
        self._thinning = min(moves, math.ceil(self.effort.thinning / acceptance))
        self.block = moves // self._thinning
        self._moves = self.block * self._thinning
        self.efficiency = min(0.8, 0.7 * self._thinning * acceptance / (2 - acceptance))
        order = self.random.permutation(max(chains, len(particles)))[:chains]
        return particles[order % len(particles)]

    @property
    def cost(self) -> float:
        return self._moves * len(self.states)

    def advance(self, states: Tensor) -> Tensor:
        target, random, mixture = self.target, self.random, self._warm_up.mixture
        chains, moves = len(states), self._moves
        local = mixture.perturb(
            target.position(states), spread_steps(self._warm_up.step, chains, random), random
        )
        proposals = target(torch.cat([local, mixture.sample((moves - 1) * chains, random)]))
        points = torch.cat([states, proposals])
        log_weights = points[:, 0] - mixture.log_prob(target.position(points))
        # Both kinds of move are accepted with the ratio of the importance weights.
        thresholds = to_numpy(log_weights - random.uniform(len(points)).log()).reshape(-1, chains)
        weights = to_numpy(log_weights)
        places = np.arange(len(points)).reshape(-1, chains)
        for move in range(1, moves + 1):
            np.copyto(
                places[move],
                places[move - 1],
                where=~(thresholds[move] > weights[places[move - 1]]),
            )
        kept = places[self._thinning :: self._thinning].T.copy()
        return points[torch.as_tensor(kept, device=points.device)]

"""The population's warm-up: temper from N(0, I) to the posterior while a proposal is fitted."""

import math

import torch
from torch import Tensor

from ..randomness import Random
from .effort import Effort
from .mixture import Mixture, effective_size, fit_mixture
from .target import Target

__all__ = ["WarmUp", "spread_steps"]

_KEPT_PER_STAGE = 0.35  # of the effective points, when the temperature rises
_ENOUGH_MIXING = 0.3  # of a fresh draw for each particle, at each stage


def spread_steps(step: float, size: int, random: Random) -> Tensor:
    """Step sizes (size, 1): most near `step`, and some far smaller for narrow places."""
    return step * 0.01 ** random.uniform(size, 1) ** 4


class WarmUp:
    """Moves a weighted pool of states through the densities N(0, I)^(1 − t)·posterior^t.

    Each stage fits a mixture to the pool and draws from it. Those draws rejoin the pool with their
    importance weights, so a mode that has once had a component is not lost through resampling.
    Where the mixture fits badly, local moves do the mixing instead.
    """

    def __init__(self, target: Target, effort: Effort, random: Random) -> None:
        self._target, self._effort, self._random = target, effort, random
        self._size, self._components = effort.population, 10
        self.temperature = 0.0
        self.step, self.acceptance = 0.7, 0.0
        self.mixture: Mixture
        self.particles: Tensor

    def run(self) -> None:
        """Find the posterior, within half of the budget."""
        target, effort = self._target, self._effort
        search = min(effort.search, max(16, effort.max_evaluations // 8))
        pool = target(self._random.stratified_normal(search, target.dimension))
        pool = pool[pool[:, 0].isfinite()]
        if not len(pool):
            raise target.nowhere_finite()
        self._size = min(self._size, max(16, effort.max_evaluations // 16))
        weights = torch.ones_like(pool[:, 0])
        while True:
            weights = self._heat(pool, weights)
            target.report(f"warm-up at temperature {self.temperature:.2g}")
            pool, weights = self._stage(pool, weights, iterations=6)
            if self.temperature == 1 or self._spent():
                break
        self._refine(pool, weights)

    def widen(self, states: Tensor) -> None:
        """Fit a richer proposal to `states` (N, width) of chains that mixed badly."""
        self._size, self._components = 2 * self._size, 2 * self._components
        states = states[self._random.permutation(len(states))[: 4 * self._size]]
        self._refine(*_merge([states], [torch.ones_like(states[:, 0])]))

    def _spent(self) -> bool:
        return 2 * self._target.evaluations > self._effort.max_evaluations

    def _tempered(self, states: Tensor) -> Tensor:
        base = -self._target.position(states).square().sum(1) / 2
        return self.temperature * states[:, 0] + (1 - self.temperature) * base

    def _heat(self, pool: Tensor, weights: Tensor) -> Tensor:
        """Raise the temperature as far as leaves enough effective points, and reweight."""
        excess = pool[:, 0] + self._target.position(pool).square().sum(1) / 2
        excess = excess - excess.max()
        wanted = _KEPT_PER_STAGE * min(float(effective_size(weights)), 2 * self._size)
        room, low, high = 1 - self.temperature, -700.0, 0.0
        if effective_size(weights * (room * excess).exp()) >= wanted:
            self.temperature, low = 1.0, 0.0
        else:
            for _ in range(14):  # bisection on the log of the rise, which can be tiny
                middle = (low + high) / 2
                enough = (
                    effective_size(weights * (room * math.exp(middle) * excess).exp()) >= wanted
                )
                low, high = (middle, high) if enough else (low, middle)
            self.temperature += room * math.exp(low)
        return weights * (room * math.exp(low) * excess).exp()

    def _refine(self, pool: Tensor, weights: Tensor) -> None:
        """Refit at the final temperature to all that is drawn there, until that stops paying."""
        self._target.report("warm-up: fitting the proposal")
        for _ in range(8):
            if self._spent():
                return
            before = self.acceptance
            fresh, fresh_weights = self._stage(pool, weights, iterations=12)
            pool, weights = _merge(
                [pool, fresh], [_in_points(weights) / 2, _in_points(fresh_weights)]
            )
            if self.acceptance < 1.1 * before + 0.02:
                break
        # Leaning towards where the proposal was too thin shortens the longest waits of a chain.
        z = self._target.position(pool)
        shortfall = self._tempered(pool) - self.mixture.log_prob(z)
        shortfall = shortfall - (weights * shortfall).sum() / weights.sum()
        weights = weights * (shortfall / 2).clamp(-1, 1.5).exp()
        self.mixture = fit_mixture(z, weights, self._components, 20, self._random)

    def _stage(self, pool: Tensor, weights: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """Fit, resample and move at the present temperature. Returns the new pool and weights."""
        target, random, size = self._target, self._random, self._size
        self.mixture = fit_mixture(
            target.position(pool), weights, self._components, iterations, random
        )
        marks = (torch.arange(size, device=pool.device) + random.uniform()) / size * weights.sum()
        self.particles = pool[torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(pool) - 1)]
        self._log_weights = self._log_weight(self.particles)

        proposals = target(self.mixture.sample(size, random))
        log_weights = self._log_weight(proposals)
        mixed = self.acceptance = float(self._accept(proposals, log_weights).mean())
        for _ in range(8 + 2 * target.dimension):
            if mixed >= _ENOUGH_MIXING or self._spent():
                break
            steps = spread_steps(self.step, size, random)
            moves = target(self.mixture.perturb(target.position(self.particles), steps, random))
            moved = self._accept(moves, self._log_weight(moves))
            mixed += float((moved * (1 - (1 - steps[:, 0].square()).sqrt())).mean())
            self.step = min(1.0, self.step * math.exp(2 * (float(moved.mean()) - 0.4)))

        # Clipping the largest weights keeps one lucky draw from taking over the pool.
        ceiling = log_weights.topk(math.isqrt(size) // 4 + 1).values[-1]
        importance = (log_weights - ceiling).clamp(max=0).exp().nan_to_num(
            0.0
        ) * log_weights.isfinite()
        ones = torch.ones_like(importance)
        return _merge(
            [self.particles, proposals], [ones * (1 - self.acceptance / 2), _in_points(importance)]
        )

    def _log_weight(self, states: Tensor) -> Tensor:
        return self._tempered(states) - self.mixture.log_prob(self._target.position(states))

    def _accept(self, proposals: Tensor, log_weights: Tensor) -> Tensor:
        """The Metropolis step for a move that is reversible with respect to the mixture."""
        accepted = self._random.uniform(len(proposals)).log() < log_weights - self._log_weights
        self.particles = torch.where(accepted[:, None], proposals, self.particles)
        self._log_weights = torch.where(accepted, log_weights, self._log_weights)
        return accepted.to(proposals.dtype)


def _in_points(weights: Tensor) -> Tensor:
    """Weights that sum to their effective size."""
    return weights * (effective_size(weights) / weights.sum().clamp(min=1e-300))


def _merge(pools: list[Tensor], weights: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One pool of the states with weight. Copies of a state become one, so they count as one."""
    pool, weight = torch.cat(pools), torch.cat(weights)
    pool, weight = pool[weight > 0], weight[weight > 0]
    keys, order = (pool[:, 0] + pool[:, 1]).sort(stable=True)
    last = keys.unique_consecutive(return_counts=True)[1].cumsum(0) - 1
    totals = weight[order].cumsum(0)[last]
    return pool[order[last]], totals.diff(prepend=totals.new_zeros(1)).clamp(min=0)

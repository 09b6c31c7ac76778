"""The population's warm-up: temper from N(0, I) to the posterior while a proposal is fitted."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..randomness import Random
from .effort import Effort
from .mixture import Mixture, effective_size, fit_mixture
from .target import Target

__all__ = ["WarmUp", "spread_steps"]

_KEPT_PER_STAGE = 0.35  # of the effective points, when the temperature rises
_GOOD_PROPOSAL = 0.25  # the efficiency at which independent draws do all of a stage's mixing
_ENOUGH_MIXING = 0.7  # of a fresh draw for each particle, where local moves do it


def spread_steps(step: float, size: int, random: Random) -> Tensor:
    """Step sizes (size, 1): most near `step`, and some far smaller for narrow places."""
    return step * 0.01 ** random.uniform(size, 1) ** 4


class WarmUp:
    """Moves a weighted pool of states through the densities N(0, I)^(1 − t)·posterior^t.

    Each stage fits a mixture to the pool and draws from it. Those draws rejoin the pool with their
    importance weights, so a mode that has once had a component is not lost through resampling.
    Where the mixture fits badly, local moves do the mixing instead.

    Attributes:
        evaluate: From points to states: the target, or a part or transform of it.
        limit: The target's count of evaluations at which it stops.
        log_mass: A rough log of the density's integral, once the temperature is 1.
    """

    def __init__(
        self,
        target: Target,
        effort: Effort,
        random: Random,
        evaluate: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._target, self._effort, self._random = target, effort, random
        self.evaluate = evaluate or target
        self._size = min(effort.population, max(16, effort.max_evaluations // 16))
        self.components, self.limit = 10, effort.max_evaluations // 2
        self.temperature, self.log_mass = 0.0, -math.inf
        self.step, self.acceptance = 0.7, 0.0
        self.mixture: Mixture
        self.particles: Tensor

    def run(self, limit: int | None = None) -> Tensor:
        """Find the posterior, or stop at a lower `limit`. Returns its first draws, best first."""
        target, effort, usual = self._target, self._effort, self.limit
        self.limit = min(usual, limit or usual)
        search = min(effort.search, max(16, effort.max_evaluations // 8))
        pool = target(self._random.stratified_normal(search, target.dimension))
        pool = first = pool[pool[:, 0].isfinite()]
        if not len(pool):
            raise target.nowhere_finite()
        weights = torch.ones_like(pool[:, 0])
        while True:
            weights = self._heat(pool, weights)
            target.report(f"warm-up at temperature {self.temperature:.2g}")
            pool, weights = self._stage(pool, weights, iterations=6)
            if self.temperature == 1 or self._spent():
                break
        self._refine(pool, weights)
        self.limit = usual
        return first[first[:, 0].argsort(descending=True)]

    def run_from(self, start: Mixture, state: Tensor | None = None) -> None:
        """Skip the tempering, given a mixture near the posterior, and perhaps a `state` in it."""
        self.temperature, self.mixture = 1.0, start
        pool = self.evaluate(start.sample(self._size, self._random))
        log_weights = self.log_weight(pool)
        self._measure(log_weights)
        if not log_weights.isfinite().any():
            self.particles = pool if state is None else state[None]
            return
        pool, weights = _merge([pool], [_importance(log_weights)])
        self._resample(pool, weights)
        self._refine(pool, weights)

    def adopt(self, mixture: Mixture, pool: Tensor, weights: Tensor) -> None:
        """Take a proposal and weighted states from elsewhere, and see how well they agree."""
        self.temperature, self.mixture = 1.0, mixture
        self._resample(pool, weights)
        self._move_independently()

    def widen(self, states: Tensor) -> None:
        """Fit a richer proposal, given `states` (N, width) of chains that mixed badly.

        Chains stick where the proposal is far thinner than the posterior. Particles are drawn to
        such places by a tilted density, and map them with local moves before each new fit.
        """
        target, random = self._target, self._random
        target.report("warm-up: widening the proposal")
        self.components *= 2
        states = states[random.permutation(len(states))[: 8 * self._size]]
        pool, weights = self._refine(*_merge([states], [torch.ones_like(states[:, 0])]))
        states = self.particles
        for _ in range(2):
            self._level = float(self.log_weight(states).median())
            self._resample(pool, weights * self._tilt(self.log_weight(pool)).exp())
            visited = []
            for _ in range(8 + target.dimension):
                self._move_locally(tilted=True)
                visited.append(self.particles)
            found = torch.cat(visited[::-8])
            pool, weights = _merge(
                [pool, found],
                [weights / weights.sum(), torch.full_like(found[:, 0], 0.4 / len(found))],
            )
            self.mixture = fit_mixture(target.position(pool), weights, self.components, 15, random)
        self._resample(states, torch.ones_like(states[:, 0]))
        self._move_independently()

    def _tilt(self, log_weights: Tensor) -> Tensor:
        return 0.7 * (log_weights - self._level).clamp(0, 5)

    def _spent(self) -> bool:
        return self._target.evaluations > self.limit

    def _measure(self, log_weights: Tensor) -> None:
        self.log_mass = float(log_weights.logsumexp(0)) - math.log(len(log_weights))

    def _tempered(self, states: Tensor) -> Tensor:
        if self.temperature == 1:
            return states[:, 0]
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

    def _refine(self, pool: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Refit at the final temperature to all that is drawn there, until that stops paying."""
        self._target.report("warm-up: fitting the proposal")
        for _ in range(30):
            if self._spent():
                return pool, weights
            before, height = self.acceptance, (weights @ pool[:, 0]) / weights.sum()
            fresh, fresh_weights = self._stage(pool, weights, iterations=12)
            pool, weights = _merge(
                [pool, fresh], [_in_points(weights) / 2, _in_points(fresh_weights)]
            )
            # A pool that is still rising or sinking has not settled on the posterior.
            heights = self.particles[:, 0]
            drifting = abs(heights.mean() - height) > 4 * heights.std() / math.sqrt(self._size)
            if not drifting and (self.acceptance < 1.1 * before + 0.02 or self.acceptance > 0.6):
                break
        # Leaning towards where the proposal was too thin shortens the longest waits of a chain.
        z = self._target.position(pool)
        shortfall = self._tempered(pool) - self.mixture.log_prob(z)
        shortfall = shortfall - (weights * shortfall).sum() / weights.sum()
        leaning = weights * (shortfall / 2).clamp(-1, 1.5).exp()
        self.mixture = fit_mixture(z, leaning, self.components, 20, self._random)
        return pool, weights

    def _stage(self, pool: Tensor, weights: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """Fit, resample and move at the present temperature. Returns the new pool and weights."""
        z = self._target.position(pool)
        self.mixture = fit_mixture(z, weights, self.components, iterations, self._random)
        self._resample(pool, weights)
        proposals, log_weights = self._move_independently()
        importance = _importance(log_weights)
        # Acceptance alone would not do, as it is high wherever particles and mixture share a fault.
        unclipped = (log_weights - log_weights.max()).exp().nan_to_num(0.0)
        mixed = min(self.acceptance, float(effective_size(unclipped)) / self._size) / _GOOD_PROPOSAL
        for _ in range(8 + 2 * self._target.dimension):
            if mixed >= 1 or self._spent():
                break
            mixed += self._move_locally() / _ENOUGH_MIXING
        ones = torch.ones_like(importance)
        return _merge(
            [self.particles, proposals], [ones * (1 - self.acceptance / 2), _in_points(importance)]
        )

    def _resample(self, pool: Tensor, weights: Tensor) -> None:
        marks = (
            torch.arange(self._size, device=pool.device) + self._random.uniform().item()
        ) / self._size
        self.particles = pool[
            torch.searchsorted(weights.cumsum(0), marks.to(weights) * weights.sum()).clamp(
                max=len(pool) - 1
            )
        ]
        self._log_weights = self.log_weight(self.particles)

    def _move_independently(self) -> tuple[Tensor, Tensor]:
        """Returns the proposals and their log importance weights."""
        proposals = self.evaluate(self.mixture.sample(self._size, self._random))
        log_weights = self.log_weight(proposals)
        self._measure(log_weights)
        self.acceptance = float(self._accept(proposals, log_weights).mean())
        return proposals, log_weights

    def _move_locally(self, tilted: bool = False) -> float:
        """Returns how much of a fresh draw the move was worth."""
        steps = spread_steps(self.step, self._size, self._random)
        moves = self.evaluate(
            self.mixture.perturb(self._target.position(self.particles), steps, self._random)
        )
        log_weights = self.log_weight(moves)
        moved = self._accept(
            moves,
            log_weights,
            self._tilt(log_weights) - self._tilt(self._log_weights) if tilted else 0,
        )
        self.step = min(0.9, self.step * math.exp(2 * (float(moved.mean()) - 0.4)))
        return float((moved * (1 - (1 - steps[:, 0].square()).sqrt())).mean())

    def log_weight(self, states: Tensor) -> Tensor:
        """The log of the tempered density over the proposal's."""
        return self._tempered(states) - self.mixture.log_prob(self._target.position(states))

    def _accept(self, proposals: Tensor, log_weights: Tensor, bonus: Tensor | float = 0) -> Tensor:
        """The Metropolis step for a move that is reversible with respect to the mixture."""
        accepted = (
            self._random.uniform(len(proposals)).log() < log_weights - self._log_weights + bonus
        )
        self.particles = torch.where(accepted[:, None], proposals, self.particles)
        self._log_weights = torch.where(accepted, log_weights, self._log_weights)
        return accepted.to(proposals.dtype)


def _importance(log_weights: Tensor) -> Tensor:
    """Weights with the few largest clipped, which keeps one lucky draw from taking over a pool."""
    clipped = min(math.isqrt(len(log_weights)) // 4, int(log_weights.isfinite().sum()) // 4)
    ceiling = log_weights.topk(clipped + 1).values[-1]
    return (log_weights - ceiling).clamp(max=0).exp().nan_to_num(0.0) * log_weights.isfinite()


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

"""Hamiltonian Monte Carlo with a dense metric, for models with many parameters."""

import math
from collections.abc import Callable

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from ..arrays import identity
from .mixture import Mixture
from .modes import find_modes, laplace_mixture
from .sampler import Sampler
from .surrogate import GradientSurrogate

__all__ = ["HamiltonianSampler"]

_TARGET_ACCEPTANCE = 0.8
_LEAST_SURROGATE_ACCEPTANCE = 0.3
_TRAINING_TEMPERATURE = 1.3
_MOST_LEAPFROGS = 64
_LEGS = 4


class HamiltonianSampler(Sampler):
    """All chains leapfrog in one batch, and share one step size and one metric.

    A trajectory is valid under any force, so long as the exact density accepts or rejects its end.
    The warm-up therefore fits a surrogate to exact gradients, and if that is accepted often enough,
    a draw costs one density and no gradient. Otherwise trajectories follow the exact gradient.
    Where other modes have mass, each step also offers a jump between them.
    """

    _jumps: Mixture | None
    _surrogate: Callable[[Tensor], Tensor] | None

    def warm_up(self) -> Tensor:
        target, random = self.target, self.random
        self.modes, self.problems = find_modes(target, self.effort, self.searched, random)
        laplace = laplace_mixture(target, self.modes)
        heavy = self.modes[: len(laplace.weights)]
        tops, roots = torch.stack([m.state for m in heavy]), torch.stack([m.root for m in heavy])
        self._jumps = laplace if len(heavy) > 1 else None
        self._root, self._time = roots[0], math.pi / 2
        self.notes["readaptations"] = 0
        self._seen: list[tuple[Tensor, Tensor]] = []

        homes = random.choice(laplace.weights, max(self.effort.chains, target.dimension + 16))
        offsets = (roots[homes] @ random.normal(len(homes), target.dimension, 1))[..., 0]
        states = self._observe(target.position(tops[homes]) + offsets)
        plausible = states[:, :1] > tops[homes, :1] - 2 * target.dimension - 10
        return self._train(torch.where(plausible, states, tops[homes]), rounds=self.effort.training)

    def readapt(self, draws: Tensor) -> bool:
        if (
            self.notes["readaptations"] == 2
            or 3 * self.target.evaluations > self.effort.max_evaluations
        ):
            return False
        self.notes["readaptations"] += 1
        draws = draws.flatten(0, 1)
        if self._surrogate is not None:
            # A random subset of draws favours the places where chains were stuck.
            states = draws[
                self.random.permutation(len(draws))[
                    : max(len(self.states), 3 * self.target.dimension)
                ]
            ]
            self.states = self._train(self._observe(self.target.position(states)), rounds=3)
        else:
            self.states = self._tune_exact(self.states)
        return True

    def _observe(self, z: Tensor) -> Tensor:
        """The states at z, whose gradients are kept for the surrogate."""
        states, slopes = self.target.with_gradient(z)
        near = states[:, 0] > self.modes[0].state[0] - 4 * self.target.dimension - 30
        self._seen.append((z[near], slopes[near]))
        return states

    def _train(self, states: Tensor, rounds: int) -> Tensor:
        """Fit the surrogate on ever more points, drawn under it a little wider than the
        posterior.
        """
        target, acceptance = self.target, 0.0
        visited: list[Tensor] = []
        for index in range(rounds):
            if self._spent():
                break
            target.report(f"warm-up: learning the gradient, round {index + 1} of {rounds}")
            self._fit_surrogate(visited)
            states = self._glide(states, _TRAINING_TEMPERATURE, self._observe)
            visited.append(target.position(states))
        self._fit_surrogate(visited)
        states = states[self.random.permutation(len(states))[: self.effort.chains]]
        steps = math.ceil(64 / len(states))
        for _ in range(steps):
            states = self.advance(states)[:, 0] if not self._spent() else states
            acceptance += self._acceptance / steps
        if acceptance < _LEAST_SURROGATE_ACCEPTANCE:
            return self._tune_exact(states)
        self.efficiency = 0.7 * acceptance / (2 - acceptance)
        self.notes.update(gradient="surrogate", acceptance=acceptance)
        return states

    def _fit_surrogate(self, visited: list[Tensor]) -> None:
        z, slopes = (torch.cat(column) for column in zip(*self._seen, strict=True))
        d, self._acceptance = z.shape[1], 0.0
        if len(visited) > 1:
            self._fit_metric(
                torch.cat(visited[len(visited) // 3 :]) / math.sqrt(_TRAINING_TEMPERATURE), slopes
            )
        if len(z) < 2 * d:
            top, precision = (
                self.target.position(self.modes[0].state),
                torch.linalg.inv(self._root @ self._root.T),
            )
            self._surrogate = lambda at: (top - at) @ precision
        else:
            self._surrogate = GradientSurrogate(z, slopes, self._root, self.blocks, self.random)
        self._step = 0.1

    def _tune_exact(self, states: Tensor) -> Tensor:
        """Tune the step size in two windows, with the metric fitted between them."""
        self.target.report("warm-up: step size and metric")
        self._surrogate, self.efficiency = None, 0.5
        self._step = 0.6 * self.target.dimension**-0.25
        self._slopes = self.target.with_gradient(self.target.position(states))[1]
        for last, window in enumerate([max(25, 4 * self.target.dimension // len(states)), 20]):
            averaging = DualAveraging(prox_center=math.log(self._step), gamma=0.15)
            positions: list[Tensor] = []
            slopes = []
            while len(positions) < window and not (positions and self._spent()):
                states = self.advance(states)[:, 0]
                averaging.step(_TARGET_ACCEPTANCE - self._acceptance)
                self._step = math.exp(averaging.get_state()[0])
                positions.append(self.target.position(states))
                slopes.append(self._slopes)
            self._step = math.exp(averaging.get_state()[1])
            if not last:
                self._fit_metric(torch.cat(positions), torch.cat(slopes))
        self.notes.update(gradient="exact", divergences=0)
        return states

    def _spent(self) -> bool:
        return 2 * self.target.evaluations > self.effort.max_evaluations

    def _fit_metric(self, z: Tensor, slopes: Tensor) -> None:
        """The geometric mean of cov(z) and cov(gradient)⁻¹, which is less noisy than either."""
        d, slopes = z.shape[1], slopes @ self._root
        size = slopes.norm(dim=1, keepdim=True)
        slopes = slopes * (2 * size.median() / size).clamp(max=1).nan_to_num(1.0)
        position, gradient = (
            (len(rows) * torch.atleast_2d(rows.T.cov()) + d * identity(d, z)) / (len(rows) + d)
            for rows in (torch.linalg.solve(self._root, z.T).T, slopes)
        )
        half, inverse_half = _power(gradient, 0.5), _power(gradient, -0.5)
        self._root = self._root @ _power(
            inverse_half @ _power(half @ position @ half, 0.5) @ inverse_half, 0.5
        )
        # A trajectory must be long enough to cross the widest marginal.
        self._time = math.pi / 2 * float((z.std(0) / self._root.norm(dim=1)).max().clamp(1, 3))

    @property
    def _leapfrogs(self) -> int:
        return min(_MOST_LEAPFROGS, max(1, round(self._time / self._step)))

    @property
    def cost(self) -> float:
        return len(self.states) * (
            (1 if self._surrogate else self._leapfrogs) + (self._jumps is not None)
        )

    def advance(self, states: Tensor) -> Tensor:
        states = (
            self._glide(states, 1.0, self.target)
            if self._surrogate
            else self._follow_gradient(states)
        )
        if self._jumps is not None:
            here = self.target.position(states)
            there = self._jumps.perturb(
                here, torch.full_like(here[:, :1], 0.1), self.random, hop=True
            )
            ends, slopes = (
                (self.target(there), None) if self._surrogate else self.target.with_gradient(there)
            )
            ratio = (
                ends[:, 0] - states[:, 0] + self._jumps.log_prob(here) - self._jumps.log_prob(there)
            )
            states = self._accept(states, ends, slopes, ratio)
        return states[:, None]

    def _glide(
        self, states: Tensor, temperature: float, evaluate: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """One trajectory under the surrogate, for the posterior to the power 1/temperature."""
        assert self._surrogate is not None
        z, gain = self.target.position(states), torch.zeros_like(states[:, 0])
        pace = self._pace(len(z))
        # Legs cost almost nothing, and fresh momentum for each lets one move change its energy.
        for _ in range(_LEGS):
            z, more = self._leapfrog(z, self._surrogate(z), self._surrogate, pace, temperature)
            gain += more
        ends = evaluate(z)
        ratio = ((ends[:, 0] - states[:, 0] - gain) / temperature).nan_to_num(-math.inf)
        self._acceptance = float(ratio.clamp(max=0).exp().mean())
        return self._accept(states, ends, None, ratio)

    def _follow_gradient(self, states: Tensor) -> Tensor:
        ends, slopes = states, self._slopes

        def force(z: Tensor) -> Tensor:
            nonlocal ends, slopes
            ends, slopes = self.target.with_gradient(z)
            return slopes

        gain = self._leapfrog(self.target.position(states), slopes, force, self._pace(len(states)))[
            1
        ]
        ratio = (ends[:, 0] - states[:, 0] - gain).nan_to_num(-math.inf)
        self._acceptance = float(ratio.clamp(max=0).exp().mean())
        self.notes["divergences"] = self.notes.get("divergences", 0) + int((ratio < -1000).sum())
        return self._accept(states, ends, slopes, ratio)

    def _pace(self, chains: int) -> Tensor:
        """A factor (chains, 1) on the step.

        The few small ones get a chain out of awkward places.
        """
        slow = self.random.uniform(chains, 1)
        return torch.where(slow < 0.06, 0.15, torch.ones_like(slow))

    def _leapfrog(
        self,
        z: Tensor,
        slopes: Tensor,
        force: Callable[[Tensor], Tensor],
        pace: Tensor,
        temperature: float = 1.0,
    ) -> tuple[Tensor, Tensor]:
        """The end of a trajectory from fresh momentum, and the kinetic energy that it gained."""
        random, chains = self.random, len(z)
        # Varied steps break periodic orbits.
        step = self._step * pace * (0.4 + 0.8 * random.uniform(chains, 1))
        start = math.sqrt(temperature) * random.normal(*z.shape)
        momentum = torch.addcmul(start, step / 2, slopes @ self._root)
        for remaining in reversed(range(self._leapfrogs)):
            moved = torch.addcmul(z, step, momentum @ self._root.T)
            if self.target.allowed is not None:
                # Turning back at a constraint keeps the energy, the volume and the reversibility.
                inside = self.target.allowed(moved)[:, None]
                moved, momentum = (
                    torch.where(inside, moved, z),
                    torch.where(inside, momentum, -momentum),
                )
            z = moved
            momentum.addcmul_(step, force(z) @ self._root, value=1 if remaining else 0.5)
        return z, (momentum.square() - start.square()).sum(1) / 2

    def _accept(
        self, states: Tensor, ends: Tensor, slopes: Tensor | None, log_ratio: Tensor
    ) -> Tensor:
        accepted = (self.random.uniform(len(states)).log() < log_ratio)[:, None]
        if slopes is not None:
            self._slopes = torch.where(accepted, slopes, self._slopes)
        return torch.where(accepted, ends, states)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-12) ** exponent @ vectors.T

"""Hamiltonian Monte Carlo with a dense metric, for models with many parameters."""

import math
from collections.abc import Sequence

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from ..arrays import identity
from ..randomness import Random
from .chains import Sampler
from .effort import Effort
from .mixture import Mixture
from .modes import Mode, find_modes
from .target import Target

__all__ = ["HamiltonianSampler"]

_TARGET_ACCEPTANCE = 0.8
_MOST_LEAPFROGS = 48
_NEGLIGIBLE_MASS = 1e-5


class HamiltonianSampler(Sampler):
    """All chains leapfrog in one batch, and share one step size and one metric.

    The metric starts as the curvature at the heaviest mode. Where other modes have mass, each step
    also offers a jump between them, so that they get their right shares.
    """

    name = "hmc"
    efficiency = 0.7

    def __init__(
        self, target: Target, effort: Effort, random: Random, blocks: Sequence[Sequence[int]]
    ) -> None:
        super().__init__(target, effort, random)
        self._blocks = blocks
        self.modes: list[Mode] = []
        self._jumps: Mixture | None = None

    def warm_up(self) -> Tensor:
        target, random = self.target, self.random
        self.modes = find_modes(target, self._blocks, random)
        masses = self.modes[0].root.new_tensor([mode.log_mass for mode in self.modes]).softmax(0)
        heavy = [
            mode for mode, mass in zip(self.modes, masses, strict=True) if mass > _NEGLIGIBLE_MASS
        ]
        centres = torch.stack([target.position(mode.state) for mode in heavy])
        roots = torch.stack([mode.root for mode in heavy])
        if len(heavy) > 1:
            self._jumps = Mixture(
                masses[: len(heavy)] + 0.3 / len(heavy), centres, roots @ roots.mT
            )
        homes = random.choice(masses[: len(heavy)], self.effort.chains)
        offsets = (roots[homes] @ random.normal(len(homes), target.dimension, 1))[..., 0]
        states = target(centres[homes] + 0.6 * offsets)
        states, self._slopes = target.with_gradient(
            torch.where(states[:, :1].isfinite(), target.position(states), centres[homes])
        )
        self._root, self._step, self._time = roots[0], 0.8 * target.dimension**-0.25, math.pi / 2
        self.notes["readaptations"] = 0
        draws = max(100, 4 * target.dimension) / len(states)
        return self._adapt(states, [max(10, round(draws / 3)), max(20, round(draws))])

    def readapt(self, draws: Tensor) -> bool:
        if (
            self.notes["readaptations"] == 2
            or 3 * self.target.evaluations > self.effort.max_evaluations
        ):
            return False
        self.notes["readaptations"] += 1
        # A chain may have found a wider region than the warm-up saw. Its draws then set the metric.
        whitened = torch.linalg.solve(self._root, self.target.position(draws).flatten(0, 1).T)
        variances, axes = torch.linalg.eigh(torch.atleast_2d(whitened.cov()))
        self._root = self._root @ axes * variances.clamp(min=0.1).sqrt()
        self._time = math.pi / 2
        self.states = self._adapt(self.states, [])
        return True

    def _adapt(self, states: Tensor, windows: list[int]) -> Tensor:
        """Tune the step size in every window, and the metric after each but a last short one."""
        self.target.report("warm-up: step size and metric")
        for index, window in enumerate([*windows, 20]):
            averaging = DualAveraging(prox_center=math.log(self._step), gamma=0.15)
            positions, slopes = [], []
            for _ in range(window):
                if 2 * self.target.evaluations > self.effort.max_evaluations and positions:
                    break
                states = self.advance(states)[:, 0]
                averaging.step(_TARGET_ACCEPTANCE - self._acceptance)
                self._step = math.exp(averaging.get_state()[0])
                positions.append(self.target.position(states))
                slopes.append(self._slopes)
            self._step = math.exp(averaging.get_state()[1])
            if index < len(windows):
                self._fit_metric(torch.cat(positions), torch.cat(slopes))
        self.notes.update(divergences=0, step_size=self._step, leapfrogs=self._leapfrogs)
        return states

    def _fit_metric(self, z: Tensor, slopes: Tensor) -> None:
        """The geometric mean of cov(z) and cov(gradient)⁻¹.

        For a Gaussian this is its covariance however few the draws, as their noise cancels.
        """
        d = z.shape[1]
        share = d / (d + 4 * len(z))
        position, gradient = (
            (1 - share) * torch.atleast_2d(rows.cov()) + share * identity(d, z)
            for rows in (torch.linalg.solve(self._root, z.T), self._root.T @ slopes.T)
        )
        half, inverse_half = _power(gradient, 0.5), _power(gradient, -0.5)
        update = _power(inverse_half @ _power(half @ position @ half, 0.5) @ inverse_half, 0.5)
        self._root = self._root @ update
        # A trajectory must be long enough to cross the widest marginal.
        stretch = z.std(0) / self._root.norm(dim=1)
        self._time = math.pi / 2 * float(stretch.max().clamp(1, 4))

    @property
    def _leapfrogs(self) -> int:
        return min(_MOST_LEAPFROGS, max(1, round(self._time / self._step)))

    @property
    def cost(self) -> float:
        return len(self.states) * (self._leapfrogs + (self._jumps is not None))

    def advance(self, states: Tensor) -> Tensor:
        target, random, chains = self.target, self.random, len(states)
        # Varied steps break periodic orbits, and the few short ones get into narrow places.
        step = self._step * (0.8 + 0.4 * random.uniform(chains, 1))
        step = torch.where(random.uniform(chains, 1) < 0.08, step / 3, step)
        momentum = random.normal(chains, target.dimension)
        energy = momentum.square().sum(1) / 2 - states[:, 0]
        ends, slopes = states, self._slopes
        for _ in range(self._leapfrogs):
            momentum = momentum + step / 2 * slopes @ self._root
            ends, slopes = target.with_gradient(
                target.position(ends) + step * momentum @ self._root.T
            )
            momentum = momentum + step / 2 * slopes @ self._root
        error = (momentum.square().sum(1) / 2 - ends[:, 0] - energy).nan_to_num(math.inf)
        self._acceptance = float((-error).clamp(max=0).exp().mean())
        self.notes["divergences"] = self.notes.get("divergences", 0) + int((error > 1000).sum())
        states = self._accept(states, ends, slopes, -error)
        if self._jumps is not None:
            z = self._jumps.perturb(
                target.position(states), 0.1 * torch.ones_like(step), random, hop=True
            )
            ends, slopes = target.with_gradient(z)
            ratio = (
                ends[:, 0]
                - states[:, 0]
                + self._jumps.log_prob(target.position(states))
                - self._jumps.log_prob(z)
            )
            states = self._accept(states, ends, slopes, ratio)
        return states[:, None]

    def _accept(self, states: Tensor, ends: Tensor, slopes: Tensor, log_ratio: Tensor) -> Tensor:
        accepted = (self.random.uniform(len(states)).log() < log_ratio)[:, None]
        self._slopes = torch.where(accepted, slopes, self._slopes)
        return torch.where(accepted, ends, states)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-12) ** exponent @ vectors.T

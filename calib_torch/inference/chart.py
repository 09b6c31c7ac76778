"""Proposals that follow a curved ridge, or a funnel, by solving the normal equations of θ.

With r the residuals, W their weights given the other parameters, and J their slopes at a mode,

    u(z) = L⁻¹·(z − JᵀW·r(z)),   where L·Lᵀ = JᵀWJ + I,

is close to standard normal under the posterior, however thin that is in θ's coordinates z and
however its width moves with the kernel. This is the map of randomise-then-optimise (Bardsley et
al., 2014). A mixture is fitted in u, and Newton's method takes its draws back to z.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..arrays import CHUNK, identity
from ..randomness import Random
from .effort import Effort
from .gauss_newton import Misfit
from .mixture import Mixture
from .modes import Mode
from .target import Target
from .tempering import WarmUp

__all__ = ["Charts"]

_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE = 40, 1e-3
# A step is sized to miss the path by up to this share of its length, and the first is so long.
_BOLDEST = 0.2
# What an inversion counts as in the budget: its usual number of Jacobians.
_INVERSION = 6
# Central differences, in posterior standard deviations.
_SMOOTH_STEP, _ROUGH_STEP = 1e-3, 0.05
# Evaluations for each particle that one chart's warm-up may take.
_MOST_WARM_UP = 20 * _INVERSION
_LEAST_SHARE = 1e-3


class Chart:
    """The map about one mode. A point in the chart has u in place of θ's coordinates."""

    def __init__(self, target: Target, mode: Tensor) -> None:
        self._target, self._mode = target, mode
        misfit = Misfit(target, mode)
        self._density, self._theta = misfit.density, misfit.density.theta_columns
        size = len(self._theta)
        flat = target.recall(
            lambda z: misfit.residuals_and_slopes(z).flatten(1), mode[None, self._theta], size + 1
        )
        self._linear = flat.unflatten(1, (-1, size + 1))
        self._step = _SMOOTH_STEP if self._density.differentiable else _ROUGH_STEP
        self._limits = self._density.limits[self._theta] - 0.01
        fitting = CHUNK // (self._linear.shape[1] * (2 * size + 1))
        self._batch = max(1, min(fitting, self._density.cost.covariance_batch))

    def forward(self, z: Tensor) -> Tensor:
        """The points z (B, d) in the chart."""

        def compute(part: Tensor) -> Tensor:
            points = part.clone()
            points[:, self._theta] = self._u(part[:, None], *self._frame(part))[:, 0]
            return points

        return self._target.recall(lambda z: torch.cat([*map(compute, z.split(self._batch))]), z, 1)

    def back(self, points: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """The z of `points`, and log|dz/du|, which is −inf where Newton's method fails.

        Its boldness is random, so that a point at which it has failed once can be left later.
        """
        boldness = _BOLDEST * 0.1 ** random.uniform(len(points), 1)
        points = torch.cat([points, boldness], 1)
        results = self._target.recall(
            lambda v: torch.cat([*map(self._solve, v.split(self._batch))]), points, _INVERSION
        )
        return results[:, 1:], results[:, 0]

    def _frame(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """W·J (B, N, p) and L⁻ᵀ (B, p, p), which depend on all the coordinates but θ's."""
        size, count = len(self._theta), len(points)
        z = points.clone() if size < points.shape[1] else points[:1].clone()
        z[:, self._theta] = self._mode[self._theta]
        linear = self._linear.expand(len(z), -1, -1)
        weighted = self._density.least_squares(z)(linear)[1][..., 1:].nan_to_num(0, 0, 0)
        metric = linear[..., 1:].mT @ weighted
        ridge = 1 + 1e-13 * metric.diagonal(dim1=1, dim2=2)
        lower = torch.linalg.cholesky_ex(metric + ridge.diag_embed()).L
        axes = torch.linalg.solve_triangular(lower, identity(size, z), upper=False).mT
        return weighted.expand(count, -1, -1), axes.expand(count, -1, -1)

    def _u(self, z: Tensor, weighted: Tensor, axes: Tensor) -> Tensor:
        """u (B, M, p) at M points z (B, M, d) in each frame."""
        residuals = self._density.residuals(z.flatten(0, 1)).unflatten(0, z.shape[:2])
        return (z[..., self._theta] - residuals @ weighted) @ axes

    def _solve(self, points: Tensor) -> Tensor:
        """Follow the straight line in u from the mode. The last column of `points` is the boldness.

        Each step corrects the last one in full, and goes on as far as the bend seems to allow.
        """
        theta, size = self._theta, len(self._theta)
        points, boldness = points[:, :-1], points[:, -1:]
        weighted, axes = self._frame(points)
        wanted, z = points[:, theta], points.clone()
        z[:, theta] = self._mode[theta]
        aim = ((self._mode[theta] - self._linear[:, None, :, 0] @ weighted) @ axes)[:, 0]
        move, aim = _advance(axes, aim, wanted, boldness)
        z[:, theta] += move
        stride, log_volume = move.norm(dim=1, keepdim=True), torch.full_like(z[:, 0], -math.inf)
        active = z.isfinite().all(1).nonzero()[:, 0]
        for _ in range(_MOST_NEWTON_STEPS):
            if not len(active):
                break
            own = axes[active]
            around = z[active, None].repeat(1, 2 * size + 1, 1)
            around[:, 1:, theta] += self._step * torch.cat([own.mT, -own.mT], 1)
            here, up, down = self._u(around, weighted[active], own).split([1, size, size], 1)
            slopes = own @ torch.linalg.inv_ex((up - down).mT / (2 * self._step)).inverse
            correction = (slopes @ (aim[active, None] - here).mT)[..., 0]
            # A step's error grows as its square.
            error = correction.norm(dim=1, keepdim=True)
            reach = stride[active] * (boldness[active] * stride[active] / error).nan_to_num(
                3
            ).clamp(0.3, 3)
            move, aim[active] = _advance(slopes, aim[active], wanted[active], reach)
            stride[active] = reach
            z[active[:, None], theta] += correction / error.clamp(min=1) + move
            alive = (z[active][:, theta].abs() < self._limits).all(1)
            done = alive & ((wanted[active] - here[:, 0]).abs().amax(1) < _NEWTON_TOLERANCE)
            log_volume[active[done]] = torch.linalg.slogdet(slopes[done])[1]
            active = active[alive & ~done]
        return torch.cat([log_volume[:, None], z], 1)


def _advance(slopes: Tensor, aim: Tensor, wanted: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """A move in z, no longer than `reach`, for going from `aim` to `wanted` in u, and its end."""
    move = (slopes @ (wanted - aim)[..., None])[..., 0]
    share = (reach / move.norm(dim=1, keepdim=True)).nan_to_num(1).clamp(max=1)
    return share * move, torch.lerp(aim, wanted, share)


class Charts:
    """An independence proposal from a chart about each mode, each for the points nearest to it.

    Where the map folds, Newton's method reaches only one side. A state on the other gets an
    infinite weight, which leaves it to the sampler's other moves and keeps the chain exact.
    """

    def __init__(
        self, target: Target, effort: Effort, random: Random, modes: Sequence[Mode], states: Tensor
    ) -> None:
        """`states` from near the posterior show where the parameters other than θ lie."""
        assert target.density is not None
        self._target, self._random, self._theta = target, random, target.density.theta_columns
        floor = modes[0].log_mass + math.log(_LEAST_SHARE)
        tops = torch.stack([mode.state for mode in modes if mode.log_mass > floor])
        self._centres = target.position(tops)[:, self._theta]
        self._charts = [Chart(target, z) for z in target.position(tops)]
        self._warm_ups = []
        for index, top in enumerate(tops):
            warm_up = WarmUp(target, effort, random, partial(self._evaluate, index))
            room = (2 * effort.max_evaluations // 3 - target.evaluations) // (len(tops) - index)
            warm_up.limit = target.evaluations + min(room, _MOST_WARM_UP * effort.population)
            own = torch.cat([top[None], states[self._nearest(target.position(states)) == index]])
            warm_up.run_from(self._first_guess(target.position(own)))
            self._warm_ups.append(warm_up)
        masses = tops.new_tensor([warm_up.log_mass for warm_up in self._warm_ups])
        masses = masses.clamp(min=-1e300).softmax(0)
        self._shares = 0.9 * masses + 0.1 / len(masses)
        self.acceptance = float(masses @ tops.new_tensor([w.acceptance for w in self._warm_ups]))
        self.cost = _INVERSION + 1

    def draw(self, size: int) -> tuple[Tensor, Tensor]:
        """States, and their log importance weights."""
        homes = self._random.choice(self._shares, size)
        parts = [
            self._weighed(index, self._warm_ups[index].mixture.sample(count, self._random))
            for index, count in enumerate(homes.bincount().tolist())
            if count
        ]
        order = self._random.permutation(size)
        states, log_weights = (torch.cat(column)[order] for column in zip(*parts, strict=True))
        return states, log_weights

    def weigh(self, states: Tensor) -> Tensor:
        """The log importance weights of any states."""
        z = self._target.position(states)
        homes, log_weights = self._nearest(z), torch.full_like(states[:, 0], math.inf)
        for index in homes.unique().tolist():
            own = homes == index
            chart, mixture = self._charts[index], self._warm_ups[index].mixture
            points = chart.forward(z[own])
            again, log_volume = chart.back(points, self._random)
            returned = log_volume.isfinite() & ((again - z[own]).abs().amax(1) < 1e-3)
            density = mixture.log_prob(points) + self._shares[index].log() - log_volume
            log_weights[own] = (states[own, 0] - density).where(returned, math.inf)
        return log_weights

    def _weighed(self, index: int, points: Tensor) -> tuple[Tensor, Tensor]:
        found = self._evaluate(index, points)
        log_weights = self._warm_ups[index].log_weight(found) - self._shares[index].log()
        return self._target.extras(found), log_weights

    def _evaluate(self, index: int, points: Tensor) -> Tensor:
        """States of the posterior in a chart, each of which carries along the ordinary one."""
        z, log_volume = self._charts[index].back(points, self._random)
        usable = log_volume.isfinite() & (self._nearest(z) == index)
        states = self._target(z.where(usable[:, None], math.inf))
        density = (states[:, 0] + log_volume).where(usable, -math.inf)
        return torch.cat([density[:, None], points, states], 1)

    def _nearest(self, z: Tensor) -> Tensor:
        return (z[:, None, self._theta] - self._centres).square().sum(2).argmin(1)

    def _first_guess(self, z: Tensor) -> Mixture:
        """Standard normal in u, and in the other coordinates a little wider than the points z."""
        centre, variances = z.mean(0), 1.5 * z.var(0, correction=0) + 0.05 / len(z) ** 0.5
        centre[self._theta], variances[self._theta] = 0.0, 1.0
        return Mixture(z.new_ones(1), centre[None], variances.diag()[None])

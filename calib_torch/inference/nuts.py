"""Pyro's own NUTS, started from the population's warm-up so that it begins in the right modes."""

import torch
from pyro.infer import NUTS
from torch import Tensor

from .mixture import Mixture
from .sampler import Sampler

__all__ = ["NutsSampler"]

_WARM_UP_STEPS = 60


class NutsSampler(Sampler):
    """One NUTS kernel for each chain, in coordinates that the population has whitened.

    NUTS cannot cross between separated modes, so each step also offers an independence proposal.
    """

    def warm_up(self) -> Tensor:
        target = self.target
        population = self._explore()
        self._mixture: Mixture = population.mixture
        z = target.position(population.particles)
        values, vectors = torch.linalg.eigh(torch.atleast_2d(z.T.cov()))
        self._root = vectors * values.clamp(min=1e-24).sqrt()
        states = population.particles[
            self.random.choice(torch.ones_like(z[:, 0]), self.effort.chains)
        ]
        self._kernels = [
            NUTS(potential_fn=self._potential, adapt_mass_matrix=False, max_tree_depth=8)
            for _ in states
        ]
        before = target.evaluations
        with self.random.as_global(), torch.enable_grad():
            for kernel, start in zip(self._kernels, target.position(states), strict=True):
                kernel.initial_params = {"u": torch.linalg.solve(self._root, start)}
                kernel.setup(_WARM_UP_STEPS)
        target.report("warm-up: step size")
        for _ in range(_WARM_UP_STEPS):
            states = self.advance(states)[:, 0]
        self._cost = (target.evaluations - before) / _WARM_UP_STEPS
        return states

    @property
    def cost(self) -> float:
        return self._cost

    def advance(self, states: Tensor) -> Tensor:
        target, random, ends = self.target, self.random, []
        with random.as_global(), torch.enable_grad():
            for kernel, start in zip(self._kernels, target.position(states), strict=True):
                kernel.clear_cache()
                ends.append(
                    self._root
                    @ kernel.sample({"u": torch.linalg.solve(self._root, start)})["u"].detach()
                )
        points = target(torch.cat([torch.stack(ends), self._mixture.sample(len(ends), random)]))
        here, there = (points[:, 0] - self._mixture.log_prob(target.position(points))).chunk(2)
        stay = random.uniform(len(ends)).log() >= there - here
        self.notes["divergences"] = sum(
            len(kernel.diagnostics()["divergences"]) if kernel._t > _WARM_UP_STEPS else 0
            for kernel in self._kernels
        )
        return torch.where(stay[:, None], points[: len(ends)], points[len(ends) :])[:, None]

    def _potential(self, params: dict[str, Tensor]) -> Tensor:
        z = self._root @ params["u"]
        states, slope = self.target.with_gradient(z[None])
        return -(states[0, 0] + slope[0] @ (z - z.detach()))

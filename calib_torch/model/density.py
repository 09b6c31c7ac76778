"""The one object that a model hands to inference."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..arrays import CHUNK, to_numpy
from ..errors import InputError
from ..priors.distributions import on_device, support_bounds
from ..priors.space import Parameter, ParameterSpace, Values
from ..randomness import Random
from ..simulators.base import with_numeric_gradient
from .checks import check_not_exact
from .description import describe
from .likelihood import Likelihood
from .variable import Variable

__all__ = ["Cost", "Density", "Evaluation"]

# The most outputs that one batch of simulator runs may hold.
_MOST_OUTPUTS = 16 * CHUNK
# An optimiser stops short of a singularity, so an optimum counts as an exact fit from this share.
_EXACT_AT_AN_OPTIMUM = 1e-7


class Evaluation(NamedTuple):
    """The model at a batch of points."""

    log_density: Tensor  # (B,), NaN where the simulator or a factorisation failed
    statistics: Tensor  # (B, s), from which the trend and noise variance follow
    simulated: Tensor  # (B,), whether all simulator outputs were finite


class Cost(NamedTuple):
    """What one point costs, in rough floating-point operations, and how many points go at once."""

    operations: float
    covariance_operations: float  # the share that is not the simulators'
    batch: int
    covariance_batch: int  # smaller, since each point has its own matrices


class Density:
    """A batched log density over unconstrained points z, with the way back to named values.

    Under the prior, z (B, `dimension`) is roughly standard normal. The density can be computed
    where |z| is below `limits`.

    Attributes:
        blocks: The coordinates of each shared discrepancy, of θ, and of each variable.
        multimodal_blocks: Those of `blocks` in which modes tend to differ.
        likelihood: What a result keeps to predict from.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.device, self._theta = likelihood, likelihood.device, likelihood.theta
        self._space = ParameterSpace(self._theta + likelihood.parameters, self.device)
        self.dimension, self.limits = self._space.dimension, self._space.limits
        if not self.dimension:
            raise InputError(
                "All of θ is held fixed, which leaves nothing to infer. Give one parameter a "
                "(low, high) range or a prior."
            )
        self.names, self.statistics_size = likelihood.reported, likelihood.statistics_size
        self.has_shared_discrepancy = likelihood.shared is not None
        shared = [likelihood.shared.parameters] if likelihood.shared else []
        self.multimodal_blocks = self._blocks([*shared, self._theta])
        own = self._blocks([variable.parameters for variable in likelihood.variables])
        self.blocks = self.multimodal_blocks + own

    @property
    def cost(self) -> Cost:
        submodels = self.likelihood.submodels
        batch = max(1, _MOST_OUTPUTS // sum(len(submodel.mean) for submodel in submodels))
        return Cost(
            operations=self.likelihood.operations,
            covariance_operations=sum(submodel.operations for submodel in submodels),
            batch=batch,
            covariance_batch=min(batch, self.likelihood.batch),
        )

    @property
    def smooth(self) -> bool:
        """Whether gradients come from autograd alone, and never from differences."""
        return all(variable.simulator.differentiable for variable in self.likelihood.variables)

    def __call__(self, z: Tensor, objective: str = "posterior") -> Evaluation:
        """The log of the "posterior" density of z (B, d), or the objective "map" or "mle"."""
        likelihood = self.likelihood
        natural = [parameter.name for parameter in self._theta] if objective == "map" else []
        values, prior = self._space(z, natural)
        values = likelihood.derive(values)
        outputs = torch.cat([self._simulate(v, z, values) for v in likelihood.variables], 1)
        for submodel, part in likelihood.by_submodel(outputs):
            check_not_exact(submodel, values, part)
        density, statistics = likelihood(values, outputs, profile=objective == "mle")
        if objective != "mle":
            density = density + prior + likelihood.log_prior(values)
        return Evaluation(density, statistics, outputs.isfinite().all(1))

    def values(self, z: Tensor) -> Values:
        """The parameters at z by name, apart from those that are integrated out."""
        return self.likelihood.derive(self._space(z)[0])

    def recover(self, z: Tensor, statistics: Tensor, how: Random | str) -> Values:
        """All the `names` at z, given the statistics of its evaluation.

        What was integrated out is drawn exactly if `how` is a random stream. For "mle" or "map" it
        is that estimate.
        """
        return self.likelihood.recover(self.values(z), statistics, how)

    def sample_prior(self, random: Random, size: int) -> Values:
        """Draws of θ, and of those other parameters whose prior can be sampled."""
        values = self._space(random.normal(size, self.dimension))[0]
        values = {p.name: values[p.name] for p in self._theta if p.setting is None}
        parameters = self._theta + self.likelihood.parameters
        priors = [(p.labels, p.setting) for p in parameters if isinstance(p.setting, Distribution)]
        for part in self.likelihood.parts:
            priors += part.process.joint_priors if part.process else []
        for names, prior in priors:
            with random.as_global(), suppress(NotImplementedError):
                draws = on_device(prior, self.device).sample((size,)).reshape(size, -1)
                values.update(zip(names, draws.unbind(1), strict=True))
        return values

    @property
    def theta_bounds(self) -> dict[str, tuple[float, float]]:
        """The ends of each θ's support, which may be infinite."""
        return {
            label: support_bounds(p.setting) if isinstance(p.setting, Distribution) else p.bounds
            for p in self._theta
            if p.varies
            for label in p.labels
        }

    def cautions(self, values: Values) -> list[str]:
        """What the simulators have to say about being used at these fitted values."""
        return self.likelihood.cautions(self.likelihood.derive(values))

    def check_optimum(self, z: Tensor) -> None:
        """Refuse an optimum (1, d) that fits the data exactly, where the density has no maximum."""
        values = self.values(z)
        for submodel in self.likelihood.submodels:
            check_not_exact(submodel, values, submodel.simulate(values), _EXACT_AT_AN_OPTIMUM)

    def fingerprint(self, settings: dict[str, object]) -> dict[str, str]:
        """Digests of everything that the draws of a run with these `settings` depend on.

        Code cannot be hashed, so the simulator, trend, kernel and priors count through the log
        density at a few points. It is rounded, as its last digits differ between machines.
        """
        description, arrays = describe(self.likelihood)
        z = Random(0, self.device).normal(4, self.dimension) / 2
        densities = [f"{value:.5e}" for value in to_numpy(self(z).log_density)]
        parts = {
            "data": b"".join(a.tobytes() for group in arrays.values() for a in group.values()),
            "settings": json.dumps(
                [description, repr(self._theta), settings], sort_keys=True
            ).encode(),
            "model code or values": " ".join(densities).encode(),
        }
        return {name: hashlib.sha256(part).hexdigest()[:16] for name, part in parts.items()}

    def _blocks(self, sets: Sequence[Sequence[Parameter]]) -> list[list[int]]:
        return [columns for columns in map(self._columns, sets) if columns]

    def _columns(self, parameters: Sequence[Parameter]) -> list[int]:
        """Where these parameters lie in z."""
        return [column for p in parameters for column in self._space.coordinates.get(p.name, [])]

    def _simulate(self, variable: Variable, z: Tensor, values: Values) -> Tensor:
        if variable.simulator.differentiable or not z.requires_grad:
            return variable.simulate(values)
        used = [p for p in self._theta if set(p.labels) & set(variable.theta_names)]
        return with_numeric_gradient(
            lambda at: variable.simulate(self.values(at)), z, self._columns(used)
        )

"""The calibration model: the likelihood joined with the priors."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..arrays import Device, as_array, as_range, as_tensor, resolve_device
from ..errors import InputError, check_choice
from ..priors.distributions import on_device, support_bounds
from ..priors.space import Parameter, ParameterSpace, Values
from ..randomness import Random
from ..simulators.base import with_numeric_gradient
from .checks import check_data, check_not_exact, check_simulator
from .discrepancy import GaSP, SGaSP, check_process
from .likelihood import Likelihood
from .source import Source
from .trend import Trend, check_trend
from .variable import Variable

__all__ = ["Calibration", "Evaluation"]

_DEFAULT_DISCREPANCY = SGaSP()


class Evaluation(NamedTuple):
    """The model at a batch of points."""

    log_density: Tensor  # (B,), NaN where the simulator or a factorisation failed
    statistics: Tensor  # (B, s), from which the trend and noise variance follow
    simulated: Tensor  # (B,), whether all simulator outputs were finite


class Calibration:
    """y = simulator(x, θ) + trend + discrepancy(x) + bias(x) + noise, for one or more sources.

    Args:
        sources: A `Source`, or a list of them.
        theta: For each name, a (low, high) range on which it is uniform, or a torch or Pyro
            distribution. Simulators get them in this order.
        discrepancy: An `SGaSP`, a `GaSP` or None. Several sources share it.
        trend: A trend that all sources share, given as for a `Source`.
        tolerance: Inputs of different sources that differ by no more than this, in the units of
            x, are one point of the shared discrepancy. By default 1e-4 of each input's span.
        device: "cpu", "cuda" or "auto".
    """

    def __init__(
        self,
        sources: Source | Sequence[Source],
        theta: Mapping[str, Any],
        discrepancy: GaSP | None = _DEFAULT_DISCREPANCY,
        *,
        trend: Trend = None,
        tolerance: Any = None,
        device: Device = "cpu",
    ) -> None:
        given: Any = sources if isinstance(sources, list | tuple) else [sources]
        self.sources: list[Source] = list(given)
        if not self.sources or not all(isinstance(source, Source) for source in self.sources):
            raise InputError(f"sources={sources!r} must be a ct.Source or a list of them.")
        if not isinstance(theta, Mapping) or not theta:
            raise InputError(f"theta={theta!r} must be a dict such as {{'rate': (0, 50)}}.")
        self.theta, self.device = dict(theta), resolve_device(device)
        self.discrepancy = check_process(discrepancy, "discrepancy")
        self._theta = [_theta_parameter(name, prior) for name, prior in theta.items()]
        labels = [label for parameter in self._theta for label in parameter.labels]
        self._likelihood = Likelihood(
            self.sources, labels, discrepancy, check_trend(trend), tolerance, self.device
        )
        check_data(self._likelihood)
        self._space = ParameterSpace(self._theta + self._likelihood.parameters, self.device)
        self._theta_columns = self._columns(self._theta)
        probes = self._values(Random(0, self.device).normal(8, self._space.dimension) / 2)
        for variable in self._likelihood.variables:
            check_simulator(variable, probes)

    def __repr__(self) -> str:
        kind = type(self.discrepancy).__name__ if self.discrepancy else None
        return f"Calibration(sources={self.sources}, theta={self.theta}, discrepancy={kind})"

    @property
    def parameter_names(self) -> list[str]:
        """The names of a result's parameters, starting with θ."""
        return list(self._likelihood.reported)

    def to(self, device: Device) -> "Calibration":
        """This model on another device."""
        if resolve_device(device) == self.device:
            return self
        old = self._likelihood
        return Calibration(
            old.sources,
            self.theta,
            old.discrepancy,
            trend=old.trend,
            tolerance=old.tolerance,
            device=device,
        )

    def log_likelihood(self, values: Mapping[str, Any], profile: bool = False) -> Tensor:
        """The normalised log likelihood at named values: numbers, or vectors of one length.

        The trend is integrated out under a flat prior, and so is the noise variance under its
        prior unless `values` gives it. With `profile`, they are at their maximum instead.
        Gradients flow to values that are tensors.
        """
        likelihood = self._likelihood
        for name in values:
            check_choice("parameter", name, likelihood.reported)
        needed = likelihood.theta_names + [p.name for p in likelihood.parameters if p.varies]
        if missing := [name for name in needed if name not in values]:
            raise InputError(f"values has no entry for {', '.join(missing)}.")
        columns = torch.broadcast_tensors(
            *(
                as_tensor(
                    value if isinstance(value, Tensor) else as_array(value, name), self.device
                )
                for name, value in values.items()
            )
        )
        batch = likelihood.derive(dict(zip(values, (c.reshape(-1) for c in columns), strict=True)))
        outputs = torch.cat([variable.simulate(batch) for variable in likelihood.variables], 1)
        return likelihood(batch, outputs, profile)[0].reshape(columns[0].shape)

    def pyro_model(self) -> Values:
        """The posterior as a Pyro model, for your own inference. It returns the values by name.

        Its one latent site "z" is unconstrained and roughly standard normal under the prior. Each
        parameter is a deterministic site, apart from those that are integrated out.
        """
        zero = torch.zeros(self._space.dimension, dtype=torch.float64, device=self.device)
        base = pyro.distributions.Normal(zero, zero + 1).to_event(1)
        z = pyro.sample("z", base)
        flat = z.reshape(-1, len(zero))
        density = self._evaluate(flat).log_density.nan_to_num(-math.inf, -math.inf, -math.inf)
        pyro.factor("posterior", density.reshape(z.shape[:-1]) - base.log_prob(z))
        values = self._values(flat)
        names = [name for name in self._likelihood.reported if name in values]
        return {
            n: pyro.deterministic(n, values[n].reshape(z.shape[:-1]), event_dim=0) for n in names
        }

    def _values(self, z: Tensor) -> Values:
        return self._likelihood.derive(self._space(z)[0])

    def _sample_prior(self, random: Random, size: int) -> Values:
        """Draws of θ, and of those other parameters whose prior can be sampled."""
        values = self._space(random.normal(size, self._space.dimension))[0]
        values = {p.name: values[p.name] for p in self._theta if p.setting is None}
        parameters = self._theta + self._likelihood.parameters
        priors = [(p.labels, p.setting) for p in parameters if isinstance(p.setting, Distribution)]
        priors += [
            pair for o in self._likelihood.parts if o.process for pair in o.process.joint_priors
        ]
        for names, prior in priors:
            with random.as_global(), suppress(NotImplementedError):
                draws = on_device(prior, self.device).sample((size,)).reshape(size, -1)
                values.update(zip(names, draws.unbind(1), strict=True))
        return values

    def _theta_bounds(self) -> dict[str, tuple[float, float]]:
        """The ends of each θ's support, which may be infinite."""
        return {
            label: support_bounds(p.setting) if isinstance(p.setting, Distribution) else p.bounds
            for p in self._theta
            for label in p.labels
        }

    def _columns(self, parameters: Sequence[Parameter]) -> list[int]:
        """Where these parameters lie in z."""
        return [column for p in parameters for column in self._space.coordinates.get(p.name, [])]

    def _evaluate(self, z: Tensor, objective: str = "posterior") -> Evaluation:
        """The log of the "posterior" density of z (B, d), or the objective "map" or "mle"."""
        likelihood = self._likelihood
        values, prior = self._space(z, natural=list(self.theta) if objective == "map" else ())
        values = likelihood.derive(values)
        outputs = torch.cat(
            [self._simulate(variable, z, values) for variable in likelihood.variables], 1
        )
        for submodel, part in likelihood.by_submodel(outputs):
            check_not_exact(submodel, values, part)
        simulated = outputs.isfinite().all(1)
        density, statistics = likelihood(values, outputs, profile=objective == "mle")
        if objective != "mle":
            density = density + prior + likelihood.log_prior(values)
        return Evaluation(density, statistics, simulated)

    def _simulate(self, variable: Variable, z: Tensor, values: Values) -> Tensor:
        if variable.simulator.differentiable or not z.requires_grad:
            return variable.simulate(values)
        used = [p for p in self._theta if set(p.labels) & set(variable.theta_names)]
        return with_numeric_gradient(
            lambda at: variable.simulate(self._values(at)), z, self._columns(used)
        )


def _theta_parameter(name: Any, prior: Any) -> Parameter:
    if not isinstance(name, str) or not name:
        raise InputError(f"theta has the key {name!r}. Name each parameter with a string.")
    if isinstance(prior, Distribution):
        return Parameter(name, prior, (-math.inf, math.inf))
    return Parameter(name, None, as_range(prior, f"theta[{name!r}]"))

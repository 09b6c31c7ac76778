"""A noise model inside a calibration: its parameters by name, and its law for a batch of them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution, transforms

from ..errors import InputError
from ..noise import Normal
from ..priors.scalar import Squared
from ..priors.space import Parameter, Values
from ..randomness import Random
from .measurements import Measurements
from .observations import Observations

__all__ = ["BoundNoise", "log_density", "moments_of"]

# Over all draws, for the moments of a law that has no formula for them.
_SAMPLES = 4000


class BoundNoise:
    """The noise of one variable, whose parameters' names start with `prefix`.

    Attributes:
        gaussian: The noise `model` if it is Gaussian on some scale, and else None.
        transformed: Whether that scale is not y's own.
        varies: Whether the Gaussian variance depends on the simulator's output.
        variance: σ0², if the noise has an "sd". Gaussian noise without one has, under the same
            `name`, its variance at the `typical` output: the root mean square of the data.
        parameters: The others.
    """

    def __init__(self, measured: Measurements, data: Observations, prefix: str) -> None:
        self.model, self.gaussian = measured.noise, measured.gaussian
        self.name = f"{prefix}noise_variance"
        self._names = {key: f"{prefix}noise_{key}" for key in measured.noise_settings}
        self.parameters = [
            Parameter(self._names[key], setting, (-math.inf, math.inf))
            for key, setting in measured.noise_settings.items()
        ]
        self.variance: Parameter | None = None
        if measured.has_sd:
            setting = Squared(measured.sd_prior) if measured.sd_prior else data.known_variance
            centre = math.log(data.spread**2 * data.weight) - 3
            self.variance = Parameter(self.name, setting, centre=centre, scale=2.5)
        gaussian = self.gaussian
        self.transformed = bool(gaussian and gaussian.transform != transforms.identity_transform)
        self.varies = bool(gaussian and type(gaussian).variance is not Normal.variance)
        self.typical = data.mean.new_tensor((measured.y**2).mean() ** 0.5 or 1.0)
        self._some_data = data.mean.new_tensor(measured.y[:100])
        if self.varies and data.correlated:
            raise InputError(f"{type(self.model).__name__} noise cannot be correlated. Drop one.")

    @property
    def inferred(self) -> bool:
        """Whether any of it is inferred."""
        return any(p.varies for p in [*self.parameters, self.variance] if p is not None)

    def derive(self, values: Values) -> None:
        """Add σ0² to `values`, if it follows from the other parameters."""
        if self.gaussian is not None and self.variance is None:
            like = next(iter(values.values()))
            typical = self.typical.expand(len(like), 1)
            values[self.name] = self.gaussian.variance(typical, **self._arguments(values))[:, 0]

    def to_gaussian(self, y: Tensor) -> Tensor:
        """Outputs on the scale where the terms add. They are not finite outside its range."""
        return self.gaussian.transform.inv(y) if self.gaussian and self.transformed else y

    def from_gaussian(self, value: Tensor) -> Tensor:
        return self.gaussian.transform(value) if self.gaussian and self.transformed else value

    def log_slope(self, y: Tensor) -> Tensor:
        """The log of the derivative of `to_gaussian`."""
        if self.gaussian is None or not self.transformed:
            return torch.zeros_like(y)
        return -self.gaussian.transform.log_abs_det_jacobian(self.to_gaussian(y), y)

    def relative_variance(self, values: Values, outputs: Tensor) -> Tensor:
        """The Gaussian variance over σ0², where the simulator gives these `outputs` (B, n)."""
        if self.gaussian is None or not self.varies:
            return torch.ones_like(outputs)
        typical = values[self.name][:, None]
        variance = self.gaussian.variance(outputs, **self._arguments(values, typical))
        return (variance / typical).expand_as(outputs)

    def law(
        self, values: Values, centre: Tensor, variance: Tensor | None
    ) -> tuple[Distribution, Tensor]:
        """The law of measurements about `centre` (B, n), given the square of their sd if any.

        Also says where (B, n) it exists. Elsewhere it is a stand-in, which can safely be sampled.
        """
        arguments = self._arguments(values, variance)
        with _unvalidated():
            law = self.model.distribution(centre, **arguments)
            if not isinstance(law, Distribution):
                raise InputError(
                    f"{type(self.model).__name__}.distribution must return a torch or Pyro "
                    f"distribution, not {law!r}."
                )
            if law.batch_shape != centre.shape:
                raise InputError(
                    f"{type(self.model).__name__}.distribution has the batch shape "
                    f"{tuple(law.batch_shape)}, and needs its centre's: {tuple(centre.shape)}."
                )
            valid = centre.isfinite() & _within_bounds(law)
            if not valid.all():
                law = self.model.distribution(centre.where(valid, self.typical), **arguments)
        return law, valid

    def probe(self, values: Values) -> Tensor:
        """Some log densities at one draw, by which a user's noise is known again."""
        centre = self.typical.expand(1, len(self._some_data))
        variance = None if self.variance is None else values[self.name][:, None]
        density = log_density(self.law(values, centre, variance)[0], self._some_data)
        return density[0].nan_to_num(0.0, 0.0, 0.0)

    def _arguments(self, values: Values, variance: Tensor | None = None) -> dict[str, Tensor]:
        arguments = {key: values[name][:, None] for key, name in self._names.items()}
        if self.variance is not None and variance is not None:
            arguments["sd"] = variance.sqrt()
        return arguments


def log_density(law: Distribution, y: Tensor) -> Tensor:
    """That of y, and −inf outside the law's support."""
    with _unvalidated():
        density = law.log_prob(y)
    return density if law.support is None else density.where(law.support.check(y), -math.inf)


def moments_of(law: Distribution, random: Random) -> tuple[Tensor, Tensor]:
    """Its mean and variance, from samples if it has no formula. Its centre stands for no mean."""
    try:
        mean, variance = law.mean, law.variance
    except NotImplementedError:
        with random.as_global():
            samples = law.sample((max(3, _SAMPLES // law.batch_shape[0]),))
        return samples.mean(0), samples.var(0)
    mean = mean.where(mean.isfinite(), getattr(law, "loc", mean))
    return mean, variance.nan_to_num(math.inf, math.inf)


@contextmanager
def _unvalidated() -> Iterator[None]:
    """torch would raise for a whole batch if one member were out of bounds."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _within_bounds(law: Distribution) -> Tensor | bool:
    """Where its arguments meet their constraints."""
    valid: Tensor | bool = True
    for name, constraint in law.arg_constraints.items():
        if name in vars(law) and not torch.distributions.constraints.is_dependent(constraint):
            valid = constraint.check(getattr(law, name)) & valid
    return valid

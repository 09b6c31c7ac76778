"""One measured variable inside a model: its statistics, its noise, and its own process."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from torch import Tensor

from ..arrays import numbered
from ..errors import InputError
from ..priors.space import Parameter, Values, labels_of
from ..solvers.dense import add_diagonal
from .discrepancy import GaSP
from .forward import ForwardModel
from .measurements import Measurements
from .observations import reduce_replicates
from .process import Process
from .trend import trend_matrix

__all__ = ["Variable", "half_cauchy"]

# Below this share of y's standard deviation, the prior 1/σ² turns flat in σ. See `log_prior`.
_TAPER = 1e-3


def half_cauchy(variance: Tensor, scale: float) -> Tensor:
    """The log density of a variance whose square root is half-Cauchy."""
    return -math.log(math.pi * scale) - variance.log() / 2 - (variance / scale**2).log1p()


class Variable:
    """`settings` describe the bias, or the discrepancy if no other source measures it (`role`).

    Of the noise variance σ0², the process's variance σ² and the nugget η = σ0²/σ², two are
    parameters and `derive` gives the third. σ0² is integrated out (`collapsed`) when it scales the
    whole covariance, which needs the variable to stand `alone`.
    """

    def __init__(
        self,
        forward: ForwardModel,
        measurements: Measurements,
        prefix: str,
        settings: GaSP | None,
        role: str,
        alone: bool,
    ) -> None:
        self.forward, self.measurements, self.name = forward, measurements, measurements.variable
        self.role, self._alone, self.emulator = role, alone, forward.emulator
        self.column = forward.source.measurements.index(measurements)
        places, index = pd.factorize(forward.places[measurements.rows])
        # The places of its distinct inputs among the simulator's.
        self.index: np.ndarray | slice = index
        if np.array_equal(index, np.arange(len(forward.x))):
            self.index = slice(None)
        self.data = data = reduce_replicates(measurements, forward.x[self.index], places)
        settings = settings and settings._for_inputs(forward.source.new_inputs)
        self.parameters: list[Parameter] = []
        self.trend = trend_matrix(measurements.trend, data.x)
        self.trend_names = numbered(f"{prefix}trend", self.trend.shape[1])
        self.noise_name, self.variance_name = f"{prefix}noise_variance", f"{prefix}{role}_variance"
        self.process = (
            None
            if settings is None
            else Process(settings, data.x, data.rows, prefix, theta=forward.theta_names)
        )
        # Whether the covariance is σ0² times a matrix that does not involve σ0².
        self.in_noise_units = alone and self.emulator is None
        self._process_prior: Callable[[Values], Tensor] | None = None
        self._add_variances()

    def __str__(self) -> str:
        source = f"source {self.forward.name!r}"
        return f"variable {self.name!r} of {source}" if self.name else source

    def _add_variances(self) -> None:
        data, process = self.data, self.process
        centre = math.log(data.spread**2 * data.weight) - 3
        noise = Parameter(self.noise_name, data.known_variance, centre=centre, scale=2.5)
        self.improper_noise = data.known_variance is None and self.measurements.noise_prior is None
        variance = None if process is None else process.settings.variance
        self.collapsed = self.in_noise_units and noise.varies and variance is None
        self._derived = None
        primary = [noise]
        if process is not None:
            nugget = Parameter(process.nugget_name, process.nugget_setting, centre=-2.0, scale=2.5)
            if variance is None:
                primary, self._derived = [nugget, noise], self.variance_name
            elif self.improper_noise:
                primary, self._derived = (
                    [nugget, Parameter(self.variance_name, variance)],
                    self.noise_name,
                )
            elif nugget.setting is None:
                primary, self._derived = (
                    [Parameter(self.variance_name, variance), noise],
                    nugget.name,
                )
            else:
                raise InputError(
                    "variance, nugget and the noise (noise_sd or noise_prior) are all given, but "
                    "any two of them fix the third. Drop one."
                )
            self.parameters += process.parameters
            self._process_prior = process.bind_prior(
                nugget if nugget in primary else None,
                noise=data.noise,
                trend=self.trend,
                repeats=data.repeats,
            )
        self._explicit_noise = noise in primary and noise.varies and not self.collapsed
        varying = labels_of(self.parameters + primary)
        if self._derived and any(parameter.varies for parameter in primary):
            varying.append(self._derived)
        self.reported = varying + self.trend_names
        self.parameters += [p for p in primary if not (p is noise and self.collapsed)]

    def derive(self, values: Values) -> None:
        """Add the third of σ0², σ² and η to `values`, if the other two are there."""
        if self.process is None:
            return
        noise, variance, nugget = self.noise_name, self.variance_name, self.process.nugget_name
        if self._derived == noise:
            values[noise] = values[nugget] * values[variance]
        elif self._derived == nugget:
            values[nugget] = values[noise] / values[variance]
        elif noise in values:
            values[variance] = values[noise] / values[nugget]

    def log_prior(self, values: Values) -> Tensor | float:
        """The log prior of the parameters that have no distribution of their own.

        Where another term can explain the data alone, the likelihood stays positive as σ0² → 0 and
        the prior 1/σ0² gives an improper posterior. Such a source takes a half-Cauchy prior on σ0
        if it has no process of its own, and otherwise 1/σ0² tapered at tiny total variances.
        """
        density = 0.0 if self._process_prior is None else self._process_prior(values)
        if not self._explicit_noise:
            return density
        noise, data = values[self.noise_name], self.data
        if self.measurements.noise_prior is not None:
            shape, scale = self.measurements.noise_prior
            constant = shape * math.log(scale) - math.lgamma(shape)
            return density + constant - (shape + 1) * noise.log() - scale / noise
        if self.process is None and not self._alone:
            return density + half_cauchy(noise, data.spread * math.sqrt(data.weight))
        total = noise / data.weight + (0 if self.process is None else values[self.variance_name])
        return density - noise.log() - (_TAPER * data.spread * total.rsqrt()).log1p()

    def pick(self, outputs: Tensor) -> Tensor:
        """Its own (B, n) of the simulator's outputs."""
        return outputs[:, self.index, self.column]

    def covariance(self, values: Values) -> Tensor:
        """Of all that is this source's own: (B, n, n), or (B, n) if diagonal.

        It is in units of σ0² if the source is `in_noise_units`.
        """
        noise = self.data.noise
        size = len(next(iter(values.values())))
        unit = noise.new_ones(size, 1) if self.in_noise_units else values[self.noise_name][:, None]
        dense = []
        if self.process is not None:
            ratio = unit / values[self.process.nugget_name][:, None]
            dense.append(ratio[..., None] * self.process.matrix(values))
        if self.emulator is not None:
            dense.append(
                self.emulator.covariance(self.data.x, self.data.x, self.forward.arguments(values))
            )
        if noise.ndim == 2:
            return sum(dense, unit[..., None] * noise)
        return add_diagonal(sum(dense[1:], dense[0]), unit * noise) if dense else unit * noise

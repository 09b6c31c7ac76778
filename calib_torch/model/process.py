"""A GaSP or S-GaSP bound to its inputs: its kernel parameters, their prior and its matrices."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..arrays import as_tensor, to_numpy
from ..caches import Cached
from ..errors import InputError
from ..priors.base import Geometry, IndependentPrior, JointPrior, LogDensity
from ..priors.jointly_robust import JointlyRobustPrior, spacing
from ..priors.space import Parameter, Setting, Values, stack
from ..solvers.dense import Cholesky, DenseSolver, add_diagonal
from .discrepancy import GaSP

__all__ = ["Process"]


class Process:
    """A process of unit variance at the distinct inputs x (n, p) of `rows` measurements.

    Its parameters' names start with `prefix`, and a kernel may also read those named in `theta`.
    Its variance and nugget belong to the variable, which
    puts them among the values.
    """

    def __init__(
        self,
        settings: GaSP,
        x: Tensor,
        rows: int,
        prefix: str = "",
        default_rule: str = "auto",
        theta: Sequence[str] = (),
    ) -> None:
        self.settings, self.x, self._rows = settings, x, rows
        self.correlation = settings._correlation(x)
        self.dense = DenseSolver(self.correlation, x)
        self.nugget_name, self._lambda_name = f"{prefix}nugget", f"{prefix}lambda_z"
        self._independent = (
            settings.prior if isinstance(settings.prior, IndependentPrior) else IndependentPrior()
        )
        self.nugget_setting: Setting = settings.nugget or self._independent.nugget
        self._kernel = self._kernel_parameters(prefix, theta)
        pairs = zip(self._kernel, self.correlation.parameters, strict=True)
        self.parameters = [parameter for parameter, entry in pairs if entry.theta_index is None]
        # Set by `bind_prior` where the joint prior can be sampled: its parameters' names, and it.
        self.joint_priors: list[tuple[list[str], Distribution]] = []
        # Or set where that has no known constant: the prior, and what the constant depends on.
        self.unnormalised: tuple[JointPrior, object] | None = None
        self._names = [parameter.name for parameter in self._kernel]
        self._spans = x.new_tensor([entry.span or 0.0 for entry in self.correlation.parameters])

        self._rule = getattr(settings, "lambda_z", 0.0)
        self._rule = default_rule if self._rule is None else self._rule
        self.scaled = self._rule != 0.0
        if isinstance(self._rule, Distribution):
            self.parameters.append(Parameter(self._lambda_name, self._rule))
        if self._rule == "auto" and not self._spans.any():
            raise InputError(
                "lambda_z='auto' needs inverse ranges, and this kernel has no free lengthscale "
                "without a prior. Give lambda_z as a number, 'half_n' or 'sqrt_n'."
            )
        self.constraint = self.dense
        points = getattr(settings, "constraint_points", None)
        if points is not None and self.scaled:
            self.constraint = DenseSolver(self.correlation, as_tensor(points, x.device))

    def _kernel_parameters(self, prefix: str, theta: Sequence[str]) -> list[Parameter]:
        entries = self.correlation.parameters
        size = sum(entry.span is not None for entry in entries)
        fixed = iter(_for_each_range(self.settings.inverse_range, size))
        priors = iter(_for_each_range(self._independent.inverse_range, size))
        spans = self.x.amax(0) - self.x.amin(0)
        if not spans.any():
            raise InputError(
                "All rows have the same x, so there is no function to model. "
                "Use discrepancy=None and bias=None, or measure at more inputs."
            )
        parameters = []
        tied = {entry.theta_index for entry in entries} - {None}
        if tied and len(tied) != len(theta):
            raise InputError(
                f"The kernel's theta has {len(tied)} entries, and the simulator takes "
                f"{list(theta)}. Make them agree."
            )
        for entry in entries:
            if entry.theta_index is not None:
                parameters.append(Parameter(theta[entry.theta_index]))
                continue
            if entry.span is None:
                parameters.append(Parameter(prefix + entry.name, entry.prior, entry.bounds))
                continue
            setting, prior = next(fixed), next(priors)
            # The data say nothing of the range of a constant input, so it leaves the kernel.
            setting = setting or (prior if entry.span else 0.0)
            centre = -math.log((entry.span or 1.0) * spacing(self.x)) - 1.5
            parameters.append(Parameter(prefix + entry.name, setting, centre=centre))
        return parameters

    @property
    def has_users_prior(self) -> bool:
        return not type(self.settings.prior).__module__.startswith(("calib_torch.", "builtins"))

    def bind_prior(
        self,
        nugget: Parameter | None,
        noise: Tensor,
        trend: Tensor,
        repeats: int = 0,
        emulator: bool = False,
    ) -> Callable[[Values], Tensor] | None:
        """The joint prior of the ranges and `nugget` that have none of their own, if any is free.

        Fixed values stay in the density, so the others follow the conditional prior.
        """
        ranges = [
            index
            for index, (span, parameter) in enumerate(zip(self._spans, self._kernel, strict=True))
            if span > 0 and not isinstance(parameter.setting, Distribution)
        ]
        free = [index for index in ranges if self._kernel[index].varies]
        free_nugget = nugget is not None and nugget.setting is None
        if not (free or free_nugget):
            return None
        has_nugget = nugget is not None and not isinstance(nugget.setting, Distribution)
        prior = (
            self.settings.prior
            if isinstance(self.settings.prior, JointPrior)
            else JointlyRobustPrior()
        )
        geometry = Geometry(
            self.correlation,
            self.x,
            ranges,
            free,
            has_nugget,
            free_nugget,
            noise,
            trend,
            repeats,
            emulator,
        )
        if (free, free_nugget) == (ranges, has_nugget) and (joint := prior.normalised(geometry)):
            names = [self._names[index] for index in free]
            self.joint_priors = [([*names, self.nugget_name] if has_nugget else names, joint)]
        else:
            held = [p.setting for p in [*self._kernel, nugget] if p is not None and not p.varies]
            shape = (self.settings.kernel, self.settings.alpha, to_numpy(trend).tobytes())
            by_distance = isinstance(prior, JointlyRobustPrior)
            self.unnormalised = prior, (free, free_nugget, held, None if by_distance else shape)
        return _BoundPrior(prior, geometry, self._names, self.nugget_name)

    def rows(self, values: Values) -> Tensor:
        """The kernel's parameters (B, p)."""
        return stack(values, self._names)

    @property
    def fixed_lambda_z(self) -> float:
        """Its value under a rule that does not move with the parameters."""
        rules = {"half_n": len(self.x) / 2, "sqrt_n": 100 * math.sqrt(len(self.x))}
        return rules[self._rule] if isinstance(self._rule, str) else self._rule

    def penalty(self, values: Values) -> Tensor | None:
        """c = λ_z over the number of constraint points, (B,). None for GaSP."""
        if not self.scaled:
            return None
        nugget = values[self.nugget_name]
        if isinstance(self._rule, Distribution):
            lambda_z = values[self._lambda_name]
        elif self._rule == "auto":
            lambda_z = (self._rows * (self._spans * self.rows(values)).norm(dim=1) / nugget).sqrt()
        else:
            lambda_z = torch.full_like(nugget, self.fixed_lambda_z)
        return lambda_z / len(self.constraint.x)

    def matrix(self, values: Values) -> Tensor:
        """K or K_z at the process's own inputs, (B, n, n)."""
        penalty = self.penalty(values)
        if penalty is None:
            return self.dense.matrix(self.rows(values))
        if self.constraint is not self.dense or penalty.min() < 1e-3:
            return self.between(values, self.x, self.x)
        # R_z = (I − (R + I/c)⁻¹/c)/c needs no matrix product, but cancels when c is small.
        slack = penalty.reciprocal()[:, None]
        return add_diagonal(-slack[..., None].square() * self.constrained(values).inverse(), slack)

    def constrained(self, values: Values) -> Cholesky:
        """R + I/c at the constraint points."""
        penalty = self.penalty(values)
        assert penalty is not None
        return Cholesky(
            add_diagonal(self.constraint.matrix(self.rows(values)), 1 / penalty[:, None])
        )

    def between(self, values: Values, x1: Tensor, x2: Tensor | None) -> Tensor:
        """K or K_z between two sets of points (B, n, m), or its diagonal when `x2` is None."""
        rows, kernel = self.rows(values), self.correlation
        plain = kernel.variance(rows, x1) if x2 is None else kernel.between(x1, x2)(rows)
        if not self.scaled:
            return plain
        factor = self.constrained(values)
        left = kernel.between(self.constraint.x, x1)(rows)
        solved = factor.solve(left)
        if x2 is None:
            return plain - (left * solved).sum(1)
        return plain - solved.mT @ kernel.between(self.constraint.x, x2)(rows)

    def combine(self, values: Values, weights: Tensor, x: Tensor) -> Tensor:
        """Σ_i weights_i·K_z(x_i, x) over the process's own inputs, (B, m), without forming K_z."""
        rows = self.rows(values)
        if not self.scaled:
            return self.dense.combine(rows, weights, x)
        cross = self.correlation.between(self.constraint.x, self.x)(rows)
        correction = self.constrained(values).solve(cross @ weights[..., None])[..., 0]
        if self.constraint is self.dense:
            return self.dense.combine(rows, weights - correction, x)
        return self.dense.combine(rows, weights, x) - self.constraint.combine(rows, correction, x)


class _BoundPrior(Cached):
    """A joint prior as a function of named values."""

    def __init__(
        self, prior: JointPrior, geometry: Geometry, names: Sequence[str], nugget_name: str
    ) -> None:
        self._prior, self._geometry = prior, geometry
        self._names, self._nugget_name = names, nugget_name
        # Now, so that a prior that does not suit is refused when the model is made.
        self._density = prior.bind(geometry)

    @cached_property
    def _density(self) -> LogDensity:
        return self._prior.bind(self._geometry)

    def __call__(self, values: Values) -> Tensor:
        nugget = values[self._nugget_name]
        result = self._density(stack(values, self._names), nugget)
        if result.shape != nugget.shape:
            raise InputError(
                f"The prior {self._prior!r} gave shape {tuple(result.shape)}. It must give one log "
                "density for each row: sum over the inputs."
            )
        return result


def _for_each_range(value: Setting | Sequence[Setting], size: int) -> list[Setting]:
    if not isinstance(value, Sequence):
        return [value] * size
    if len(value) != size:
        raise InputError(
            f"inverse_range has {len(value)} entries, and the kernel has {size} ranges."
        )
    return list(value)

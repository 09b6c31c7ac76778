"""The interface between a model and a simulator."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..arrays import ArrayLike, as_array, as_inputs, as_tensor, column_names
from ..errors import InputError

if TYPE_CHECKING:
    from ..priors.space import Parameter

__all__ = [
    "Simulator",
    "SimulatorLike",
    "UncertainSimulator",
    "as_output",
    "has_gradient",
    "with_numeric_gradient",
]


class Simulator(ABC):
    """f(x, θ), for many θ at once.

    A subclass writes `batch`, and a `Source` takes an instance as its simulator.
    """

    # Whether autograd reaches θ through `batch`. If not, gradients come from differences.
    differentiable = False
    # Roughly the floating-point work that one θ costs. A sampler asks for fewer when it is high.
    operations = 0.0
    # Whether it can be run at any x, and not only on a grid.
    anywhere = True

    @abstractmethod
    def batch(self, x: Tensor, theta: Tensor) -> Tensor:
        """Outputs (B, n) for x (n, p_x) and theta (B, p_θ). A θ that fails gives a row of NaN."""

    def bound_to(self, inputs: Sequence[str], theta: Sequence[str]) -> "Simulator":
        """This simulator for a source whose inputs and θ have these names."""
        return self

    def prepare(self, x: Tensor, theta: Tensor) -> None:
        """Check the simulator against a model's inputs and a few θ (B, p_θ) from its prior."""
        self.differentiable = self.differentiable and has_gradient(self, x, theta)

    def cautions(self, x: Tensor, theta: Tensor) -> Iterator[str]:
        """What a user should be told about using the simulator at these x and θ."""
        return iter(())

    def __call__(self, x: ArrayLike, theta: ArrayLike | Mapping[str, float]) -> Tensor:
        """Outputs (n,) for one θ, which may be a dict, or (B, n) for a matrix of them."""
        if isinstance(theta, Mapping):
            return self.bound_to(column_names(x) or [], list(theta))(x, list(theta.values()))
        device = theta.device if isinstance(theta, Tensor) else "cpu"
        theta = as_tensor(theta if isinstance(theta, Tensor) else as_array(theta, "theta"), device)
        outputs = self.batch(as_tensor(as_inputs(x, "x"), device), torch.atleast_2d(theta))
        return outputs if theta.ndim == 2 else outputs[0]


# What may stand as a simulator: a `Simulator`, or a torch function of x and one θ.
SimulatorLike = Simulator | Callable[..., ArrayLike]


class UncertainSimulator(Simulator):
    """A stand-in for a simulator, whose `batch` is the mean of a Gaussian error.

    Its own unknowns, `parameters`, are inferred with θ and follow θ in the `theta` of its methods.
    """

    parameters: Sequence["Parameter"] = ()

    @abstractmethod
    def covariance(self, x1: Tensor, x2: Tensor | None, theta: Tensor) -> Tensor:
        """The error's covariance (B, n, m), or its variance (B, n) when `x2` is None."""

    def log_prior(self, own: Tensor) -> Tensor:
        """The log density (B,) of `parameters` before the field data are seen."""
        return own.new_zeros(len(own))


def as_output(output: ArrayLike, size: int, device: torch.device) -> Tensor:
    """What a simulator returned for one θ, as a tensor (size,). One NaN stands for all."""
    if not isinstance(output, Tensor):
        output = as_tensor(as_array(output, "The simulator's output"), device)
    if output.is_complex():
        raise InputError("The simulator returned complex numbers. Return real ones.")
    if output.numel() == 1 and not output.isfinite().all():
        output = output.reshape(1).expand(size)
    if output.shape != (size,):
        hint = " Index the inputs as x[:, 0]." if output.ndim == 2 else ""
        raise InputError(
            f"The simulator returned shape {tuple(output.shape)} for {size} distinct inputs. "
            f"It must return one value for each row of x: shape ({size},).{hint}"
        )
    return output.to(device, torch.float64)


def has_gradient(simulator: Simulator, x: Tensor, theta: Tensor) -> bool:
    """Whether autograd agrees with differences at one of some θ (B, p) from the prior.

    It does not if the code leaves torch midway, or if a branch that is not taken gives NaN.
    """
    step = 1e-4 * (theta.amax(0) - theta.amin(0))
    mix = torch.linspace(1, 2, len(x), dtype=x.dtype, device=x.device)
    point = next((row for row in theta if simulator.batch(x, row[None]).isfinite().all()), theta[0])
    try:
        with warnings.catch_warnings(action="ignore"), torch.enable_grad():
            leaf = point.clone().requires_grad_()
            (slope,) = torch.autograd.grad(simulator.batch(x, leaf[None])[0] @ mix, leaf)
    except Exception:
        return False
    up, down = simulator.batch(x, point + torch.cat([step.diag(), -step.diag()])).chunk(2)
    allowed = 0.02 * ((up - down).abs() @ mix) + 1e-13 * (up.abs() @ mix)
    return bool((((up - down) @ mix - 2 * step * slope).abs() <= allowed).all())


def with_numeric_gradient(
    function: Callable[[Tensor], Tensor], z: Tensor, columns: Sequence[int], step: float = 1e-4
) -> Tensor:
    """function(z), (B, n), with central differences in `columns` of z (B, d) as its gradient."""
    with torch.no_grad():
        shifts = step * torch.eye(z.shape[1], dtype=z.dtype, device=z.device)[list(columns)]
        points = z + torch.cat([z.new_zeros(1, z.shape[1]), shifts, -shifts])[:, None]
        outputs = function(points.flatten(0, 1)).unflatten(0, points.shape[:2])
        value, up, down = outputs.split([1, len(shifts), len(shifts)])
        slopes = ((up - down) / (2 * step)).nan_to_num(0.0, 0.0, 0.0)
    return value[0] + torch.einsum("bp,pbn->bn", (z - z.detach())[:, list(columns)], slopes)

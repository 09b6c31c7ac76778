"""A variable's rows reduced to sufficient statistics at its distinct inputs."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ..arrays import as_tensor, to_numpy
from ..errors import InputError
from .measurements import Measurements

__all__ = ["Observations", "reduce_replicates"]


@dataclass(frozen=True)
class Observations:
    """With noise of covariance σ0²·V over the N rows, and Z the map from rows to inputs.

    y is on the scale where the noise is Gaussian, if it has one.
    """

    x: Tensor  # the distinct inputs (n, p), in order of first appearance
    mean: Tensor  # ȳ (n,)
    noise: Tensor  # D = (ZᵀV⁻¹Z)⁻¹: its diagonal (n,), or (n, n) for correlated noise
    scatter: float  # S_f = (y − Zȳ)ᵀV⁻¹(y − Zȳ)
    log_constant: float  # −½·(log|V| − log|D|) and the scale's Jacobian, to complete the likelihood
    known_variance: float | None  # σ0², when noise_sd was given
    spread: float  # the standard deviation of y, or a stand-in where that is 0
    weight: float  # a typical row's weight
    # For each row (N,): its value, its place among the inputs, and its weight.
    y: Tensor
    places: Tensor
    weights: Tensor
    # For each input (n,): its rows beyond the first, and its shares of the scatter and constant.
    extra_rows: Tensor
    scatters: Tensor
    log_constants: Tensor

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def correlated(self) -> bool:
        return self.noise.ndim == 2

    @property
    def repeats(self) -> int:
        return self.rows - len(self.x)


def reduce_replicates(measured: Measurements, x: Tensor, places: np.ndarray) -> Observations:
    """The statistics that carry all the information of rows at these `places` among inputs x."""
    device = x.device
    y, known_variance = measured.y, None
    extra_rows = np.bincount(places) - 1
    jacobians: np.ndarray = np.zeros(len(x))
    if measured.gaussian is not None:
        transform, raw = measured.gaussian.transform, as_tensor(y, "cpu")
        y = to_numpy(transform.inv(raw))
        slopes = transform.log_abs_det_jacobian(as_tensor(y, "cpu"), raw).expand_as(raw)
        jacobians = -np.bincount(places, to_numpy(slopes))
    weights = np.ones_like(y) if measured.weights is None else measured.weights
    if measured.noise_sd is not None:
        # The mean weight is then 1, so the nugget and its prior do not depend on y's unit.
        known_variance = float(1 / np.mean(measured.noise_sd**-2.0))
        weights = known_variance / measured.noise_sd**2
    # Working from one value of each input makes the scatter of equal replicates exactly 0.
    anchor = np.empty(len(x))
    anchor[places] = y
    offsets = y - anchor[places]
    if measured.noise_correlation is None:
        noise = 1 / np.bincount(places, weights)
        shift = noise * np.bincount(places, weights * offsets)
        scatters = np.bincount(places, weights * (offsets - shift[places]) ** 2)
        log_ratios = -np.bincount(places, np.log(weights)) - np.log(noise)
    else:
        try:
            root = (
                linalg.cholesky(measured.noise_correlation, lower=True) / np.sqrt(weights)[:, None]
            )
        except linalg.LinAlgError:
            raise InputError(
                "The noise's correlation is not positive definite. Check its entries."
            ) from None
        design = linalg.solve_triangular(root, np.eye(len(x))[places], lower=True)
        whitened = linalg.solve_triangular(root, offsets, lower=True)
        noise = linalg.inv(design.T @ design)
        noise = (noise + noise.T) / 2
        shift = noise @ design.T @ whitened
        # These do not belong to single inputs, so they are spread over the replicates.
        shares = extra_rows / extra_rows.sum() if extra_rows.any() else np.full(len(x), 1 / len(x))
        scatters = shares * np.sum((whitened - design @ shift) ** 2)
        log_ratios = shares * (2 * np.log(root.diagonal()).sum() - np.linalg.slogdet(noise)[1])
    log_constants = jacobians - log_ratios / 2
    return Observations(
        x=x,
        mean=as_tensor(anchor + shift, device),
        noise=as_tensor(noise, device),
        scatter=float(scatters.sum()),
        log_constant=float(log_constants.sum()),
        known_variance=known_variance,
        spread=float(np.std(y, ddof=1) if np.ptp(y) else np.abs(y).max() or 1.0),
        weight=float(np.median(weights)),
        y=as_tensor(y, device),
        places=torch.as_tensor(places, device=device),
        weights=as_tensor(weights, device),
        extra_rows=as_tensor(extra_rows, device),
        scatters=as_tensor(scatters, device),
        log_constants=as_tensor(log_constants, device),
    )

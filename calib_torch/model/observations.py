"""A variable's rows reduced to sufficient statistics at its distinct inputs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from torch import Tensor

from ..arrays import as_tensor
from ..errors import InputError
from .measurements import Measurements

__all__ = ["Observations", "reduce_replicates"]


@dataclass(frozen=True)
class Observations:
    """With noise of covariance σ0²·V over the N rows, and Z the map from rows to inputs."""

    x: Tensor  # the distinct inputs (n, p), in order of first appearance
    mean: Tensor  # ȳ (n,)
    noise: Tensor  # D = (ZᵀV⁻¹Z)⁻¹: its diagonal (n,), or (n, n) for correlated noise
    scatter: float  # S_f = (y − Zȳ)ᵀV⁻¹(y − Zȳ)
    rows: int  # N
    log_constant: float  # −½·(log|V| − log|D|), which completes the likelihood
    known_variance: float | None  # σ0², when noise_sd was given
    spread: float  # the standard deviation of y, or a stand-in where that is 0
    weight: float  # a typical row's weight

    @property
    def repeats(self) -> int:
        return self.rows - len(self.x)


def reduce_replicates(measured: Measurements, x: Tensor, places: np.ndarray) -> Observations:
    """The statistics that carry all the information of rows at these `places` among inputs x."""
    device = x.device
    y, known_variance = measured.y, None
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
        scatter = weights @ (offsets - shift[places]) ** 2
        log_ratio = -np.log(weights).sum() - np.log(noise).sum()
    else:
        try:
            root = (
                linalg.cholesky(measured.noise_correlation, lower=True) / np.sqrt(weights)[:, None]
            )
        except linalg.LinAlgError:
            raise InputError(
                "noise_correlation is not positive definite. Check its entries."
            ) from None
        design = linalg.solve_triangular(root, np.eye(len(x))[places], lower=True)
        whitened = linalg.solve_triangular(root, offsets, lower=True)
        noise = linalg.inv(design.T @ design)
        noise = (noise + noise.T) / 2
        shift = noise @ design.T @ whitened
        scatter = np.sum((whitened - design @ shift) ** 2)
        log_ratio = 2 * np.log(root.diagonal()).sum() - np.linalg.slogdet(noise)[1]
    return Observations(
        x=x,
        mean=as_tensor(anchor + shift, device),
        noise=as_tensor(noise, device),
        scatter=float(scatter),
        rows=len(y),
        log_constant=-float(log_ratio) / 2,
        known_variance=known_variance,
        spread=float(np.std(y, ddof=1) if np.ptp(y) else np.abs(y).max() or 1.0),
        weight=float(np.median(weights)),
    )

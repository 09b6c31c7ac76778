"""Other ways to calibrate, which the papers compare with: least squares, and L2 calibration."""

import copy
from typing import Any

from ..model.calibration import Calibration
from ..results.fits import Estimate
from .optimize import optimize

__all__ = ["least_squares"]


def least_squares(model: Calibration, **options: Any) -> Estimate:
    """θ and the trend by weighted least squares, with no discrepancy or bias.

    Each source keeps its own noise variance. `options` go to `optimize`.
    """
    sources = [copy.copy(source) for source in model.sources]
    for source in sources:
        source.bias = None
    plain = Calibration(
        sources, model.theta, None, trend=model._likelihood.trend, device=model.device
    )
    return optimize(plain, "mle", **options)

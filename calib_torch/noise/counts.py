"""What the noise models for counts have in common."""

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .base import Noise

__all__ = ["Counts"]

# An expected count so little below zero is a solver's error, and stands for zero.
_ROUNDING = 1e-6


class Counts(Noise):
    """Whole numbers whose mean is the centre."""

    def check(self, y: np.ndarray) -> None:
        if (bad := (y < 0) | (y != np.round(y))).any():
            raise InputError(
                f"{type(self).__name__} noise gives whole numbers from 0, and y has "
                f"{y[bad][0]:g} ({bad.sum()} such in all). Give the raw counts, and scale the "
                "simulator instead."
            )

    @staticmethod
    def expected(centre: Tensor) -> Tensor:
        """The centre, kept off zero, where a count's log density has no slope."""
        return torch.where(centre > -_ROUNDING, centre.clamp(min=1e-300), centre)

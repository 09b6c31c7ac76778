"""Priors for a kernel's inverse ranges and nugget."""

from .base import IndependentPrior
from .jointly_robust import JointlyRobust, JointlyRobustPrior
from .reference import ReferencePrior

__all__ = ["IndependentPrior", "JointlyRobust", "JointlyRobustPrior", "ReferencePrior"]

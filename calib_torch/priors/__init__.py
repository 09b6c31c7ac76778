"""Priors for θ, and for a kernel's inverse ranges and nugget."""

from .base import Geometry, IndependentPrior, JointPrior
from .jointly_robust import JointlyRobust, JointlyRobustPrior
from .reference import ReferencePrior
from .scalar import LogUniform, Truncated

__all__ = [
    "Geometry",
    "IndependentPrior",
    "JointPrior",
    "JointlyRobust",
    "JointlyRobustPrior",
    "LogUniform",
    "ReferencePrior",
    "Truncated",
]

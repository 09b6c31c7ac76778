"""GPyTorch kernels: product correlations, and the kernels that are built from others."""

from .orthogonal import OrthogonalKernel
from .scaled import ScaledKernel
from .separable import (
    ExponentialKernel,
    Matern32Kernel,
    Matern52Kernel,
    PowerExponentialKernel,
    SeparableKernel,
)
from .sources import MultiSourceKernel

__all__ = [
    "ExponentialKernel",
    "Matern32Kernel",
    "Matern52Kernel",
    "MultiSourceKernel",
    "OrthogonalKernel",
    "PowerExponentialKernel",
    "ScaledKernel",
    "SeparableKernel",
]

"""GPyTorch kernels: product correlations and their S-GaSP form."""

from .scaled import ScaledKernel
from .separable import (
    ExponentialKernel,
    Matern32Kernel,
    Matern52Kernel,
    PowerExponentialKernel,
    SeparableKernel,
)

__all__ = [
    "ExponentialKernel",
    "Matern32Kernel",
    "Matern52Kernel",
    "PowerExponentialKernel",
    "ScaledKernel",
    "SeparableKernel",
]

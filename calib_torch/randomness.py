"""Seeded random numbers that leave the global generators alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .arrays import allocating_on, count

__all__ = ["Random"]


class Random:
    """A private stream of float64 random numbers on one device."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.device = device
        self._generator = torch.Generator(device).manual_seed(count(seed, "seed", 0) % 2**64)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(
            shape, generator=self._generator, dtype=torch.float64, device=self.device
        )

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma(concentration, 1) draws. `torch.distributions` takes no generator."""
        return torch._standard_gamma(concentration.contiguous(), generator=self._generator)

    def choice(self, weights: Tensor, size: int) -> Tensor:
        """`size` independent indices, with probabilities in proportion to `weights`."""
        return torch.multinomial(weights, size, replacement=True, generator=self._generator)

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self._generator, device=self.device)

    def stratified_normal(self, size: int, dimension: int) -> Tensor:
        """Standard normal rows (size, dimension) that form a Latin hypercube."""
        cells = self.uniform(size, dimension).argsort(0) + self.uniform(size, dimension)
        return torch.special.ndtri((cells / size).clamp(1e-12, 1 - 1e-12))

    @contextmanager
    def as_global(self) -> Iterator[None]:
        """Seed torch's global generator from this stream for code that takes no generator."""
        seed = int(self.uniform() * 2**53)
        on_gpu = self.device.type == "cuda"
        with torch.random.fork_rng([self.device] if on_gpu else []), allocating_on(self.device):
            torch.default_generator.manual_seed(seed)
            if on_gpu:
                with torch.cuda.device(self.device):
                    torch.cuda.manual_seed(seed)
            yield

"""A cheap stand-in for the gradient of a log density, fitted to exact gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arrays import identity
from ..randomness import Random

__all__ = ["GradientSurrogate"]

_RIDGES_PER_COORDINATE = 24
_MOST_RIDGES = 2000


class GradientSurrogate:
    """The gradient of a quadratic plus a sum of softplus ridges, by weighted least squares.

    It is fitted to gradients `slopes` (N, d) at points z (N, d), in the coordinates that `root`
    whitens. Each ridge lies within one of `blocks`, or across it and the first. A posterior's skew
    and its walls are mostly within such blocks, and softplus has the linear tails of a log scale.
    """

    def __init__(
        self,
        z: Tensor,
        slopes: Tensor,
        root: Tensor,
        blocks: Sequence[Sequence[int]],
        random: Random,
    ) -> None:
        self._centre = z.median(0).values
        offsets, covariance = z - self._centre, root @ root.T
        each = min(_RIDGES_PER_COORDINATE, _MOST_RIDGES // z.shape[1])
        sets = [(list(block), each * len(block)) for block in blocks]
        sets += [([*blocks[0], *block], each * len(block) // 2) for block in blocks[1:]]
        self._ridges = torch.cat([_directions(covariance, *pair, random) for pair in sets])
        self._shifts = 2 * random.normal(len(self._ridges))

        # Far points have huge gradients, which must not set the fit near the centre.
        target = slopes @ root
        size = target.square().sum(1)
        weights = (size.median() / (size.median() + size)).sqrt()[:, None]
        linear = weights * torch.cat(
            [torch.ones_like(weights), torch.linalg.solve(root, offsets.T).T], 1
        )
        features, target = weights * self._activations(offsets), weights * target
        fit_linear = torch.linalg.solve(
            linear.T @ linear + 1e-8 * identity(linear.shape[1], z), linear.T
        )
        # With the linear part projected out, the normal equations factor into two small products.
        rest = features - linear @ (fit_linear @ features)
        whitened = self._ridges @ root
        normal = (rest.T @ rest) * (whitened @ whitened.T) + 2e-3 * identity(len(whitened), z)
        heights = torch.linalg.solve(normal, ((rest.T @ target) * whitened).sum(1))
        self._pulls = heights[:, None] * self._ridges
        line = fit_linear @ (target - features @ (heights[:, None] * whitened))
        inverse = torch.linalg.inv(root)
        self._constant = line[0] @ inverse
        self._curvature = inverse.T @ (line[1:] + line[1:].T) / 2 @ inverse

    def __call__(self, z: Tensor) -> Tensor:
        offsets = z - self._centre
        return torch.addmm(self._constant, offsets, self._curvature).addmm_(
            self._activations(offsets), self._pulls
        )

    def _activations(self, offsets: Tensor) -> Tensor:
        return torch.addmm(self._shifts, offsets, self._ridges.T).sigmoid_()


def _directions(covariance: Tensor, block: list[int], size: int, random: Random) -> Tensor:
    """Random rows (size, d) within `block`, each with a spread near 1 under `covariance`."""
    inner = covariance[block][:, block]
    whitened = torch.linalg.solve(torch.linalg.cholesky(inner).T, random.normal(len(block), size)).T
    # Half are nearly along an axis, where the user's parameters have their own bounds and tails.
    sparse = random.normal(size, len(block)) ** 3 / inner.diagonal().sqrt()
    rows = torch.where(random.uniform(size, 1) < 0.5, whitened, sparse)
    rows = rows / ((rows @ inner) * rows).sum(1, keepdim=True).sqrt()
    directions = covariance.new_zeros(size, len(covariance))
    directions[:, block] = rows * (0.6 + 1.2 * random.uniform(size, 1))
    return directions

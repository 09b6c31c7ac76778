"""A Matérn process in one input as a Markov process, and its Kalman filter's covariances.

The state is the process and its derivatives in s = √(2ν)·β·x, so that it has no units. Matrices are
laid out as in `scan`.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from ..arrays import as_tensor, identity
from .scan import Element, congruence, product, scan, transposed

__all__ = ["filter_covariances", "stationary", "transition"]

# Points in a block. Within one the filter is sequential, and all blocks advance together.
_BLOCK = 32
_SERIES_TERMS = 17


@cache
def _coefficients(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Tables (d, d, terms) with A(s) = e^(−s)·Σ a_k·s^k and Q(s) = Σ q_k·P(k + 1, 2s).

    P is the regularised incomplete gamma function. The drift is −I + N with N nilpotent, and Q is
    the integral of the last column of A times its transpose.
    """
    size = order + 1
    drift = np.eye(size, k=1)
    drift[-1] -= [math.comb(size, k) for k in range(size)]
    powers = [
        np.linalg.matrix_power(drift + np.eye(size), k) / math.factorial(k) for k in range(size)
    ]
    a, q = np.stack(powers, -1), np.zeros((size, size, 2 * order + 1))
    for i, j in np.ndindex(size, size):
        terms = polynomial.polymul(a[i, -1], a[j, -1])
        q[i, j, : len(terms)] = [c * math.factorial(k) / 2 ** (k + 1) for k, c in enumerate(terms)]
    return a, q / q[0, 0].sum()


def stationary(order: int, like: Tensor) -> Tensor:
    """The state's covariance (d, d, 1, 1)."""
    return as_tensor(_coefficients(order)[1].sum(-1), like.device)[..., None, None]


def transition(order: int, s: Tensor) -> tuple[Tensor, Tensor]:
    """A and Q (d, d, B, n) over gaps s (B, n): the next state is A·state plus noise of covariance
    Q.

    Q is built from positive terms. As P∞ − A·P∞·Aᵀ it would cancel to nothing for close points.
    """
    a, q = (as_tensor(table, s.device) for table in _coefficients(order))
    s = s.clamp(max=300)
    powers = [(s * (-1 / math.log(2))).exp2()]
    for _ in range(order):
        powers.append(powers[-1] * s)
    x, top = 2 * s, 2 * order + 1
    poisson = [powers[0].square()]
    for k in range(1, top + 1):
        poisson.append(poisson[-1] * x / k)
    small, series = x.clamp(max=1), torch.ones_like(x)
    for k in range(top + _SERIES_TERMS, top, -1):
        series = (series * small).mul_(1 / k).add_(1)
    tails = [torch.where(x < 1, poisson[top] * series, 1 - torch.stack(poisson[:top]).sum(0))]
    for k in range(top - 1, 0, -1):
        tails.append(tails[-1] + poisson[k])
    return torch.tensordot(a, torch.stack(powers), 1), torch.tensordot(
        q, torch.stack(tails[::-1]), 1
    )


def filter_covariances(a: Tensor, q: Tensor, noise: Tensor) -> Tensor:
    """The state's covariance (d, d, B, n) at each point, given the observations before it.

    A first pass reduces each block to one element of the parallel filter of Särkkä and
    García-Fernández (2021). A scan of those gives each block's start, and a second pass the rest.
    """
    size = noise.shape[-1]
    steps = list(
        zip(
            *(_in_blocks(part, fill) for part, fill in ((a, 0.0), (q, 0.0), (noise, 1.0))),
            strict=True,
        )
    )
    zero = steps[0][0].new_zeros(*a.shape[:2], *steps[0][2].shape)
    carried, covariance, information = zero + identity(len(a), a)[..., None, None], zero, zero
    for move, spread, variance in steps:
        carried, covariance = product(move, carried), congruence(move, covariance).add_(spread)
        precision = (covariance[0, 0] + variance).reciprocal()
        gain, seen = covariance[:, :1] * precision, carried[:1]
        information = torch.addcmul(information, transposed(seen), seen * precision)
        carried = torch.addcmul(carried, gain, seen, value=-1)
        covariance = torch.addcmul(covariance, gain, covariance[:1], value=-1)
    ends = scan((carried, covariance, information), zero[..., :1], _compose, _apply)
    covariance, predicted = torch.cat([zero[..., :1], ends[..., :-1]], -1), []
    for move, spread, variance in steps:
        predicted.append(covariance := congruence(move, covariance).add_(spread))
        gain = covariance[:, :1] / (covariance[0, 0] + variance)
        covariance = torch.addcmul(covariance, gain, covariance[:1], value=-1)
    return torch.stack(predicted).movedim(0, -1).flatten(-2)[..., :size]


def _in_blocks(values: Tensor, fill: float) -> tuple[Tensor, ...]:
    """For each place within a block, the values (..., blocks) at that place."""
    padded = torch.nn.functional.pad(values, (0, -values.shape[-1] % _BLOCK), value=fill)
    return padded.unflatten(-1, (-1, _BLOCK)).movedim(-1, 0).contiguous().unbind(0)


def _condition(covariance: Tensor, information: Tensor, *rhs: Tensor) -> tuple[Tensor, ...]:
    """(I + covariance·information)⁻¹ times each of `rhs`."""
    matrix = product(covariance, information).permute(2, 3, 0, 1) + identity(
        len(covariance), covariance
    )
    solved = torch.linalg.solve_ex(matrix, torch.cat(rhs, 1).permute(2, 3, 0, 1))[0]
    return solved.permute(2, 3, 0, 1).chunk(len(rhs), 1)


def _apply(element: Element, covariance: Tensor) -> Tensor:
    carried, spread, information = element
    return congruence(carried, _condition(covariance, information, covariance)[0]) + spread


def _compose(earlier: Element, later: Element) -> Element:
    carried, covariance = _condition(earlier[1], later[2], earlier[0], earlier[1])
    information = product(product(transposed(earlier[0]), later[2]), carried) + earlier[2]
    return product(later[0], carried), congruence(later[0], covariance) + later[1], information

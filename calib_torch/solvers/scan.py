"""Recurrences over many points in logarithmically many steps.

Small matrices are held as (rows, columns, B, n), with the long axis last, so that a product is a
few passes over contiguous memory and not n calls of BLAS.
"""

from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["congruence", "linear_recurrence", "product", "scan", "transposed"]

Element = tuple[Tensor, ...]


def transposed(a: Tensor) -> Tensor:
    return a.transpose(0, 1)


def product(a: Tensor, b: Tensor) -> Tensor:
    total = a[:, :1] * b[:1]
    for inner in range(1, a.shape[1]):
        total.addcmul_(a[:, inner : inner + 1], b[inner : inner + 1])
    return total


def congruence(a: Tensor, b: Tensor) -> Tensor:
    """a·b·aᵀ."""
    return product(product(a, b), transposed(a))


def scan(
    elements: Element,
    first: Tensor,
    compose: Callable[[Element, Element], Element],
    apply: Callable[[Element, Tensor], Tensor],
) -> Tensor:
    """The states s_i = apply(element_i, s_(i−1)) along the last axis, from `first` (..., 1).

    `compose(earlier, later)` is the one element that does the work of two. Neighbours are paired,
    the half as long problem is solved, and the states between are filled in.
    """
    size = elements[0].shape[-1]
    if size == 1:
        return apply(elements, first)
    even, odd = (tuple(part[..., start::2].contiguous() for part in elements) for start in (0, 1))
    after_odd = scan(
        compose(tuple(part[..., : size // 2] for part in even), odd), first, compose, apply
    )
    after_even = apply(even, torch.cat([first, after_odd[..., : (size - 1) // 2]], -1))
    woven = torch.stack([after_even[..., : size // 2], after_odd], -1).flatten(-2)
    return torch.cat([woven, after_even[..., -1:]], -1) if size % 2 else woven


def linear_recurrence(
    matrices: Tensor, offsets: Tensor, act: Callable[[Tensor, Tensor], Tensor] = product
) -> Tensor:
    """s_i = act(matrices_i, s_(i−1)) + offsets_i from s = 0, where `act` is `product` or
    `congruence`.
    """

    def apply(element: Element, state: Tensor) -> Tensor:
        return act(element[0], state).add_(element[1])

    def compose(earlier: Element, later: Element) -> Element:
        return product(later[0], earlier[0]), apply(later, earlier[1])

    return scan((matrices, offsets), torch.zeros_like(offsets[..., :1]), compose, apply)

"""Test functions, each of an array (m, p) in the unit cube."""

import numpy as np
import torch


def constant(x: torch.Tensor, theta: torch.Tensor) -> torch.Tensor:
    """The simulator f(x, θ) = θ."""
    return theta[0] + 0 * x[:, 0]


def branin_as_printed(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return (
        (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    )


def branin(x: np.ndarray) -> np.ndarray:
    """On its usual box, [−5, 10] × [0, 15]."""
    return branin_as_printed(15 * x - [5, 0])


def curved(x: np.ndarray) -> np.ndarray:
    a, b, c = x.T[:3]
    return (
        4 * (a - 2 + 8 * b - 8 * b**2) ** 2
        + (3 - 4 * b) ** 2
        + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2
    )


def oscillating(x: np.ndarray) -> np.ndarray:
    return 2 * np.exp(np.sin((0.9 * (x[:, 0] + 0.48)) ** 8)) + x[:, 1] * x[:, 2] + x[:, 3]


def friedman(x: np.ndarray) -> np.ndarray:
    return (
        10 * np.sin(np.pi * x[:, 0] * x[:, 1])
        + 20 * (x[:, 2] - 0.5) ** 2
        + 10 * x[:, 3]
        + 5 * x[:, 4]
    )


def borehole(x: np.ndarray) -> np.ndarray:
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    bore, reach, upper, head, lower, foot, length, conductivity = (low + (high - low) * x).T
    ratio = np.log(reach / bore)
    return (
        2
        * np.pi
        * upper
        * (head - foot)
        / (ratio * (1 + 2 * length * upper / (ratio * bore**2 * conductivity) + upper / lower))
    )


def park(x: np.ndarray) -> np.ndarray:
    return 2 / 3 * np.exp(x[:, 0] + x[:, 1]) - x[:, 3] * np.sin(x[:, 2]) + x[:, 2]


def lim(x: np.ndarray) -> np.ndarray:
    return ((30 + 5 * x[:, 0] * np.sin(5 * x[:, 0])) * (4 + np.exp(-5 * x[:, 1])) - 100) / 6

"""The time to fit an emulator, and its accuracy."""

from functools import partial
from typing import Any

import numpy as np

import calib_torch as ct
from experiments.functions import borehole
from experiments.study import unit_design

from .case import Case, timed
from .peers import run_peer


def field(x: np.ndarray, outputs: int, every: int = 1) -> np.ndarray:
    """Curves that vary with three inputs, made row by row to keep the peak of memory down."""
    s, y = np.linspace(0, 1, outputs)[::every], np.empty((len(x), -(-outputs // every)))
    for row, (a, b, c) in zip(y, x, strict=True):
        row[:] = np.sin(3 * a * s + b * s**2 + 1) + c**2 * np.cos(9 * s * a)
    return y


def run(runs: int, outputs: int, variant: str, seed: int) -> dict[str, Any]:
    inputs = 8 if outputs == 1 else 3
    x, new = (
        unit_design(inputs, runs, seed),
        np.random.default_rng(seed).random((2000 if outputs == 1 else 50, inputs)),
    )
    y, truth = (
        (borehole(x), borehole(new)[:, None])
        if outputs == 1
        else (field(x, outputs), field(new, outputs, 1000))
    )
    if variant == "R":
        found, seconds = run_peer(
            "scalar" if outputs == 1 else "many_outputs", seed, x=x, y=y, new=new
        )
    else:
        ct.emulate(x[:12], x[:12, 0] ** 2)
        emulator, seconds = timed(lambda: ct.emulate(x, y, progress=False))
        found = emulator.predict(new, slice(None, None, 1000)).mean
    return {
        "seconds": seconds,
        "NRMSE": float(np.sqrt(np.mean((found - truth) ** 2) / truth.var(0).mean())),
    }


CASES = {
    "borehole_80": Case(partial(run, 80, 1), ["ours", "all cores", "R"]),
    "borehole_500": Case(partial(run, 500, 1), ["ours", "all cores", "R"]),
    "outputs_1e5": Case(partial(run, 50, 100_000), ["ours", "all cores", "R"]),
    "outputs_1e6": Case(partial(run, 50, 1_000_000), ["ours"], seeds=1),
}

"""Effective draws per second of the slowest of θ, the ranges and the nuggets, warm-up included."""

import os
import time
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from arviz_stats.base import array_stats

import calib_torch as ct
from experiments.volcano import published_model
from tests import cases

from .case import Case, timed
from .numpyro_peer import numpyro_nuts
from .peers import run_peer

_NUTS_SECONDS, _NUTS_WARM_UP = 15, 100
_IN_JAX = ("bayarri", "sine30") if find_spec("numpyro") else ()
# RobustCalibration's iterations, and how many of them are burn-in.
_STEPS = {
    "bayarri": (30_000, 2000),
    "sine30": (30_000, 2000),
    "box_coutie": (12_000, 2000),
    "lorenz96": (8000, 1000),
    "five_sources": (3000, 500),
    "kilauea": (60, 10),
}
# The first θ's reference quantiles, by level, and the reference's own effective size.
_REFERENCES = {
    "bayarri": (cases.LEVELS, cases.POSTERIORS["bayarri_sgasp"]["theta"], np.inf),
    "sine30": (cases.LEVELS, cases.POSTERIORS["sine30_sgasp"]["theta"], np.inf),
    "box_coutie": (cases.LEVELS, cases.POSTERIORS["box_coutie_sgasp"]["theta_1"], np.inf),
    "lorenz96": (np.array([0.5]), [8.013], 4000),
    "five_sources": (cases.LEVELS, cases.MULTIPLE["five_sources_sgasp"]["theta"], 1365),
    "kilauea": (cases.LEVELS, cases.MULTIPLE["kilauea_sgasp"]["east"], 481),
}


def interferograms() -> list[Any]:
    return ct.problems.read_kilauea(Path(os.environ["CALIB_TORCH_DATA"], "kilauea"))


def model_of(name: str) -> ct.Calibration:
    if name == "kilauea":
        return published_model(interferograms(), ct.SGaSP())
    return (
        cases.box_coutie(ct.problems.box_coutie) if name == "box_coutie" else getattr(cases, name)()
    )


def _figures(name: str, draws: dict[str, np.ndarray], seconds: float) -> dict[str, Any]:
    """The rate of draws (chain, draw), and whether they match the reference.

    If not, they do not count.
    """
    stacked, (levels, quantiles, reference) = np.stack(list(draws.values())), _REFERENCES[name]
    bulk = array_stats.ess(stacked, method="bulk")
    below = (stacked[0].reshape(-1, 1) < quantiles).mean(0)
    size = max(10, min(bulk[0], array_stats.ess(stacked[0], method="tail", prob=(0.05, 0.95))))
    matches = bool(
        (
            np.abs(below - levels)
            < cases.Z * np.sqrt(levels * (1 - levels) * (1 / size + 1 / reference))
        ).all()
    )
    ess = bulk.min()
    return {"seconds": seconds, "ESS": ess, "ESS/s": ess / seconds * matches, "matches": matches}


def _slow(draws: dict[str, Any]) -> dict[str, np.ndarray]:
    return {
        name: np.asarray(value)
        for name, value in draws.items()
        if "variance" not in name and "trend" not in name
    }


def run(name: str, variant: str, seed: int) -> dict[str, Any]:
    model = model_of(name)
    target = 400 if len(model.sources) > 1 else 4000
    if variant == "NUTS":
        return _stock_nuts(name, model, seed)
    if variant == "NumPyro":
        draws, first, second = numpyro_nuts(model, name, seed)
        return _figures(name, draws, first) | {
            "ESS/s, compiled": _figures(name, draws, second)["ESS/s"]
        }
    if variant == "R":
        return _robust_calibration(name, model, seed, target)
    # Loading code is left out for us as it is for R.
    ct.sample(cases.bayarri(None), 100)
    posterior, seconds = timed(lambda: ct.sample(model, target, seed, progress=False))
    figures = _figures(name, _slow(posterior.draws), seconds)
    return figures | {
        "R-hat": posterior.summary()["r_hat"].max(),
        "evaluations": posterior.info["evaluations"],
    }


def _robust_calibration(name: str, model: ct.Calibration, seed: int, target: int) -> dict[str, Any]:
    """Its rate is that of a run long enough for the target, with the burn-in paid only once."""
    first, (steps, burn_in) = model.sources[0], _STEPS[name]
    x, y, extra = first.x, np.stack([source.y for source in model.sources], 1), {}
    if (replicates := len(x) // len(np.unique(x, axis=0))) > 1:
        x, y = x[::replicates], y.reshape(-1, replicates)
    if name == "lorenz96":
        extra["initial"] = cases.table("lorenz96_initial")["x0"]
    if name == "kilauea":
        extra["looks"] = [entry.simulator.look for entry in interferograms()]
    draws, seconds = run_peer(
        name, seed, x=x, y=y, limits=list(model.theta.values()), steps=[steps, burn_in], **extra
    )
    each = seconds / steps
    if name == "kilauea":
        return {"seconds": 1500 * each}
    figures = _figures(name, {str(i): column[None] for i, column in enumerate(draws.T)}, seconds)
    needed = each * (burn_in + (steps - burn_in) * target / figures["ESS"])
    return figures | {"ESS/s": target / needed * figures["matches"]}


def _stock_nuts(name: str, model: ct.Calibration, seed: int) -> dict[str, Any]:
    """One chain of Pyro's NUTS as it comes, for a fixed time.

    One that is still warming up scores 0.
    """
    pyro.set_rng_seed(seed)
    started, kept = time.perf_counter(), []

    def limited() -> Any:
        if time.perf_counter() - started > _NUTS_SECONDS:
            raise TimeoutError
        return model.pyro_model()

    def keep(kernel: Any, params: dict[str, torch.Tensor], stage: str, index: int) -> None:
        if stage == "Sample":
            kept.append(params["z"].detach())

    with suppress(TimeoutError):
        pyro.infer.MCMC(
            pyro.infer.NUTS(limited), 10**6, _NUTS_WARM_UP, hook_fn=keep, disable_progbar=True
        ).run()
    if len(kept) < 10:
        return {"seconds": _NUTS_SECONDS, "ESS/s": 0.0}
    draws = pyro.poutine.condition(model.pyro_model, {"z": torch.stack(kept)[None]})()
    return _figures(name, _slow(draws), _NUTS_SECONDS)


def likelihood(variant: str, seed: int) -> dict[str, Any]:
    """One S-GaSP likelihood of 1,000 points in two inputs, against two bare factorisations."""
    random = np.random.default_rng(seed)
    model = ct.Calibration(
        ct.Source(random.random((1000, 2)), random.normal(size=1000), ct.problems.sine),
        {"theta": (0, 3)},
    )
    values = {"theta": 1.0, "inverse_range_1": 3.0, "inverse_range_2": 5.0, "nugget": 0.01}
    matrix = torch.tensor(np.cov(random.normal(size=(1000, 2000))))
    times = np.median(
        [
            [
                timed(f)[1]
                for f in (
                    lambda: model.log_likelihood(values),
                    lambda: [torch.linalg.cholesky(matrix) for _ in "12"],
                )
            ]
            for _ in range(20)
        ],
        0,
    )
    return {"seconds": times[0], "two factorisations": times[1], "ratio": times[0] / times[1]}


CASES = {
    name: Case(
        partial(run, name),
        ["ours", "all cores", "R", "NUTS"] + ["NumPyro"] * (name in _IN_JAX),
        needs_data=name == "kilauea",
    )
    for name in _STEPS
}
CASES["likelihood"] = Case(likelihood, ["ours", "all cores"])

"""Simulation-based calibration (Talts et al. 2018).

Parameters are drawn from proper priors and data from the model, in plain NumPy. If the posterior is
right, each true value's rank among the draws is uniform, and 95% bands hold the truth 95% of the
time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from scipy import stats

import calib_torch as ct
from calib_torch.priors.space import ParameterSpace

from .study import Study

KINDS = ["none", "GaSP", "S-GaSP", "two sources"]
INPUTS, NOISE_PRIOR, LIMIT = np.linspace(0, 1, 8), (4.0, 0.03), 6.0


def _matern(x: np.ndarray, beta: float) -> np.ndarray:
    s = np.sqrt(5) * beta * np.abs(x[:, None] - x)
    return (1 + s + s**2 / 3) * np.exp(-s)


def _field(
    random: np.random.Generator, x: np.ndarray, beta: float, variance: float, lambda_z: float
) -> np.ndarray:
    """A path at x, whose first entries are the constraint points."""
    k, n = _matern(x, beta), len(INPUTS)
    k = k - k[:, :n] @ np.linalg.solve(np.eye(n) + lambda_z / n * k[:n, :n], lambda_z / n * k[:n])
    return random.multivariate_normal(
        np.zeros(len(x)), variance * k, method="eigh", check_valid="ignore"
    )


def _range_and_nugget(random: np.random.Generator) -> tuple[float, float]:
    """From the jointly robust prior with a = −½: their total is Gamma(3/2), and split evenly."""
    total, share = random.gamma(1.5), random.random()
    return total * share * len(INPUTS), total * (1 - share)


def simulate(kind: str, seed: int) -> tuple[ct.Calibration, dict[str, float], float, float]:
    """A model with its data, the true parameters, a new input and reality there."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    truth, x = {"theta": random.uniform(0, LIMIT)}, np.append(INPUTS, random.random())
    rows, reality = np.tile(np.arange(len(INPUTS)), 2), np.sin(truth["theta"] * x)
    discrepancy, sources = {"GaSP": ct.GaSP(), "S-GaSP": ct.SGaSP()}.get(kind), []
    if kind == "two sources":
        discrepancy = ct.SGaSP(variance=torch.distributions.LogNormal(0.0, 1.0))
        truth |= {
            "inverse_range": random.gamma(0.5) * len(INPUTS),
            "discrepancy_variance": random.lognormal(),
        }
        reality += _field(
            random,
            x,
            truth["inverse_range"],
            truth["discrepancy_variance"],
            100 * np.sqrt(len(INPUTS)),
        )
    for name in ["a", "b"] if kind == "two sources" else [None]:
        prefix, noise, own = (
            f"{name}." if name else "",
            NOISE_PRIOR[1] / random.gamma(NOISE_PRIOR[0]),
            0 * x,
        )
        truth[f"{prefix}noise_variance"] = noise
        if kind != "none":
            beta, nugget = truth[f"{prefix}inverse_range"], truth[f"{prefix}nugget"] = (
                _range_and_nugget(random)
            )
            own = _field(
                random,
                x,
                beta,
                noise / nugget,
                np.sqrt(len(rows) * beta / nugget) * (kind == "S-GaSP"),
            )
        y = (reality + own)[rows] + np.sqrt(noise) * random.normal(size=len(rows))
        reality = reality if name else reality + own
        sources.append(
            ct.Source(
                x[rows],
                y,
                ct.problems.sine,
                noise_prior=NOISE_PRIOR,
                bias=ct.GaSP() if name else None,
                name=name,
            )
        )
    return ct.Calibration(sources, {"theta": (0, LIMIT)}, discrepancy), truth, x[-1], reality[-1]


def ranks(kind: str, seed: int, **options: Any) -> dict[str, float]:
    """The share of draws below each true value, and whether the 95% band holds reality."""
    model, truth, new, reality = simulate(kind, seed)
    posterior = ct.sample(model, seed=seed, progress=False, **options)
    low, high = posterior.predict([new], posterior.source_names[0], draws=400).reality.interval(
        0.95
    )
    row = {name: float((posterior.draws[name] < value).mean()) for name, value in truth.items()}
    return row | {
        "covered": float(low[0] <= reality <= high[0]),
        "converged": float(posterior.converged),
    }


def judge(table: pd.DataFrame) -> dict[str, float]:
    """Kolmogorov–Smirnov p-values of the ranks, and coverages."""
    p_values = {name: stats.kstest(table[name], "uniform").pvalue for name in table.columns[:-2]}
    return {
        "p of θ": p_values.pop("theta"),
        "least p of the others": min(p_values.values()),
        "θ covered": table["theta"].between(0.025, 0.975).mean(),
        "reality covered": table["covered"].mean(),
        "converged": table["converged"].mean(),
        "replications": len(table),
    }


@contextmanager
def without_jacobian() -> Iterator[None]:
    """Break the sampler on purpose: leave out the Jacobian of the map to unconstrained space."""
    original = ParameterSpace.__call__

    def broken(space: ParameterSpace, z: torch.Tensor, natural: Any = ()) -> Any:
        return original(space, z, list(space.coordinates))

    with mock.patch.object(ParameterSpace, "__call__", broken):
        yield


def check(study: Study) -> None:
    for kind in KINDS:
        options = study.size({"target_ess": 400}, {"max_evaluations": 600, "method": "population"})
        table = study.replicate(
            lambda seed, kind=kind, options=options: ranks(kind, seed, **options),
            400 if kind == "two sources" else 800,
        )
        table.to_csv(study.folder / f"{kind}.csv", index_label="seed")
        study.rows.append({"model": kind} | judge(table))
        study.unconverged += int((table["converged"] == 0).sum())
    with without_jacobian():
        table = study.replicate(
            lambda seed: ranks(
                "S-GaSP", seed, target_ess=400, max_evaluations=study.size(20_000, 600)
            ),
            200,
        )
    study.rows.append({"model": "S-GaSP without the Jacobian"} | judge(table))


EXPERIMENTS = {"calibration-check": check}

"""Time and peak memory as a problem grows. Each variant is a size."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import calib_torch as ct
from tests import cases

from .case import Case, timed
from .samplers import interferograms, model_of


def rows_in_a_file(size: str, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            path := Path(folder, "rows.csv"),
            np.random.default_rng(seed).random((int(size), 3)),
            "%.8g",
            ",",
            header="a,b,c",
            comments="",
        )
        return {"seconds": timed(lambda: ct.read_table(path))[1]}


def _calibrate(x: np.ndarray, new: np.ndarray, seed: int) -> dict[str, Any]:
    """Sample a sine's frequency of 7 under a smooth discrepancy, and predict with a band."""

    def reality(at: np.ndarray) -> np.ndarray:
        return np.sin(7 * at[:, 0]) + 0.2 * np.cos(25 * at[:, 0]) * np.cos(9 * at[:, -1])

    y = reality(x) + 0.1 * np.random.default_rng(seed).normal(size=len(x))
    posterior, seconds = timed(
        lambda: ct.sample(
            ct.Calibration(ct.Source(x, y, ct.problems.sine), {"theta": (0, 20)}),
            400,
            seed,
            progress=False,
        )
    )
    scores, predicting = timed(
        lambda: posterior.predict(new, draws=200, progress=False).reality.score(reality(new))
    )
    figures = {
        "seconds": seconds,
        "evaluations": posterior.info["evaluations"],
        "predicting": predicting,
    }
    return figures | {
        "converged": posterior.converged,
        "theta": np.median(posterior.draws["theta"]),
        "RMSE": scores["rmse"],
        "coverage": scores["coverage"],
    }


def _scattered(size: int, inputs: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, size]).random((size, inputs))


def replicates(size: str, seed: int) -> dict[str, Any]:
    return _calibrate(
        np.resize(np.linspace(0, 1, 50), int(size))[:, None], _scattered(200, 1, seed), seed
    )


def series(size: str, seed: int) -> dict[str, Any]:
    return _calibrate(_scattered(int(size), 1, seed), _scattered(999, 1, seed), seed)


def image(side: str, seed: int) -> dict[str, Any]:
    axis = np.linspace(0, 1, int(side))
    return _calibrate(
        np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), _scattered(999, 2, seed), seed
    )


def dense(size: str, seed: int) -> dict[str, Any]:
    return _calibrate(_scattered(int(size), 2, seed), _scattered(200, 2, seed), seed)


def draws(size: str, seed: int) -> dict[str, Any]:
    ct.sample(cases.bayarri(None), 100)
    return {"seconds": timed(lambda: ct.sample(cases.bayarri(), int(size), seed))[1]}


def prediction_points(size: str, seed: int) -> dict[str, Any]:
    posterior = ct.sample(cases.bayarri())
    return {
        "seconds": timed(
            lambda: posterior.predict(
                np.linspace(0, 5, int(size)), draws=2000, progress=False
            ).reality.interval()
        )[1]
    }


def sources(number: str, seed: int) -> dict[str, Any]:
    """One likelihood of aligned sources of 400 points, and one with its gradient."""
    x, random = _scattered(400, 2, seed), np.random.default_rng(seed)
    model = ct.Calibration(
        [
            ct.Source(
                x, random.normal(size=400), ct.problems.sine, trend="constant", bias=ct.GaSP()
            )
            for _ in range(int(number))
        ],
        {"theta": (0, 3)},
    )
    values = {
        name: torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
        for name in model.parameter_names
    }
    with torch.no_grad():
        seconds = np.median([timed(lambda: model.log_likelihood(values))[1] for _ in range(5)])
    return {
        "seconds": seconds,
        "with gradient": np.median(
            [timed(lambda: model.log_likelihood(values).backward())[1] for _ in range(3)]
        ),
    }


def whole_images(variant: str, seed: int) -> dict[str, Any]:
    """The posterior mean of 200 draws over all five images.

    Its cost does not need them converged.
    """
    posterior = ct.sample(
        model_of("kilauea"), method="population", max_evaluations=300, progress=False
    )
    posterior.draws.update(
        {name: np.resize(draws, (4, 50)) for name, draws in posterior.draws.items()}
    )
    predictions = (
        posterior.predict(e.image.pixels()[0], e.name, draws=200, progress=False)
        for e in interferograms()
    )
    return {
        "seconds": timed(lambda: [prediction.observation.mean for prediction in predictions])[1]
    }


CASES = {
    "rows_in_a_file": Case(rows_in_a_file, ["100000", "1000000"], 1),
    "replicates": Case(replicates, ["100000", "1000000"], 1),
    "draws": Case(draws, ["4000", "40000"], 1),
    "prediction_points": Case(prediction_points, ["1000", "10000"], 1),
    "sources": Case(sources, ["5", "10", "20", "50"], 1),
    "whole_images": Case(whole_images, ["ours"], 1, needs_data=True),
    "dense": Case(dense, ["1000"], 1),
    "series": Case(series, ["10000", "100000"], 1),
    "image": Case(image, ["158", "500"], 1),
}

"""Gu, Anderson and McPhillips (2023), "Calibration of imperfect geophysical models by multiple
satellite interferograms with measurement bias".
"""

import numpy as np
import torch

import calib_torch as ct

from . import functions, many_sources, volcano
from .study import Study, mse, unit_design


def example_1(study: Study) -> None:
    """More sources give better fields, and stacking loses information. The paper has box plots."""

    def one(seed: int) -> dict[str, float]:
        row = {}
        for k in study.size([5, 10, 15], [2]):
            for name, found in many_sources.errors(
                study, seed, np.pi / 2, 3, (0.1, 0.02), np.linspace(0.4, 0.8, k), ["GaSP"]
            ).items():
                found["θ"] = (found["θ"] - np.pi / 2) ** 2
                row |= {f"k = {k}, {name}: {key} MSE": value for key, value in found.items()}
        return row

    study.compare(study.replicate(one, 200), {})


def example_s1(study: Study) -> None:
    """The MLE of a constant is not consistent: its MSE tends to 2γ/(2γ + 1), here at n = 200."""
    sizes, batch = study.size([10, 50, 200], [10]), study.size(1000, 10)
    # The MLE is linear in y. Its weights are the estimates from each unit vector of data.
    weights, roots = {}, {}
    for length in (0.1, 0.02):
        for n in sizes:
            x, process = (
                np.linspace(0, 1, n),
                ct.GaSP(kernel="exponential", inverse_range=1 / length, variance=1.0),
            )
            models = (
                ct.Calibration(
                    ct.Source(x, y, functions.constant, noise_sd=1e-6), {"theta": (-5, 5)}, process
                )
                for y in np.eye(n)
            )
            low, middle, high = np.array(
                [model.log_likelihood({"theta": [-1, 0, 1]}) for model in models]
            ).T
            weights[length, n] = (high - low) / (2 * (2 * middle - low - high))
            roots[length, n] = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / length))

    def one(seed: int) -> dict[str, float]:
        random = np.random.default_rng(seed)
        return {
            f"γ = {length}, n = {n}: MSE over {batch} data sets": mse(
                w @ roots[length, n] @ random.normal(size=(n, batch)), 0
            )
            for (length, n), w in weights.items()
        }

    study.compare(
        study.replicate(one, 100),
        {f"γ = {g}, n = 200: MSE over {batch} data sets": 2 * g / (2 * g + 1) for g in (0.1, 0.02)},
    )


def example_s2(study: Study) -> None:
    """Maximum likelihood with a deterministic discrepancy."""

    def simulator(x: torch.Tensor, theta: torch.Tensor) -> torch.Tensor:
        return theta[0] + theta[1] * torch.sin(5 * x[:, 0])

    def one(seed: int) -> dict[str, float]:
        random, x, row = np.random.default_rng(seed), unit_design(2, 30, seed), {}
        source, new = (
            ct.Source(x, functions.lim(x) + 0.05 * random.normal(size=30), simulator),
            random.random((1000, 2)),
        )
        for name, process in (("GaSP", ct.GaSP()), ("S-GaSP", ct.SGaSP(lambda_z="sqrt_n"))):
            estimate = study.optimize(
                ct.Calibration(source, {"θ1": (-50, 50), "θ2": (-50, 50)}, process), seed
            )
            prediction = estimate.predict(new)
            row |= {
                f"{name}: simulator MSE": mse(prediction.simulator.mean, functions.lim(new)),
                f"{name}: whole MSE": mse(prediction.reality.mean, functions.lim(new)),
            }
            row |= {f"{name}: {key}": estimate.values[key] for key in ("θ1", "θ2")}
        return row

    table = study.replicate(one, 40)
    study.compare(
        table,
        dict(zip(table, [152, 0.0100, 16.0, 2.06, 1.58, 0.0102, 3.76, 1.89], strict=True)),
        one_data_set=True,
    )


def table_2(study: Study) -> None:
    """Whole-image MSEs in 1e-4 (m/yr)², from the published 400 pixels. Each posterior is saved."""
    entries, pixels = study.kilauea(study.size([1, 2, 3, 4, 5], [1, 3])), study.size(400, 15)

    def one(seed: int) -> dict[str, float]:
        row = {}
        for name, process in many_sources.PROCESSES.items():
            posterior = study.sample(volcano.published_model(entries, process(), pixels), seed)
            posterior.save(study.folder / f"{name}-{seed}.nc", overwrite=True)
            errors = 1e4 * np.array(
                volcano.whole_image_errors(posterior, entries, study.size(200, 2))
            )
            for kind, column in zip(["simulator", "whole"], errors.T, strict=True):
                row |= {
                    f"{name}, image {image}: {kind} MSE": value
                    for image, value in enumerate(column, 1)
                }
        return row

    printed = [
        1.26,
        1.63,
        7.80,
        4.33,
        1.97,
        0.116,
        0.115,
        0.264,
        0.134,
        0.120,
        1.21,
        1.45,
        7.66,
        4.05,
        1.76,
        0.109,
        0.112,
        0.267,
        0.131,
        0.123,
    ]
    table = study.replicate(one, 3)
    study.compare(table, {} if study.quick else dict(zip(table, printed, strict=True)))


EXPERIMENTS = {
    "2023-example-1": example_1,
    "2023-example-s1": example_s1,
    "2023-example-s2": example_s2,
    "2023-table-2": table_2,
}

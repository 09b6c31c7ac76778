"""What the experiments share: replication under a time limit, and the table of results."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import calib_torch as ct


@dataclass
class Study:
    folder: Path
    quick: bool
    minutes: float
    data: Path | None
    rows: list[dict[str, Any]] = field(default_factory=list)
    unconverged: int = 0

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def sample(self, model: ct.Calibration, seed: int, **options: Any) -> ct.Posterior:
        """A quick run stops on a small budget, long before it has converged."""
        options = {"max_evaluations": 400, "method": "population"} if self.quick else options
        posterior = ct.sample(model, seed=seed, progress=False, **options)
        self.unconverged += not posterior.converged
        return posterior

    def optimize(self, model: ct.Calibration, seed: int) -> ct.Estimate:
        return ct.optimize(model, starts=self.size(4, 1), seed=seed, progress=False)

    def replicate(self, one: Callable[[int], Mapping[str, float]], most: int) -> pd.DataFrame:
        """A row for each seed from 0, until `most` are done or the next would overrun the time."""
        rows: list[Mapping[str, float]] = []
        started = time.perf_counter()
        while len(rows) < self.size(most, 1):
            with warnings.catch_warnings(action="ignore", category=ct.CalibrationWarning):
                rows.append(one(len(rows)))
            if (time.perf_counter() - started) * (1 + 1 / len(rows)) > 60 * self.minutes:
                break
        table = pd.DataFrame(rows)
        table.to_csv(self.folder / "replications.csv", index_label="seed")
        return table

    def compare(
        self, table: pd.DataFrame, published: Mapping[str, float], one_data_set: bool = False
    ) -> None:
        """Each column's mean and its standard error, beside the published figure if there is one.

        A figure from `one_data_set` is one draw from the replications' spread. It is set beside
        their median, its bootstrap error, and their central 90%.
        """
        for name, column in table.items():
            values = column.to_numpy(float)
            row = {
                "quantity": name,
                "published": published.get(str(name), np.nan),
                "ours": values.mean(),
                "error": column.sem(),
            }
            if one_data_set:
                medians = np.median(np.random.default_rng(0).choice(values, (2000, len(values))), 1)
                row |= {
                    "ours": np.median(values),
                    "error": medians.std() if len(values) > 1 else np.nan,
                }
                row |= dict(zip(["5%", "95%"], np.quantile(values, [0.05, 0.95]), strict=True))
            self.rows.append(row | {"replications": len(values)})

    def plot(self, name: str, rows: int, columns: int) -> tuple[Callable[[], None], np.ndarray]:
        """A function that saves a new figure, and its axes (rows, columns)."""
        figure = Figure((3.8 * columns, 2.9 * rows), layout="constrained")
        return lambda: figure.savefig(
            self.folder / f"{name}.png", dpi=self.size(100, 20)
        ), figure.subplots(rows, columns, squeeze=False)

    def kilauea(self, images: list[int]) -> list[Any]:
        return ct.problems.read_kilauea(self.data and self.data / "kilauea", images)

    def finish(self) -> None:
        table = pd.DataFrame(self.rows)
        table.to_csv(self.folder / "results.csv", index=False)
        print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
        print(
            f"{self.unconverged} sampler run(s) did not converge. The files are in {self.folder}."
        )


def mse(found: Any, truth: Any) -> float:
    return float(np.mean((np.asarray(found) - np.asarray(truth)) ** 2))


def unit_design(inputs: int, size: int, seed: int) -> np.ndarray:
    """A maximin Latin hypercube in the unit cube."""
    return ct.latin_hypercube({f"x{i}": (0, 1) for i in range(inputs)}, size, seed).to_numpy()


def gaussian_paths(
    kernel: Any, x: np.ndarray, size: int, random: np.random.Generator
) -> np.ndarray:
    """Draws (size, n) from a GPyTorch kernel at the points x (n,)."""
    covariance = kernel.double()(torch.tensor(x)).to_dense().detach().numpy()
    values, vectors = np.linalg.eigh(covariance)
    return random.normal(size=(size, len(x))) @ (vectors * np.sqrt(values.clip(0))).T


def with_range(kernel: Any, length: float) -> Any:
    kernel = kernel.double()
    kernel.inverse_range = 1 / length
    return kernel

"""What the two analyses of Kīlauea share."""

from collections.abc import Sequence
from typing import Any

import calib_torch as ct

THETA = {
    "east": (-2000, 3000),
    "north": (-2000, 5000),
    "depth": (500, 6000),
    "volume_rate": (0, 0.15),
    "poisson_ratio": (0.25, 0.33),
}


def published_model(
    entries: Sequence[Any], discrepancy: ct.GaSP, pixels: int = 400
) -> ct.Calibration:
    """The model of the 2023 paper, on the first of its training pixels."""
    sources = [
        ct.Source(
            e.published.x[:pixels],
            e.published.y[:pixels],
            e.simulator,
            trend="constant",
            bias=ct.GaSP(),
            name=e.name,
        )
        for e in entries
    ]
    return ct.Calibration(sources, THETA, discrepancy)


def whole_image_errors(
    posterior: ct.Posterior, entries: Sequence[Any], draws: int
) -> list[tuple[float, float]]:
    """For each image, the MSE over all its pixels of the simulator and trend, and of everything."""
    images = {entry.name: entry.image for entry in entries}
    fits = ct.insar.fit_images(posterior, images, draws, progress=False).values()
    return [(scores["mse_simulator"], scores["mse_whole"]) for scores in (f.scores() for f in fits)]

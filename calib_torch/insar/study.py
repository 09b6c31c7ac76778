"""From interferograms to the sources of a calibration, and back to whole images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..errors import InputError, check_choice
from ..model.discrepancy import GaSP
from ..model.source import Source
from ..model.trend import Trend
from ..results.fits import Fit
from ..results.prediction import Prediction
from ..simulators.base import SimulatorLike
from .downsample import Sample, quadtree, uniform
from .image import Image, stack
from .mogi import Mogi

__all__ = ["ImageFit", "Interferogram", "fit_images", "make_sources"]


class Interferogram(NamedTuple):
    """An image with its simulator, the pixels that its publishers trained on, and its files."""

    name: str
    image: Image
    simulator: Mogi
    published: Sample
    files: list[Path]


class ImageFit(NamedTuple):
    """An image, and the prediction at all its `pixels()`."""

    image: Image
    prediction: Prediction

    def scores(self) -> dict[str, float]:
        """The mean squared errors of the simulator and trend, and of the whole model."""
        data = self.image.pixels()[1]
        parts = {
            "mse_simulator": self.prediction.simulator_plus_trend,
            "mse_whole": self.prediction.observation,
        }
        return {name: float(np.mean((part.mean - data) ** 2)) for name, part in parts.items()}


@dataclass(frozen=True)
class _Average:
    """The simulator of a stack of images."""

    simulators: Sequence[Mogi]

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        first, *others = (simulator(x, theta) for simulator in self.simulators)
        return sum(others, first) / len(self.simulators)


def make_sources(
    interferograms: Sequence[Interferogram],
    downsample: str = "published",
    pixels: int = 400,
    *,
    stacked: bool = False,
    trend: Trend = "constant",
    bias: GaSP | None = None,
    seed: int = 0,
) -> tuple[list[Source], dict[str, Image]]:
    """A source for each interferogram, and the whole images by the sources' names.

    Args:
        interferograms: Images on one grid, unless `downsample` is "published".
        downsample: "published" takes each one's own sample, and "uniform" or "quadtree" make one.
        pixels: The size of the sample.
        stacked: Average the images into one source, which has no bias.
        trend: With `bias`, as for a `Source`.
        seed: For the uniform sample.
    """
    check_choice("downsample", downsample, ["published", "uniform", "quadtree"])
    images = {entry.name: entry.image for entry in interferograms}
    simulators: list[SimulatorLike] = [entry.simulator for entry in interferograms]
    samples = [entry.published for entry in interferograms]
    if stacked:
        images, bias = {"stack": stack(list(images.values()))}, None
        simulators = [_Average([entry.simulator for entry in interferograms])]
        samples = [Sample(*(np.mean(column, 0) for column in zip(*samples, strict=True)))]
    if downsample == "uniform":
        samples = uniform(list(images.values()), pixels, seed)
    elif downsample == "quadtree":
        samples = quadtree(list(images.values()), pixels)
    elif pixels != len(samples[0].y):
        raise InputError(f"pixels={pixels} needs downsample=uniform or quadtree.")
    sources = [
        Source(
            pd.DataFrame(x, columns=["east (m)", "north (m)"]),
            pd.Series(y, name="velocity (m/yr)"),
            simulator,
            weights=weights,
            trend=trend,
            bias=bias,
            name=name,
        )
        for name, (x, y, weights), simulator in zip(images, samples, simulators, strict=True)
    ]
    return sources, images


def fit_images(
    fit: Fit, images: Mapping[str, Image], draws: int = 200, progress: bool = True
) -> dict[str, ImageFit]:
    """Predict every pixel of `images`, which are keyed by their sources' names."""
    return {
        name: ImageFit(image, fit.predict(image.pixels()[0], name, draws=draws, progress=progress))
        for name, image in images.items()
    }

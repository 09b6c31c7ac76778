"""The data, simulators and known truths of the built-in problems, which conf/problem assembles."""

from ..insar import Interferogram
from .examples import (
    bayarri_reality,
    box_coutie,
    data_path,
    decay,
    five_sources_reality,
    lorenz96,
    lorenz96_reality,
    lorenz96_states,
    sine,
    sine30_reality,
)
from .kilauea import read_kilauea

__all__ = [
    "Interferogram",
    "bayarri_reality",
    "box_coutie",
    "data_path",
    "decay",
    "five_sources_reality",
    "lorenz96",
    "lorenz96_reality",
    "lorenz96_states",
    "read_kilauea",
    "sine",
    "sine30_reality",
]

"""Radar interferograms: reading, downsampling, and the Mogi source."""

from .downsample import Sample, quadtree, uniform
from .image import Image, stack
from .mogi import Mogi, look_vector
from .readers import read_geotiff, read_grid, read_matrix

__all__ = [
    "Image",
    "Mogi",
    "Sample",
    "look_vector",
    "quadtree",
    "read_geotiff",
    "read_grid",
    "read_matrix",
    "stack",
    "uniform",
]

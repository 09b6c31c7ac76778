"""Radar interferograms: reading, downsampling, and the Mogi source."""

from .downsample import Sample, quadtree, uniform
from .image import Image, stack
from .mogi import Mogi, look_vector
from .readers import read_geotiff, read_grid, read_matrix
from .study import ImageFit, Interferogram, fit_images, make_sources

__all__ = [
    "Image",
    "ImageFit",
    "Interferogram",
    "Mogi",
    "Sample",
    "fit_images",
    "look_vector",
    "make_sources",
    "quadtree",
    "read_geotiff",
    "read_grid",
    "read_matrix",
    "stack",
    "uniform",
]

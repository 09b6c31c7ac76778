"""A velocity image on a rectangular grid, in metres and m/yr."""

from collections.abc import Sequence

import numpy as np

from ..arrays import ArrayLike, as_array, check_finite
from ..errors import InputError, check_choice

__all__ = ["Image", "check_same_grid", "stack"]

_VELOCITY_UNITS = {"m/yr": 1.0, "cm/yr": 1e-2, "mm/yr": 1e-3}
_AXIS_UNITS = {"m": 1.0, "km": 1e3, "degrees": None}
# The WGS 84 ellipsoid.
_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3
_WIDEST_DEGREES = 2.0


class Image:
    """`values` (north, east) in m/yr with NaN in the gaps, on increasing axes in metres.

    Args:
        values: A matrix with a row for each `north` and a column for each `east`.
        units: Those of `values`: "m/yr", "cm/yr" or "mm/yr".
        axis_units: "m", "km", or "degrees" for longitude and latitude.
        origin: For degrees, the (longitude, latitude) that becomes (0, 0). The projection is
            equirectangular there, which keeps the grid rectangular and suits a small scene.
    """

    def __init__(
        self,
        values: ArrayLike,
        east: ArrayLike,
        north: ArrayLike,
        *,
        units: str,
        axis_units: str = "m",
        origin: ArrayLike | None = None,
    ) -> None:
        check_choice("units", units, _VELOCITY_UNITS)
        check_choice("axis_units", axis_units, _AXIS_UNITS)
        values, east, north = (
            as_array(values, "values"),
            as_array(east, "east").ravel(),
            as_array(north, "north").ravel(),
        )
        if values.shape != (len(north), len(east)):
            raise InputError(
                f"values has shape {values.shape}, and the axes need ({len(north)}, {len(east)}): "
                "a row for each north and a column for each east."
            )
        check_finite(values, "values", allow_missing=True)
        if np.isnan(values).all():
            raise InputError("values has no valid pixel.")
        east, north = _in_metres(east, north, axis_units, origin)
        for name, axis in (("east", east), ("north", north)):
            if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
                raise InputError(
                    f"The {name} axis must rise or fall throughout, with no gaps or repeats."
                )
        self.values = values[np.ix_(north.argsort(), east.argsort())] * _VELOCITY_UNITS[units]
        self.east, self.north = np.sort(east), np.sort(north)

    def __repr__(self) -> str:
        return f"Image({len(self.north)} × {len(self.east)}, {self.valid.sum():,} valid pixels)"

    @property
    def valid(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """The (east, north) of every valid pixel (m, 2), and its value (m,)."""
        rows, columns = np.nonzero(self.valid)
        return np.stack([self.east[columns], self.north[rows]], 1), self.values[rows, columns]

    def like(self, values: ArrayLike) -> np.ndarray:
        """One value for each of `pixels`, as a matrix with this image's gaps."""
        matrix = np.full(self.values.shape, np.nan)
        matrix[self.valid] = values
        return matrix


def check_same_grid(images: Sequence[Image]) -> None:
    """Refuse images whose pixels are more than a tenth of a pixel apart."""
    if not images or not all(isinstance(image, Image) for image in images):
        raise InputError(f"images={images!r} must be an Image or a list of them.")
    for index, image in enumerate(images):
        for ours, theirs in ((images[0].east, image.east), (images[0].north, image.north)):
            if ours.shape != theirs.shape or np.abs(ours - theirs).max() > 0.1 * np.ptp(ours) / len(
                ours
            ):
                raise InputError(
                    f"Images 1 and {index + 1} are on different grids. Pass them one at a time."
                )


def stack(images: Sequence[Image]) -> Image:
    """The mean of images on one grid, with a gap wherever any has one.

    The Mogi source is linear in the look vector, so the stack's simulator is the mean of theirs.
    """
    check_same_grid(images)
    east, north, values = (
        np.mean([getattr(i, name) for i in images], 0) for name in ("east", "north", "values")
    )
    return Image(values, east, north, units="m/yr")


def _in_metres(
    east: np.ndarray, north: np.ndarray, units: str, origin: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    if (scale := _AXIS_UNITS[units]) is not None:
        small = max(np.ptp(east), np.ptp(north)) < 10 and np.abs(north).max() <= 90
        if (units == "m" and small) or origin is not None:
            raise InputError(
                f"The axes run from ({east.min():g}, {north.min():g}) to ({east.max():g}, "
                f"{north.max():g}) and are said to be in {units}. For longitude and latitude, "
                "give axis_units='degrees' and origin=(longitude, latitude)."
            )
        return east * scale, north * scale
    if origin is None or as_array(origin, "origin").shape != (2,):
        raise InputError(
            "The axes are longitude and latitude. Give origin=(longitude, latitude), the same "
            "for every image, to project them to metres."
        )
    longitude, latitude = as_array(origin, "origin")
    across, up = (east - longitude + 180) % 360 - 180, north - latitude
    if not (max(np.abs(across).max(), np.abs(up).max()) <= _WIDEST_DEGREES and abs(latitude) <= 80):
        raise InputError(
            f"The image reaches over {_WIDEST_DEGREES:g}° from origin={origin!r}, or lies near a "
            "pole, where a local projection is poor. Check that origin is (longitude, "
            "latitude), or project the image first."
        )
    bulge = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(latitude)) ** 2
    return (
        np.radians(across) * _RADIUS * np.cos(np.radians(latitude)) / np.sqrt(bulge),
        np.radians(up) * _RADIUS * (1 - _ECCENTRICITY_SQUARED) / bulge**1.5,
    )

"""Images from files."""

import numpy as np

from ..arrays import ArrayLike, as_array
from ..errors import InputError, check_choice
from ..io.atomic import PathLike
from ..io.tables import read_table
from ..io.text import existing_file
from ..limits import require_memory
from .image import Image

__all__ = ["read_geotiff", "read_grid", "read_matrix"]

_EAST, _NORTH = (
    ("x", "lon", "longitude", "east", "easting"),
    ("y", "lat", "latitude", "north", "northing"),
)
_SPELLINGS = {"m": "m", "meter": "m", "meters": "m", "metre": "m", "metres": "m", "km": "km"}


def read_matrix(
    values: PathLike,
    east: PathLike,
    north: PathLike,
    *,
    units: str,
    axis_units: str = "m",
    origin: ArrayLike | None = None,
    no_data: float | None = None,
) -> Image:
    """A table without a header, with a file for each axis. See `Image` for the units.

    Gaps are NaN, empty cells, or the value `no_data`.
    """
    matrix, *axes = (
        as_array(read_table(path, header=False), str(path)) for path in (values, east, north)
    )
    return Image(
        _with_gaps(matrix, no_data), *axes, units=units, axis_units=axis_units, origin=origin
    )


def read_grid(
    path: PathLike,
    *,
    units: str,
    variable: str | None = None,
    axis_units: str | None = None,
    origin: ArrayLike | None = None,
    no_data: float | None = None,
) -> Image:
    """A netCDF or GMT grid.

    The axes' units come from the file if it has them, and are else metres.
    """
    import xarray

    try:
        dataset = xarray.open_dataset(existing_file(path), decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} is not a readable netCDF grid ({str(error).splitlines()[0]})."
        ) from error
    with dataset:
        if "x_range" in dataset and "dimension" in dataset:
            raise InputError(
                f"{path} is in GMT's old grid format. Convert it with: gmt grdconvert IN OUT=nf"
            )
        grids = [
            str(name) for name, array in dataset.data_vars.items() if array.squeeze().ndim == 2
        ]
        if variable is None and len(grids) != 1:
            raise InputError(
                f"{path} has the two-dimensional variables {grids}. Name one with variable=."
            )
        check_choice("variable", variable or grids[0], grids)
        grid = dataset[variable or grids[0]].squeeze()
        east, north = (
            [d for d in grid.dims if str(d).lower() in names and d in grid.coords]
            for names in (_EAST, _NORTH)
        )
        if not (east and north):
            raise InputError(
                f"{path} has the axes {list(grid.dims)}. It needs coordinates named x and y, or "
                "lon and lat."
            )
        require_memory(40.0 * grid.size, f"The image {path}", "Crop it first.")
        stated = str(grid[east[0]].attrs.get("units", "")).lower()
        found = (
            "degrees"
            if stated.startswith("deg") or str(east[0]).lower().startswith("lon")
            else _SPELLINGS.get(stated)
        )
        if axis_units is None and stated and found is None:
            raise InputError(
                f"The axes of {path} are in {stated!r}. Convert them to m, km or degrees."
            )
        values = _with_gaps(grid.transpose(north[0], east[0]).to_numpy(), no_data)
        return Image(
            values,
            grid[east[0]],
            grid[north[0]],
            units=units,
            axis_units=axis_units or found or "m",
            origin=origin,
        )


def read_geotiff(
    path: PathLike,
    *,
    units: str,
    band: int | None = None,
    origin: ArrayLike | None = None,
    no_data: float | None = None,
) -> Image:
    """A north-up GeoTIFF in metres or degrees.

    `band` counts from 1. It needs the extra "geotiff".
    """
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "Reading GeoTIFF needs rasterio. Install calib_torch with the extra [geotiff]."
        ) from None

    try:
        with rasterio.open(existing_file(path), driver="GTiff") as file:
            transform, system = file.transform, file.crs
            if system is None or transform.b or transform.d:
                raise InputError(
                    f"{path} has no coordinate system, or is rotated. Warp it to a north-up grid."
                )
            if band is None and file.count > 1:
                raise InputError(
                    f"{path} has {file.count} bands. Choose one with band=, counting from 1."
                )
            check_choice("band", band or 1, file.indexes)
            require_memory(40.0 * file.width * file.height, f"The image {path}", "Crop it first.")
            index = (band or 1) - 1
            values = (
                _with_gaps(file.read(index + 1, masked=True), no_data) * file.scales[index]
                + file.offsets[index]
            )
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path} is not a readable GeoTIFF ({error}).") from error
    metres = 1.0 if system.is_geographic else system.linear_units_factor[1]
    east = (transform.c + transform.a * (np.arange(values.shape[1]) + 0.5)) * metres
    north = (transform.f + transform.e * (np.arange(values.shape[0]) + 0.5)) * metres
    return Image(
        values,
        east,
        north,
        units=units,
        axis_units="degrees" if system.is_geographic else "m",
        origin=origin,
    )


def _with_gaps(values: ArrayLike, no_data: float | None) -> np.ndarray:
    values = as_array(values, "values")
    return (
        values
        if no_data is None
        else np.where(np.isclose(values, no_data, rtol=1e-6, atol=0), np.nan, values)
    )

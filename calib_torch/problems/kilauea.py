"""The five COSMO-SkyMed interferograms of Gu, Anderson and McPhillips (2023)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import as_array
from ..errors import InputError, check_choice
from ..insar import Interferogram, Mogi, Sample, read_matrix
from ..io.atomic import PathLike
from ..io.tables import read_table

_IMAGES = {
    1: ("ascending", 1),
    2: ("ascending", 4),
    3: ("descending", 1),
    4: ("descending", 2),
    5: ("descending", 4),
}
_LOOKS = {
    "ascending": (-0.616111273, -0.114189475, 0.779337965),
    "descending": (0.650447484, -0.119379453, 0.75011107),
}
_WHERE = (
    "The files are in real_example/real_data of "
    "https://github.com/UncertaintyQuantification/MultiCalibration. Download that folder, and "
    "give it as problem.data_dir."
)


def read_kilauea(
    folder: PathLike | None, images: Sequence[int] = (1, 2, 3, 4, 5)
) -> list[Interferogram]:
    """Read the published files, whose velocities are in cm/yr. `images` are the paper's numbers."""
    if folder is None:
        raise InputError(f"The Kīlauea data do not come with calib_torch. {_WHERE}")
    result = []
    for number in images:
        check_choice("image", number, _IMAGES)
        track, index = _IMAGES[number]
        names = [
            f"t3_{track}_{part}{index}_full.csv"
            for part in ("obs_matrix", "x_coordinate", "y_coordinate")
        ]
        files = [
            Path(folder).expanduser() / name
            for name in (*names, f"2018_sep_real_data_{track}{index}.csv")
        ]
        if missing := [file.name for file in files if not file.is_file()]:
            raise InputError(f"{folder} lacks {', '.join(missing)}. {_WHERE}")
        pixels = as_array(read_table(files[3], header=False), str(files[3]))
        published = Sample(pixels[:, 1:], pixels[:, 0] / 100, np.ones(len(pixels)))
        image = read_matrix(*files[:3], units="cm/yr")
        result.append(
            Interferogram(f"{track}{index}", image, Mogi(_LOOKS[track]), published, files)
        )
    return result

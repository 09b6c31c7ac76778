"""The Mogi point source, seen along a satellite's line of sight."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..arrays import as_array, number
from ..errors import InputError

__all__ = ["Mogi", "look_vector"]

_SECONDS_PER_YEAR = 31_557_600


def look_vector(
    incidence: float, heading: float, looking: str = "right"
) -> tuple[float, float, float]:
    """The unit vector (east, north, up) from the ground to the satellite.

    `incidence` is the angle of that vector from the vertical, and `heading` is the direction of
    flight, clockwise from north. Both are in degrees. Motion towards the satellite is positive.
    """
    if not 0 <= number(incidence, "incidence") < 90 or looking not in ("right", "left"):
        raise InputError(
            f"incidence={incidence!r} must be from 0 to 90 degrees, and looking={looking!r} "
            "'right' or 'left'."
        )
    tilt, course = math.radians(incidence), math.radians(number(heading, "heading"))
    across = math.sin(tilt) * (1 if looking == "right" else -1)
    return -across * math.cos(course), across * math.sin(course), math.cos(tilt)


@dataclass(frozen=True)
class Mogi:
    """A simulator of line-of-sight velocity in m/yr, at x = (east, north) in metres.

    θ is the source's east, north and depth (m), its volume rate (m³/s) and Poisson's ratio. With v
    the vector from the source to the point, the velocity is (1 − ν)·rate·(v·look)/(π‖v‖³).
    `look` is the unit vector (east, north, up) from the ground to the satellite.
    """

    look: Sequence[float]

    def __post_init__(self) -> None:
        look = as_array(self.look, "look")
        if look.shape != (3,) or not abs(np.linalg.norm(look) - 1) < 0.02:
            raise InputError(
                f"look={self.look!r} must be a unit vector (east, north, up). See look_vector."
            )
        object.__setattr__(self, "look", tuple(look.tolist()))

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        if x.shape[1] != 2 or len(theta) != 5:
            raise InputError(
                "Mogi takes x = (east, north) and θ = (east, north, depth, volume_rate, "
                "poisson_ratio)"
            )
        east, north, depth = x[:, 0] - theta[0], x[:, 1] - theta[1], theta[2]
        strength = (1 - theta[4]) * theta[3] * _SECONDS_PER_YEAR / math.pi
        along = east * self.look[0] + north * self.look[1] + depth * self.look[2]
        return strength * along * (east * east + north * north + depth * depth).rsqrt() ** 3

"""The priors of a model that have no normalising constant, which its evidence then lacks too."""

import hashlib

from ..arrays import to_numpy
from .likelihood import Likelihood

__all__ = ["improper_priors"]


def improper_priors(likelihood: Likelihood) -> list[str]:
    """One phrase for each. Two models' constants cancel if their lists are equal."""
    found = []
    for variable in likelihood.variables:
        if variable.has_scale_free_prior:
            noise = variable.noise
            own_scale = noise.transformed or noise.gaussian is None
            kind = f"{type(noise.model).__name__} " if own_scale else ""
            found.append(f"1/sd for the {kind}noise of {variable}")
    for submodel in likelihood.submodels:
        if submodel.trend_names:
            basis = to_numpy(submodel.trend_matrix.float()).tobytes()
            scale = submodel.variables[0].noise.transformed
            found.append(f"flat for the trend of {submodel.variables[0]} {_tag((basis, scale))}")
    for process in (part.process for part in likelihood.parts):
        if process is not None and process.unnormalised is not None:
            prior, depends_on = process.unnormalised
            found.append(f"{prior!r} for the ranges and nugget {_tag(depends_on)}")
    for forward in likelihood.forwards:
        if forward.parameters:
            found.append(f"the emulator's own, in source {forward.name!r}")
    return sorted(found)


def _tag(value: object) -> str:
    return f"[{hashlib.sha256(repr(value).encode()).hexdigest()[:6]}]"

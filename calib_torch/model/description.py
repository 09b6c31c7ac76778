"""A model as plain data, for a saved file or a checkpoint."""

from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, LogNormal

from ..arrays import as_tensor
from ..io.netcdf import Groups, Json
from ..kernels.adapter import Kernel
from ..kernels.correlation import ProductCorrelation
from ..solvers.base import Solver
from .discrepancy import GaSP, SGaSP
from .likelihood import Likelihood
from .process import Process

__all__ = ["CODE", "SOURCE_ARRAYS", "describe", "describe_process", "restore_process", "suffix_of"]

# Stands in a description for something that only the user's code can supply.
CODE = "<user code>"
SOURCE_ARRAYS = ("x", "weights", "noise_sd", "noise_correlation")


def describe_process(process: Process | None) -> Json | None:
    """What predictions need of a GaSP or S-GaSP. Priors are kept in words alone."""
    if process is None:
        return None
    given = process.settings
    kernel, alpha = given.kernel, given.alpha
    if isinstance(kernel, Kernel):
        built_in = isinstance(process.correlation, ProductCorrelation)
        kernel, alpha = (kernel.family, kernel.alpha) if built_in else (CODE, alpha)

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return (
            {"prior": repr(value)}
            if isinstance(value, Distribution)
            else value.tolist()
            if hasattr(value, "tolist")
            else value
        )

    settings = {name: plain(value) for name, value in vars(given).items() if name != "solver"}
    return settings | {"kernel": plain(kernel), "alpha": plain(alpha), "prior": repr(given.prior)}


def restore_process(
    description: Json | None,
    kernel: Kernel | None,
    device: torch.device,
    solver: type[Solver] | None = None,
) -> GaSP | None:
    """A process that predicts as the described one did, given the user's `kernel` if it had one."""
    if description is None:
        return None
    one = as_tensor(1.0, device)

    def setting(value: Any) -> Any:
        if isinstance(value, list):
            return [setting(entry) for entry in value]
        # Any prior will do, as it only marks the value as one that the draws hold.
        return LogNormal(one, one) if isinstance(value, dict) else value

    settings = {name: setting(value) for name, value in description.items() if name != "prior"}
    settings["kernel"] = kernel if settings["kernel"] == CODE else settings["kernel"]
    return (SGaSP if "lambda_z" in settings else GaSP)(**settings, solver=solver)


def describe(likelihood: Likelihood) -> tuple[Json, Groups]:
    """A model's settings for JSON, and its data."""
    observed, constant, sources = {}, {}, []
    for index, variable in enumerate(likelihood.variables):
        source, suffix = variable.source, suffix_of(index, len(likelihood.variables))
        observed[f"y{suffix}"] = source.y
        arrays = {name + suffix: getattr(source, name) for name in SOURCE_ARRAYS}
        constant.update({name: array for name, array in arrays.items() if array is not None})
        sources.append(
            {
                "name": variable.name,
                "inputs": source.input_names,
                "output": source.output_name,
                "parameters": source.parameters,
                "trend": CODE if callable(source.trend) else source.trend,
                "noise_prior": source.noise_prior,
                "bias": describe_process(variable.process) if source.bias else None,
            }
        )
    part = likelihood.shared or likelihood.variables[0]
    description = {
        "theta": likelihood.theta_names,
        "fixed": {p.name: p.setting for p in likelihood.theta if not p.varies},
        "sources": sources,
        "discrepancy": describe_process(part.process) if likelihood.discrepancy else None,
        "trend": CODE if callable(likelihood.trend) else likelihood.trend,
        "tolerance": None
        if likelihood.tolerance is None
        else np.asarray(likelihood.tolerance).tolist(),
    }
    return description, {"observed_data": observed, "constant_data": constant}


def suffix_of(index: int, sources: int) -> str:
    return f"_{index + 1}" if sources > 1 else ""

"""A model as plain data for a saved file, and the way back."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch.distributions import Distribution, LogNormal

from ..arrays import as_tensor, to_numpy
from ..errors import InputError, SimulatorError, check_choice
from ..io.netcdf import Groups
from ..kernels.correlation import ProductCorrelation
from ..model.discrepancy import GaSP, SGaSP
from ..model.likelihood import Likelihood
from ..model.process import Process
from ..model.source import Source
from ..priors.space import Values

__all__ = ["CODE", "ModelRecord", "describe", "describe_process", "restore_process"]

# Stands in a description for something that only the user's code can supply.
CODE = "<user code>"
_SOURCE_ARRAYS = ("x", "weights", "noise_sd", "noise_correlation")


def describe_process(process: Process | None) -> dict[str, Any] | None:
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

    settings = {name: plain(value) for name, value in vars(given).items()}
    return settings | {"kernel": plain(kernel), "alpha": plain(alpha), "prior": repr(given.prior)}


def restore_process(
    description: dict[str, Any] | None, kernel: Any, device: torch.device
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
    return (SGaSP if "lambda_z" in settings else GaSP)(**settings)


def describe(likelihood: Likelihood) -> tuple[dict[str, Any], Groups]:
    """A model's settings for JSON, and its data."""
    observed, constant, sources = {}, {}, []
    for index, variable in enumerate(likelihood.variables):
        source, suffix = variable.source, _suffix(index, len(likelihood.variables))
        observed[f"y{suffix}"] = source.y
        arrays = {name + suffix: getattr(source, name) for name in _SOURCE_ARRAYS}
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
        "sources": sources,
        "discrepancy": describe_process(part.process) if likelihood.discrepancy else None,
        "trend": CODE if callable(likelihood.trend) else likelihood.trend,
        "tolerance": None
        if likelihood.tolerance is None
        else np.asarray(likelihood.tolerance).tolist(),
    }
    return description, {"observed_data": observed, "constant_data": constant}


class ModelRecord:
    """The model behind a result. One from a file lacks its `likelihood` until it is given code."""

    def __init__(
        self, likelihood: Likelihood | None, saved: tuple[dict[str, Any], Groups] | None = None
    ) -> None:
        self._likelihood, self._saved = likelihood, saved
        self._missing = ""

    @cached_property
    def description(self) -> dict[str, Any]:
        return (self._saved or describe(self.likelihood))[0]

    @property
    def likelihood(self) -> Likelihood:
        if self._likelihood is None:
            raise InputError(
                "A saved file holds no code, so this result cannot predict without its "
                f"{self._missing}. Load it with ct.load(path, {self._missing}=…)."
            )
        return self._likelihood

    def contents(self, draw: Mapping[str, float]) -> tuple[dict[str, Any], Groups]:
        """What to save, with the outputs of the user's code at one `draw` to know it again by."""
        if self._saved is not None:
            return self._saved
        description, groups = describe(self.likelihood)
        try:
            return description, groups | {"code_check": self._code_outputs(draw)}
        except SimulatorError:
            # The draws matter more than the check.
            return description, groups

    def restore(
        self, code: Mapping[str, Any], draw: Mapping[str, float], device: torch.device
    ) -> None:
        """Rebuild the likelihood from the user's simulator, trend and kernel, if they are all
        there.

        Each is one object for every place that needs it, or a dict by source name, in which
        "shared" stands for the discrepancy and the shared trend.
        """
        assert self._saved is not None
        description, groups = self._saved
        entries = description["sources"]
        for kind, given in code.items():
            for name in given if isinstance(given, Mapping) else ():
                check_choice(f"source for {kind}", name, [*(e["name"] for e in entries), "shared"])

        def supplied(kind: str, name: str, saved: Any = CODE) -> Any:
            if saved != CODE:
                return saved
            given = code[kind].get(name) if isinstance(code[kind], Mapping) else code[kind]
            if not callable(given):
                raise _Missing(kind)
            return given

        def process(saved: dict[str, Any] | None, name: str) -> GaSP | None:
            return restore_process(
                saved, saved and supplied("kernel", name, saved["kernel"]), device
            )

        try:
            sources = []
            for index, entry in enumerate(entries):
                name, suffix = entry["name"], _suffix(index, len(entries))
                arrays: Any = {k: groups["constant_data"].get(k + suffix) for k in _SOURCE_ARRAYS}
                source = Source(
                    y=groups["observed_data"][f"y{suffix}"],
                    simulator=supplied("simulator", name),
                    trend=supplied("trend", name, entry["trend"]),
                    bias=process(entry["bias"], name),
                    **{key: entry[key] for key in ("name", "parameters", "noise_prior")},
                    **arrays,
                )
                source.input_names, source.output_name = entry["inputs"], entry["output"]
                sources.append(source)
            discrepancy = process(description["discrepancy"], "shared")
            trend = supplied("trend", "shared", description["trend"])
        except _Missing as missing:
            self._missing = str(missing)
            return
        self._likelihood = Likelihood(
            sources, description["theta"], discrepancy, trend, description["tolerance"], device
        )
        self._check_code(groups.get("code_check"), draw)

    def _check_code(self, saved: dict[str, np.ndarray] | None, draw: Mapping[str, float]) -> None:
        if set(self.likelihood.reported) != set(draw):
            raise InputError(
                "The simulator, trend or kernel given to load does not have the parameters that "
                f"were saved: they differ in {sorted(set(self.likelihood.reported) ^ set(draw))}."
            )
        for name, found in self._code_outputs(draw).items() if saved else ():
            expected = (saved or {})[name]
            allowed = 1e-4 * np.ptp(expected) + 1e-8 * np.abs(expected).max()
            if found.shape != expected.shape or not np.abs(found - expected).max() <= allowed:
                raise InputError(
                    f"The {name.split('_')[0]} given to load is not the one that this result was "
                    "fitted with: its values at the data differ. Pass the original."
                )

    def _values(self, draw: Mapping[str, float]) -> Values:
        return self.likelihood.derive(
            {k: as_tensor([v], self.likelihood.device) for k, v in draw.items()}
        )

    @torch.no_grad()
    def _code_outputs(self, draw: Mapping[str, float]) -> dict[str, np.ndarray]:
        likelihood, values = self.likelihood, self._values(draw)
        outputs = {
            f"simulator_{i}": m.simulate(values)[0] for i, m in enumerate(likelihood.variables)
        }
        outputs |= {f"trend_{i}": g.trend_matrix.sum(1) for i, g in enumerate(likelihood.submodels)}
        for index, part in enumerate(likelihood.parts):
            if (process := part.process) is not None:
                outputs[f"kernel_{index}"] = process.correlation.between(process.x[:1], process.x)(
                    process.rows(values)
                )[0, 0]
        return {name: to_numpy(value[:: 1 + len(value) // 1000]) for name, value in outputs.items()}


class _Missing(Exception):
    """A kind of code that the user has not given."""


def _suffix(index: int, sources: int) -> str:
    return f"_{index + 1}" if sources > 1 else ""

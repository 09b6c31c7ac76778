"""What `sample` and `optimize` return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    ArrayLike,
    Device,
    as_array,
    as_tensor,
    count,
    resolve_device,
    to_numpy,
)
from ..errors import InputError, check_choice, warn
from ..io.atomic import PathLike
from ..io.netcdf import Archive, Groups, Json
from ..labels import aligned, index_of
from ..model.code import Code
from ..model.likelihood import Likelihood
from ..model.source import Source
from ..model.variable import Variable
from .diagnostics import diagnose, summarise
from .ensemble import Ensemble
from .groups import as_arviz, check_groups
from .prediction import Prediction
from .predictor import Predictor
from .record import ModelRecord
from .validation import leave_one_out, refitted_row, summarise_scores

__all__ = ["MOST_FOR_CHECKS", "Estimate", "Fit", "Posterior", "restore_fit"]

# Predictions use as many draws as this work pays for, between these limits.
_PREDICTION_OPERATIONS, _PREDICTION_DRAWS = 3e9, (200, 4000)
# Up to so many operations for each draw, a model is refitted and checked without being asked.
MOST_FOR_CHECKS = 2e6


class Fit(ABC):
    """A fitted model. `info` says how the run went, with its counts of rejections and its
    warnings.
    """

    _kind: str

    def __init__(self, record: ModelRecord, table: dict[str, np.ndarray], info: Json) -> None:
        self._record, self._table, self.info = record, table, info
        self._latest: Ensemble | None = None

    def __getstate__(self) -> dict[str, object]:
        """A copy leaves the solves of the latest prediction behind."""
        return vars(self) | {"_latest": None}

    @property
    def converged(self) -> bool:
        return bool(self.info["converged"])

    @property
    def theta_names(self) -> list[str]:
        """Those that were inferred."""
        return [name for name in self._record.description["theta"] if name not in self.fixed]

    @property
    def fixed(self) -> dict[str, float]:
        """The part of θ that was held fixed."""
        return dict(self._record.description["fixed"])

    @property
    def source_names(self) -> list[str]:
        return [source["name"] for source in self._record.description["sources"]]

    @property
    def variable_names(self) -> list[str]:
        """The names that the sources give their variables, if any."""
        sources = self._record.description["sources"]
        names = (variable["name"] for source in sources for variable in source["variables"])
        return list(dict.fromkeys(filter(None, names)))

    @property
    def sources(self) -> list[Source]:
        """The measurements that were fitted. A loaded result has them once it has its code."""
        return list(self._record.likelihood.sources)

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """One row for each parameter."""

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return (
            f"{type(self).__name__} ({self.info['method']}, {verdict})\n"
            f"{self.summary().to_string(float_format='{:.4g}'.format)}"
        )

    def predict(
        self,
        x: ArrayLike,
        source: str | None = None,
        *,
        variable: str | None = None,
        weights: ArrayLike | None = None,
        noise_sd: ArrayLike | None = None,
        draws: int | None = None,
        progress: bool = True,
    ) -> Prediction:
        """Predict at new inputs x, (m, p) or (m,).

        Args:
            x: The points. A table with the data's column names is read by name. For an ordered
                source, they are a whole series from its start.
            source: The source's name, if there are several. Where they all have the same simulator
                it may be left out, which gives reality without any source's own trend.
            variable: The variable's name, if there are several.
            weights: The weights of new observations, 1 by default.
            noise_sd: Their noise's standard deviation, in place of weights.
            draws: How many posterior draws to use, evenly spaced: by default 4,000 for a cheap
                model, down to 200 for an expensive one.
            progress: Whether long work shows a progress bar.
        """
        likelihood = self._record.likelihood
        chosen, has_source = _choose(likelihood, source, variable)
        forward = chosen.forward
        points, index = forward.source.new_inputs(x), index_of(x)
        if weights is not None and noise_sd is not None:
            raise InputError("Give weights or noise_sd for new observations, not both.")
        noise = np.zeros((len(points), 2))
        if noise_sd is None:
            noise[:, 0] = 1 / _per_point(
                1.0 if weights is None else weights, "weights", index, len(points)
            )
        else:
            noise[:, 1] = _per_point(noise_sd, "noise_sd", index, len(points)) ** 2
        if not (chosen.noise.gaussian or chosen.noise.variance or (noise[:, 0] == 1).all()):
            kind = type(chosen.noise.model).__name__
            raise InputError(f"{kind} noise has no sd, so weights and noise_sd have no role.")
        ensemble, at = self._ensemble(draws), as_tensor(points, likelihood.device)
        for note in forward.simulator.cautions(at, forward.arguments(ensemble.values)):
            warn(note)
        predictor = Predictor(ensemble, chosen, at, as_tensor(noise, likelihood.device), progress)
        return Prediction(predictor, points, index, has_source)

    def leave_one_out(self, draws: int | None = None) -> pd.DataFrame:
        """The mean measurement at each distinct input, as the rest of the data predict it.

        `input` numbers a source's distinct inputs in order of first appearance. A `pareto_k` above
        0.7 marks an input with so much influence that its row is unreliable. A cheap model is
        sampled again without such an input, which `refitted` marks.
        """
        return self._left_out(draws)[0].copy()

    def _left_out(self, draws: int | None) -> tuple[pd.DataFrame, np.ndarray]:
        ensemble = self._ensemble(draws)
        ensemble.left_out = ensemble.left_out or leave_one_out(ensemble, self._refitted)
        return ensemble.left_out

    def _refitted(self, submodel: int, place: int) -> Mapping[str, float] | None:
        return None

    def scores(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        source: str | None = None,
        *,
        variable: str | None = None,
        weights: ArrayLike | None = None,
        noise_sd: ArrayLike | None = None,
        draws: int | None = None,
    ) -> dict[str, float]:
        """Scores for choosing between models. With held-out `x` and `y`, also the scores on those.

        "loo_…" summarise `leave_one_out`: the sum of log densities (higher is better) with its
        standard error, the RMSE, the coverage of 95% bands, and the largest Pareto k.
        "simulator_rmse" is the error of the calibrated simulator and trend alone, at the data.
        Held-out rows have the source's median weight, unless `weights` or `noise_sd` are given.
        Several variables each get these scores under their names too.
        """
        likelihood, table = self._record.likelihood, self.leave_one_out(draws)
        errors = {}
        for entry in likelihood.variables:
            inputs, name = to_numpy(entry.forward.x), entry.forward.name
            fitted = self.predict(inputs, name, variable=entry.name, draws=draws)
            errors[entry] = fitted.simulator_plus_trend.mean[entry.index] - to_numpy(entry.observed)
        scores = summarise_scores(table, np.concatenate(list(errors.values())))
        for name in self.variable_names if len(self.variable_names) > 1 else ():
            own = np.concatenate([value for entry, value in errors.items() if entry.name == name])
            found = summarise_scores(table[table["variable"] == name], own)
            scores |= {f"{name}.{key}": value for key, value in found.items()}
        if x is not None or y is not None:
            if x is None or y is None:
                raise InputError("Held-out scores need both x and y.")
            if weights is None and noise_sd is None:
                weights = _choose(likelihood, source, variable)[0].measurements.median_weight
            held_out = self.predict(
                x, source, variable=variable, weights=weights, noise_sd=noise_sd, draws=draws
            ).score(y)
            scores |= {f"held_out_{name}": value for name, value in held_out.items()}
        return {name: float(value) for name, value in scores.items()}

    def save(self, path: PathLike, overwrite: bool = False) -> Path:
        """Write a netCDF file that `ct.load` and ArviZ open. It holds the data, but no code."""
        return self._archive().write(path, overwrite)

    def _ensemble(self, draws: int | None) -> Ensemble:
        """Evenly spaced draws. The latest are kept, with their solves."""
        likelihood, total = self._record.likelihood, next(iter(self._table.values())).size
        wanted = (
            int(np.clip(_PREDICTION_OPERATIONS / likelihood.operations, *_PREDICTION_DRAWS))
            if draws is None
            else count(draws, "draws")
        )
        if self._latest is None or self._latest.size != min(wanted, total):
            picks = np.linspace(0, total - 1, min(wanted, total)).round().astype(int)
            values = {
                k: as_tensor(v.ravel()[picks], likelihood.device) for k, v in self._table.items()
            }
            self._latest = Ensemble(likelihood, likelihood.derive(values))
        return self._latest

    def _groups(self) -> Groups:
        return {"posterior": self._table}

    def _archive(self) -> Archive:
        model, data = self._record.contents(_first_draw(self._table))
        description = {"model": model, "parameters": list(self._table), "info": self.info}
        return Archive(self._kind, description, self._groups() | data)


class Posterior(Fit):
    """`draws` maps each parameter's name to an array (chain, draw).

    `prior_draws` does the same for θ and for other parameters whose prior can be sampled.
    """

    _kind = "posterior"

    def __init__(
        self,
        record: ModelRecord,
        draws: dict[str, np.ndarray],
        info: Json,
        prior_draws: dict[str, np.ndarray],
        log_density: np.ndarray,
        diagnostics: pd.DataFrame | None = None,
        refit: "Callable[[int, int], Posterior] | None" = None,
    ) -> None:
        super().__init__(record, draws, info)
        self._refit = refit
        self.draws, self.prior_draws, self._log_density = draws, prior_draws, log_density
        if diagnostics is not None:
            self._diagnostics = diagnostics

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self.draws)

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, sd, quantiles, bulk and tail ESS, and R-hat."""
        return summarise(self.draws, self._diagnostics)

    @property
    def modes(self) -> pd.DataFrame:
        """The modes that a search found, if one was made, and their masses relative to the
        first.
        """
        return pd.DataFrame(self.info["modes"])

    @property
    def log_evidence(self) -> float:
        """The log of the data's probability under the model, or NaN if the run did not converge.

        Compare it only between models with the same `improper_priors`.
        """
        return self._evidence("value", math.nan)

    @property
    def log_evidence_error(self) -> float:
        """Its Monte Carlo standard error."""
        return self._evidence("error", math.nan)

    @property
    def improper_priors(self) -> list[str]:
        """Those that leave `log_evidence` short of a constant."""
        return list(self._evidence("improper", []))

    def _evidence(self, key: str, default: Any) -> Any:
        return (self.info.get("evidence") or {}).get(key, default)

    def to_arviz(self) -> Any:
        """The draws and data as ArviZ holds them, for its `loo`, `compare` and plots."""
        return as_arviz(self._checks() | super()._archive().groups)

    def _archive(self) -> Archive:
        """Saving runs no slow simulator for ArviZ's sake."""
        cheap = self._record.is_live and self._record.likelihood.operations <= MOST_FOR_CHECKS
        checks = {}
        # The draws matter more than the checks.
        with suppress(InputError):
            checks = self._checks() if cheap else {}
        archive = super()._archive()
        return replace(archive, groups=checks | archive.groups)

    def _checks(self) -> Groups:
        if not self._record.can_predict:
            return {}
        return check_groups(self._ensemble(None), self._left_out(None)[1], self.predict)

    def _refitted(self, submodel: int, place: int) -> Mapping[str, float] | None:
        """Rows are kept in `info`, since a loaded result has no priors to sample with."""
        rows, key = self.info.setdefault("refits", {}), f"{submodel} {place}"
        if key not in rows and self._refit is not None and self.converged:
            other, rows[key] = self._refit(submodel, place), None
            if math.isfinite(exact := self.log_evidence - other.log_evidence):
                rows[key] = refitted_row(other._ensemble(None), submodel, place, exact)
        return rows.get(key)

    def _groups(self) -> Groups:
        return {
            "posterior": self.draws,
            "sample_stats": {"lp": self._log_density},
            "prior": self.prior_draws,
        }


class Estimate(Fit):
    """`values` maps each parameter's name to its estimate. Predictions take them as known."""

    _kind = "estimate"

    def __init__(self, record: ModelRecord, values: dict[str, float], info: Json) -> None:
        super().__init__(
            record, {name: np.array([[value]]) for name, value in values.items()}, info
        )
        self.values = values

    def summary(self) -> pd.DataFrame:
        return pd.Series(self.values, name="estimate").rename_axis("parameter").to_frame()

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima, best first, with the number of `starts` that reached each."""
        return pd.DataFrame(self.info.get("optima", []))


def restore_fit(archive: Archive, code: Code, device: Device) -> Posterior | Estimate:
    """A saved result, which can predict if `code` has what its model needs."""
    groups, description = dict(archive.groups), archive.description
    saved, prior, stats = (groups.pop(name, {}) for name in ("posterior", "prior", "sample_stats"))
    table = {name: saved[name] for name in description["parameters"]}
    record = ModelRecord(None, (description["model"], groups))
    record.restore(code, _first_draw(table), resolve_device(device))
    if archive.kind == "estimate":
        return Estimate(record, _first_draw(table), description["info"])
    return Posterior(record, table, description["info"], prior, stats["lp"])


def _first_draw(table: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {name: float(value[0, 0]) for name, value in table.items()}


def _choose(likelihood: Likelihood, source: str | None, name: str | None) -> tuple[Variable, bool]:
    """The variable to predict, and whether it is that of one source and not of all alike."""
    found = likelihood.variables
    if source is not None:
        check_choice("source", str(source), [forward.name for forward in likelihood.forwards])
        found = [variable for variable in found if variable.forward.name == str(source)]
    names = list(dict.fromkeys(variable.name for variable in found))
    if name is None and len(names) > 1:
        raise InputError(f"Name the variable: give variable=… as one of {names}.")
    if name is not None:
        check_choice("variable", name, names)
        found = [variable for variable in found if variable.name == name]
    first = found[0].forward
    alike = all(
        variable.forward.source.shares_simulator_with(first.source)
        and variable.forward.theta_names == first.theta_names
        and variable.emulator is None
        for variable in found
    )
    if len(found) > 1 and not alike:
        raise InputError(
            "The sources have different simulators, so name one: predict(x, source=…) with one "
            f"of {[variable.forward.name for variable in found]}."
        )
    return found[0], len(found) == 1


def _per_point(value: ArrayLike, name: str, index: pd.Index | None, size: int) -> np.ndarray:
    array = as_array(aligned(value, index, name), name)
    if array.shape not in ((), (size,)) or not (np.isfinite(array) & (array > 0)).all():
        raise InputError(
            f"{name} must be one positive number, or one for each of the {size} points."
        )
    return array

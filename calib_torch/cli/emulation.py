"""The tasks "design", "emulate" and "screen", and predicting from a saved emulator."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import distinct_rows, numbered
from ..emulation import emulate as fitting
from ..emulation.bases import BASES
from ..emulation.emulator import Emulator
from ..emulation.sensitivity import sobol
from ..errors import InputError, check_choice
from ..io.tables import find_columns
from ..model.source import Source
from ..report.emulator import plot_design, plot_leave_one_out, plot_sensitivity
from ..report.page import Page, format_table
from ..simulators.base import Simulator
from ..simulators.design import latin_hypercube, run_design
from .folder import Folder
from .objects import as_list, code_or_word, make_prior, make_simulator, make_theta, saved_emulator
from .points import prediction_points
from .schema import Config
from .study import Reader, load_study, numbers

__all__ = ["design", "emulate", "emulate_source", "predict_from_emulator", "screen"]

Outcome = tuple[dict[str, Any], str]
_MOST_CHECKED_OUTPUTS = 200


def design(config: Config, folder: Folder) -> Outcome:
    problem, x_ranges = config.problem, config.design.x_ranges or {}
    if not isinstance(x_ranges, dict) or set(x_ranges) & set(make_theta(problem)):
        raise InputError(
            "design.x_ranges must give each input's range, as in {t:[0,5]}, under names that θ "
            "does not have."
        )
    table = latin_hypercube(x_ranges | make_theta(problem), config.design.size, config.seed)
    page = Page("Design")
    runnable = problem.simulator is not None or problem.program is not None
    simulator, x = (
        (None, None)
        if not runnable
        else (make_simulator(problem, config), len(x_ranges))
        if x_ranges
        else _simulator_and_grid(config)
    )
    folder.table("design.csv", table)
    text = f"design.csv holds a maximin Latin hypercube of {len(table)} runs."
    if runnable:
        outputs = _run(config, folder, simulator, table, x)
        text += (
            f" runs.csv holds their outputs, and {outputs.isna().any(axis=1).sum()} of them failed."
        )
    folder.record()
    page.say(text)
    page.add("Points", "", plot_design(table))
    page.write(folder.claim("report.html"))
    return {}, text


def emulate(config: Config, folder: Folder) -> Outcome:
    read = Reader(config)
    emulator = _fit(config, *_read_runs(config, read))
    emulator.info["time"] = read.time
    emulator.save(folder.claim("emulator.nc"), overwrite=True)
    folder.table("summary.csv", emulator.summary(), index=True)
    folder.record()
    return _assess(config, folder, emulator, read)


def predict_from_emulator(config: Config, folder: Folder) -> Outcome:
    if config.predict.data is None:
        raise InputError("Give the inputs to predict at as predict.data=FILE.")
    emulator, read = saved_emulator(str(config.result), config), Reader(config)
    read.time = emulator.info.get("time", {})
    outcome = _assess(config, folder, emulator, read)
    folder.record()
    return outcome


def screen(config: Config, folder: Folder) -> Outcome:
    common: dict[str, Any] = {
        "size": config.screen.size,
        "level": config.predict.level,
        "seed": config.seed,
        "progress": config.progress,
    }
    text = (
        "A main index is the share of variance that an input causes alone. A total index adds "
        "its interactions."
    )
    if config.result is None and config.emulator.data is None:
        simulator, grid = _simulator_and_grid(config)
        table = sobol(simulator, make_theta(config.problem), x=grid, **common)
    else:
        emulator = (
            saved_emulator(config.result, config)
            if config.result
            else _fit(config, *_read_runs(config, Reader(config)))
        )
        table = emulator.screen(config.screen.threshold).join(
            sobol(emulator, outputs=_some_outputs(emulator), **common)
        )
        text += " Importance is the normalised inverse range."
    folder.table("screening.csv", table, index=True)
    folder.record()
    page = Page("Screening")
    page.add("Inputs", text, table)
    page.add(
        "Sobol indices", f"With {config.predict.level:.0%} intervals.", plot_sensitivity(table)
    )
    page.write(folder.claim("report.html"))
    return {f"{name}.total": value for name, value in table["total"].items()}, format_table(
        table
    ).to_string()


def emulate_source(
    config: Config, folder: Folder, source: Source, points: pd.DataFrame
) -> Simulator:
    """Run a design at a source's inputs and at `points`, and stand an emulator in for its
    simulator.
    """
    theta = make_theta(config.problem)
    table = latin_hypercube(
        {name: theta[name] for name in source.parameters or theta},
        config.emulator.runs or 0,
        config.seed,
    )
    grid = _grid(source, points)
    emulator = _fit(config, table, _run(config, folder, source.simulator, table, grid))
    emulator.save(folder.claim("emulator.nc"), overwrite=True)
    return emulator.as_simulator(grid, config.emulator.mode)


def _grid(source: Source, points: pd.DataFrame) -> pd.DataFrame:
    grid = np.unique(distinct_rows(np.concatenate([source.x, points]))[0], axis=0)
    return pd.DataFrame(grid, columns=source.input_names)


def _simulator_and_grid(config: Config) -> tuple[Any, pd.DataFrame | None]:
    """The problem's simulator, and its inputs and prediction points if it has data."""
    if config.problem.data is None:
        return make_simulator(config.problem, config), None
    read = Reader(config)
    sources = load_study(config, read).sources
    if any(source.simulator is not sources[0].simulator for source in sources):
        raise InputError(
            f"task={config.task} takes one simulator. Run it for each source on its own."
        )
    grids = [_grid(source, prediction_points(config, source, read).x) for source in sources]
    return sources[0].simulator, pd.concat(grids).drop_duplicates()


def _run(
    config: Config, folder: Folder, simulator: Any, table: pd.DataFrame, x: Any
) -> pd.DataFrame:
    folder.begin()
    values = run_design(
        simulator, table, x, checkpoint=folder.design_checkpoint, progress=config.progress
    ).reshape(len(table), -1)
    outputs = pd.DataFrame(values, columns=numbered("output", values.shape[1]))
    folder.table("runs.csv", pd.concat([table, outputs], axis=1))
    if isinstance(x, pd.DataFrame):
        folder.table("grid.csv", x)
    return outputs


def _read_runs(config: Config, read: Reader) -> tuple[pd.DataFrame, pd.DataFrame]:
    settings = config.emulator
    if settings.data is None:
        raise InputError(
            "Give a table of the simulator's runs as emulator.data=FILE. task=design makes one."
        )
    inputs, outputs = as_list(settings.inputs), as_list(settings.outputs)
    table = read(settings.data, inputs + outputs if inputs and outputs else None)
    names = list(table.columns)

    def others(chosen: list[str]) -> list[str]:
        used = find_columns(names, chosen, settings.data).values()
        return [name for index, name in enumerate(names) if index not in used]

    if not outputs:
        outputs = (
            others(inputs)
            if inputs
            else [name for name in names if name.startswith("output")] or names[-1:]
        )
    return numbers(table, inputs or others(outputs), settings.data), numbers(
        table, outputs, settings.data
    )


def _fit(config: Config, inputs: pd.DataFrame, outputs: pd.DataFrame) -> Emulator:
    settings = config.emulator
    if settings.basis is not None:
        check_choice("emulator.basis", settings.basis, BASES)
    return fitting.emulate(
        inputs,
        outputs,
        nugget=settings.nugget,
        trend=code_or_word(settings.trend, "emulator.trend"),
        kernel=code_or_word(settings.kernel, "emulator.kernel"),
        alpha=settings.alpha,
        prior=make_prior(config.prior)
        if config.task in ("emulate", "screen")
        else "jointly_robust",
        method=settings.method,
        basis=None if settings.basis is None else BASES[settings.basis](variance=settings.variance),
        seed=config.seed,
        device=config.device,
        progress=config.progress,
    )


def _some_outputs(emulator: Emulator) -> np.ndarray:
    usable = np.flatnonzero(~emulator._runs.masked)
    return usable[:: 1 + len(usable) // _MOST_CHECKED_OUTPUTS]


def _assess(config: Config, folder: Folder, emulator: Emulator, read: Reader) -> Outcome:
    """Write the leave-one-out check, any predictions that were asked for, and the report."""
    level, runs, checked = config.predict.level, emulator._runs, _some_outputs(emulator)
    names = np.array(runs.output_names or numbered("output", len(runs.masked)))
    check = emulator.leave_one_out(checked)
    columns = {"observed": check.observed, "mean": check.mean, "sd": check.sd}
    labels = {
        "run": np.repeat(np.arange(1, len(runs.x) + 1), len(checked)),
        "output": np.tile(names[checked], len(runs.x)),
    }
    folder.table(
        "leave_one_out.csv",
        pd.DataFrame(labels | {key: value.ravel() for key, value in columns.items()}),
    )
    scores = {f"loo_{key}": value for key, value in check.score(level=level).items()}
    if (file := config.predict.data) is not None:
        table = read(file, layout=False)
        x = numbers(table, emulator.input_names, file)
        prediction = emulator.predict(x)
        parts = np.stack([prediction.mean, *prediction.interval(level)], -1).reshape(len(x), -1)
        headings = [f"{name}_{part}" for name in names for part in ("mean", "lower", "upper")]
        folder.table(
            "predictions.csv", pd.concat([x, pd.DataFrame(parts, x.index, headings)], axis=1)
        )
        if set(names) <= set(table.columns) and table[names].notna().all(axis=None):
            scores |= {
                f"held_out_{key}": value
                for key, value in prediction.score(table[names], level).items()
            }
    scored = pd.Series(scores, name="value").rename_axis("score").to_frame()
    folder.table("scores.csv", scored, index=True)

    page, honest = Page("Emulator"), scores["loo_coverage"] >= level - 0.1
    text = (
        f"Left out in turn, the {len(runs.x)} runs are predicted with an error of "
        f"{scores['loo_nrmse']:.2%} of their spread, and {scores['loo_coverage']:.0%} lie in "
        f"their {level:.0%} bands."
    ) + " The bands are too narrow: add runs, or try emulator.nugget=true." * (not honest)
    page.say(text, "good" if honest else "bad")
    for warning in emulator.info["warnings"]:
        page.say(warning, "note")
    page.add(
        "Parameters",
        "Inverse ranges are in the order of the inputs: " + ", ".join(emulator.input_names) + ".",
        emulator.summary().iloc[:, :12],
    )
    page.add("Scores", "", scored)
    page.add(
        "Leave-one-out check",
        "Points near both lines mean an accurate emulator with honest bands.",
        plot_leave_one_out(emulator, checked),
    )
    page.write(folder.claim("report.html"))
    return scores, text

"""The tasks "calibrate", "optimize" and "predict"."""

import copy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import count, number
from ..errors import InputError
from ..inference.optimize import optimize
from ..inference.sample import sample
from ..io.netcdf import Archive
from ..loading import restore
from ..model.calibration import Calibration
from ..report.fit import add_fit, opening, verdict
from ..report.maps import plot_maps
from ..report.page import Page, format_table
from ..results.fits import Fit, Posterior
from ..results.prediction import Prediction
from ..rivals import least_squares
from .emulation import emulate_source, predict_from_emulator
from .folder import Folder
from .objects import code_or_word, find_code, make_process, make_simulator, make_theta
from .points import Points, prediction_points
from .schema import Config
from .study import Reader, Study, load_study

__all__ = ["calibrate", "predict"]


def calibrate(config: Config, folder: Folder) -> tuple[dict[str, Any], str]:
    """Returns the run's figures for a sweep, and its text for the terminal."""
    problem, read = config.problem, Reader(config)
    study = load_study(config, read)
    theta, discrepancy = (
        make_theta(problem),
        make_process(config.discrepancy, config, "discrepancy"),
    )
    points = _points(config, study, read)
    if config.emulator.runs is not None:
        if len(study.sources) > 1:
            raise InputError(
                "emulator.runs works for one source. For several, give each a saved emulator as "
                "its simulator."
            )
        study.sources[0] = copy.copy(study.sources[0])
        study.sources[0].simulator = emulate_source(config, folder, study.sources[0], points[0].x)
    trend = code_or_word(problem.shared_trend, "problem.shared_trend")
    model = Calibration(
        study.sources,
        theta,
        discrepancy,
        trend=trend,
        tolerance=problem.tolerance,
        device=config.device,
    )
    folder.begin()
    common: dict[str, Any] = {
        "seed": config.seed,
        "progress": config.progress,
        "checkpoint": folder.checkpoint,
    }
    fit: Fit
    if config.task == "optimize":
        fit = optimize(model, **asdict(config.optimizer), **common)
    else:
        fit = sample(model, **asdict(config.sampler), **common)
    if read.time:
        fit.info["time"] = read.time
    fit.save(
        folder.claim("posterior.nc" if isinstance(fit, Posterior) else "estimate.nc"),
        overwrite=True,
    )
    summary = fit.summary()
    folder.table("summary.csv", summary, index=True)
    folder.record()

    figures: dict[str, Any] = {
        "status": "ok" if fit.converged else "not converged",
        "message": " ".join(fit.info["warnings"]),
    }
    figures["theta_names"] = fit.theta_names
    for name, row in summary.loc[fit.theta_names].iloc[:, :7].iterrows():
        figures |= {f"{name}.{column}": value for column, value in row.items()}
    if config.least_squares:
        values = least_squares(model, seed=config.seed, progress=config.progress).values
        figures |= {f"{name}.least_squares": values[name] for name in fit.theta_names}
    figures |= _write_predictions(config, folder, fit, study, points)
    if isinstance(fit, Posterior):
        figures |= {
            "r_hat": summary["r_hat"].max(),
            "ess": summary[["ess_bulk", "ess_tail"]].to_numpy().min(),
        }
    return figures | {
        "evaluations": fit.info["evaluations"]
    }, f"{format_table(summary).to_string()}\n{verdict(fit)}"


def predict(config: Config, folder: Folder) -> tuple[dict[str, Any], str]:
    if config.result is None:
        raise InputError("task=predict needs a saved result, as in result=results/posterior.nc.")
    archive = Archive.read(config.result)
    if archive.kind == "emulator":
        return predict_from_emulator(config, folder)
    problem, read = config.problem, Reader(config)
    read.time = archive.description["info"].get("time", {})
    if config.emulator.runs is not None:
        beside = Path(config.result).parent
        problem = replace(
            problem,
            simulator=str(beside / "emulator.nc"),
            program=None,
            grid=str(beside / "grid.csv"),
        )
    entries, images = archive.description["model"]["sources"], {}
    code: dict[str, Any] = {
        "trend": {"shared": code_or_word(problem.shared_trend, "problem.shared_trend")},
        "kernel": {"shared": code_or_word(config.discrepancy.kernel, "discrepancy.kernel")},
    }
    if problem.sources is not None or problem.images is not None:
        study = load_study(config, read)
        images, own = study.images, {s.name: (s.simulator, s.trend, s.bias) for s in study.sources}
    else:
        common = (
            make_simulator(problem, config),
            code_or_word(problem.trend, "problem.trend"),
            make_process(problem.bias, config, "problem.bias"),
        )
        own = {entry["name"]: common for entry in entries}
    code["simulator"] = {name: simulator for name, (simulator, _, _) in own.items()}
    code["trend"] |= {name: trend for name, (_, trend, _) in own.items()}
    code["kernel"] |= {name: bias and bias.kernel for name, (_, _, bias) in own.items()}
    try:
        fit = restore(archive, code, config.device)
        assert isinstance(fit, Fit)
        study = Study(fit._record.likelihood.sources, images)
    except InputError as error:
        raise InputError(
            f"{error} On the command line, put the config.yaml of that run first, or give "
            "problem.simulator."
        ) from error
    figures = _write_predictions(config, folder, fit, study, _points(config, study, read))
    folder.record()
    return figures, f"Predicted from {config.result}."


def _points(config: Config, study: Study, read: Reader) -> list[Points]:
    if not 0 < number(config.predict.level, "predict.level") < 1:
        raise InputError(
            f"predict.level={config.predict.level} must lie between 0 and 1, such as 0.95."
        )
    if config.predict.draws is not None:
        count(config.predict.draws, "predict.draws")
    points = [prediction_points(config, source, read) for source in study.sources]
    if not any(len(entry.x) for entry in points):
        raise InputError(
            f"{config.predict.data} has no row to predict at. Check its inputs and its source "
            "column."
        )
    return points


def _write_predictions(
    config: Config, folder: Folder, fit: Fit, study: Study, points: list[Points]
) -> dict[str, float]:
    """Write predictions.csv, scores.csv and report.html, and return the scores."""
    options: dict[str, Any] = {"draws": config.predict.draws, "progress": config.progress}
    made: dict[str, Prediction] = {}
    scores: dict[str, float] = {}
    tables, several = [], len(points) > 1
    for name, (x, measured, noise) in zip(fit.source_names, points, strict=True):
        if not len(x):
            continue
        made[name] = prediction = fit.predict(x, name, **noise | options)
        tables.append(prediction.to_frame(config.predict.level))
        if several:
            tables[-1].insert(0, "source", name, allow_duplicates=True)
        if measured is not None and (known := ~np.isnan(measured)).any():
            theirs = {key: value[known] for key, value in noise.items()}
            held_out = (
                prediction if known.all() else fit.predict(x[known], name, **theirs | options)
            )
            found = held_out.score(measured[known], config.predict.level)
            scores |= {
                f"{name}." * several + f"held_out_{key}": value for key, value in found.items()
            }
    folder.table("predictions.csv", pd.concat(tables, ignore_index=True))
    scores = fit.scores(draws=config.predict.draws) | scores
    if config.problem.reality is not None and config.task != "predict":
        first = next(iter(made.values()))
        truth = find_code(config.problem.reality, "problem.reality")(first.x)
        scores |= {
            f"reality_{key}": value
            for key, value in first.reality.score(truth, config.predict.level).items()
        }
        scores["reality_simulator_rmse"] = first.simulator_plus_trend.score(truth)["rmse"]
    whole = {
        name: fit.predict(
            image.pixels()[0], name, draws=config.predict.draws or 200, progress=config.progress
        )
        for name, image in study.images.items()
    }
    for name, prediction in whole.items():
        data = study.images[name].pixels()[1]
        scores[f"{name}.mse_simulator"] = float(
            np.mean((prediction.simulator_plus_trend.mean - data) ** 2)
        )
        scores[f"{name}.mse_whole"] = float(np.mean((prediction.observation.mean - data) ** 2))
    folder.table(
        "scores.csv", pd.Series(scores, name="value").rename_axis("score").to_frame(), index=True
    )

    page: Page = opening(
        fit,
        f"Calibration: {config.problem.name}" if config.task != "predict" else "Prediction",
        scores,
    )
    if whole:
        page.add(
            "Maps",
            "Posterior means of line-of-sight velocity. Grey pixels have no data.",
            plot_maps(study.images, whole),
        )
    else:
        add_fit(page, fit, made)
    page.write(folder.claim("report.html"))
    return scores

"""The report of a calibration."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.source import Source
from ..results.diagnostics import MAX_RHAT
from ..results.fits import Fit, Posterior
from ..results.prediction import Prediction
from ..results.predictive import Predictive
from ..results.validation import MAX_PARETO_K
from .draws import plot_marginals, plot_pairs, plot_traces
from .page import ROUGH_SCORES, Page, score_table
from .style import BLUE, GREY, ORANGE, literal, panels

__all__ = ["add_fit", "draw_band", "opening", "verdict"]

_MOST_SOURCES, _MOST_POINTS, _MOST_PANELS = 12, 400, 12


def verdict(fit: Fit) -> str:
    """Whether the result can be trusted, in a sentence or two."""
    if not isinstance(fit, Posterior):
        return (
            "The optimiser converged."
            if fit.converged
            else "NOT converged: do not rely on this estimate."
        )
    table = fit.summary()
    figures = (
        f"The largest R-hat is {table['r_hat'].max():.3f} (limit {MAX_RHAT}), and the smallest "
        f"effective sample size is {table[['ess_bulk', 'ess_tail']].to_numpy().min():,.0f} "
        f"(target {fit.info['target_ess']:,})."
    )
    return (
        f"Converged. {figures}"
        if fit.converged
        else f"NOT converged: do not rely on this result. {figures}"
    )


def opening(fit: Fit, title: str, scores: Mapping[str, float] | None) -> Page:
    """A page with the verdict, the summary and the plots of the draws."""
    page, info = Page(title), fit.info
    page.say(verdict(fit), "good" if fit.converged else "bad")
    for warning in info["warnings"]:
        page.say(warning, "note")
    page.say(
        f"Method {info['method']}, seed {info['seed']}: {info['evaluations']:,} evaluations in "
        f"{info['seconds']:.1f} s. Rejected: {info['rejections']['simulator']:,} where the "
        f"simulator was not finite, and {info['rejections']['factorisation']:,} where a "
        "factorisation failed."
    )
    fixed = ", ".join(f"{name} = {value:g}" for name, value in fit.fixed.items())
    page.add("Summary", f"Held fixed: {fixed}." if fixed else "", fit.summary())
    if scores:
        text = (
            "Leave-one-out (loo) scores predict each input from the others. A higher log score "
            "is better."
        )
        page.add("Scores", text, score_table(scores))
        if scores.get("loo_pareto_k", 0) > MAX_PARETO_K:
            page.say(ROUGH_SCORES, "note")
    if isinstance(fit, Posterior):
        names = list(fit.draws)
        if len(fit.modes) > 1:
            text = (
                "The masses are Laplace approximations. Modes under 1e-5 of the first were not "
                "sampled."
            )
            page.add("Modes", text, fit.modes.iloc[:, : 5 + len(fit.theta_names)])
        shown = names[: max(_MOST_PANELS, len(fit.theta_names))]
        page.add(
            "Prior and posterior",
            "A prior that is improper, or cannot be sampled, is not drawn.",
            plot_marginals(fit, shown),
        )
        if len(names) > 1:
            page.add("Pairs", "", plot_pairs(fit, names[:6]))
        page.add(
            "Traces",
            "The first four chains. They should overlap, and none should drift.",
            plot_traces(fit, shown),
        )
    return page


def draw_band(axis: Axes, x: np.ndarray, part: Predictive, colour: str, label: str) -> None:
    """A mean and its 95% band: a curve if x rises throughout, and else a bar for each point."""
    low, high = part.interval(0.95)
    if len(x) > 1 and (np.diff(x) > 0).all():
        axis.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        axis.plot(x, part.mean, color=colour, label=label)
    else:
        axis.vlines(x, low, high, color=colour, alpha=0.3)
        axis.plot(x, part.mean, ".", color=colour, label=label)


def add_fit(page: Page, fit: Fit, made: Mapping[str, Prediction]) -> None:
    """Add the fit, the discrepancy and the biases.

    Predictions already `made` are used if they suit.
    """
    likelihood = fit._record.likelihood
    variables = likelihood.variables[:_MOST_SOURCES]
    views = []
    for variable in variables:
        source, prediction = variable.source, made.get(variable.name)
        rows = np.arange(0, len(source.y), 1 + len(source.y) // _MOST_POINTS)
        if source.x.shape[1] > 1:
            prediction = fit.predict(
                source.x[rows],
                variable.name,
                weights=1.0 if source.weights is None else source.weights[rows],
            )
        elif (
            prediction is None
            or len(prediction.x) < 2
            or not (np.diff(prediction.x[:, 0]) > 0).all()
        ):
            x = source.prediction_inputs()
            prediction = fit.predict(x[:: 1 + len(x) // _MOST_POINTS], variable.name)
        views.append(
            (variable.name if len(likelihood.variables) > 1 else "", source, prediction, rows)
        )

    figure, axes = panels(len(views), 2, (8.0, 4.2) if len(views) == 1 else (5.1, 3.2))
    for axis, (name, source, prediction, rows) in zip(axes, views, strict=True):
        _draw_fit(axis, source, prediction, rows)
        axis.set_title(literal(name))
    axes[0].legend(frameon=False)
    text = "Bands hold 95%. Reality is the simulator, the trend and the discrepancy together."
    if len(likelihood.variables) > _MOST_SOURCES:
        text += f" The first {_MOST_SOURCES} sources are shown."
    page.add("Fit", text, figure)
    if likelihood.discrepancy is not None:
        page.add(
            "Discrepancy",
            "What the calibrated simulator and trend get wrong.",
            _plot_term(views[:1], "discrepancy"),
        )
    if biased := [view for view in views if view[1].bias is not None]:
        page.add(
            "Measurement bias", "What each source alone gets wrong.", _plot_term(biased, "bias")
        )


def _draw_fit(axis: Axes, source: Source, prediction: Prediction, rows: np.ndarray) -> None:
    output = literal(source.output_name)
    if source.x.shape[1] > 1:
        measured = source.y[rows]
        axis.axline((measured[0], measured[0]), slope=1, color=GREY, linewidth=0.8)
        axis.plot(
            measured,
            prediction.simulator_plus_trend.mean,
            "x",
            color=ORANGE,
            markersize=4,
            label="simulator + trend",
        )
        draw_band(axis, measured, prediction.observation, BLUE, "predicted measurement")
        axis.set(xlabel=f"measured {output}", ylabel=f"predicted {output}")
        return
    x, step = prediction.x[:, 0], 1 + len(source.y) // 5000
    axis.plot(
        source.x[::step, 0],
        source.y[::step],
        ".",
        color="black",
        markersize=5 if len(source.y) < 200 else 2,
        label="measurements",
    )
    draw_band(axis, x, prediction.reality, BLUE, "reality")
    axis.plot(
        x, prediction.simulator_plus_trend.mean, "--", color=ORANGE, label="simulator + trend"
    )
    axis.set(xlabel=literal(source.input_names[0]), ylabel=output)


def _plot_term(views: list[tuple[str, Source, Prediction, np.ndarray]], term: str) -> Figure:
    cases = [(view, column) for view in views for column in range(view[1].x.shape[1])][
        :_MOST_PANELS
    ]
    figure, axes = panels(len(cases), 2, (8.0, 3.0) if len(cases) == 1 else (5.1, 2.6))
    for axis, ((name, source, prediction, _), column) in zip(axes, cases, strict=True):
        axis.axhline(0, color=GREY, linewidth=0.8)
        draw_band(axis, prediction.x[:, column], getattr(prediction, term), BLUE, term)
        axis.set(
            xlabel=literal(source.input_names[column]),
            ylabel=term,
            title=literal(name) if term == "bias" else "",
        )
    return figure

"""`emulate`: a Gaussian-process emulator from a table of runs."""

from collections.abc import Sequence

import numpy as np
import torch

from ..arrays import ArrayLike, Device, as_tensor, count, number, resolve_device, to_numpy
from ..errors import ConvergenceWarning, InputError, check_choice, listed, warn
from ..kernels.adapter import Kernel
from ..model.discrepancy import GaSP
from ..model.trend import Trend, check_trend
from ..priors.base import IndependentPrior, JointPrior
from ..priors.space import Setting
from ..progress import progress_bar
from ..randomness import Random
from .bases import BASES, PrincipalComponents
from .emulator import Emulator, Recipe
from .fitting import METHODS, fit_parameters
from .kriging import Columns
from .runs import Runs

__all__ = ["emulate"]


def emulate(
    inputs: ArrayLike,
    outputs: ArrayLike,
    *,
    nugget: bool | float = False,
    trend: Trend = "constant",
    kernel: str | Sequence[str] | Kernel = "matern_5_2",
    alpha: float | Sequence[float] = 1.9,
    prior: str | JointPrior | IndependentPrior = "jointly_robust",
    inverse_range: Setting | Sequence[Setting] = None,
    method: str = "mode",
    basis: str | PrincipalComponents | None = None,
    starts: int | None = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = True,
) -> Emulator:
    """Fit a GaSP to one output, or a PP-GaSP to many, which share its ranges and nugget.

    Args:
        inputs: The design (D, p).
        outputs: (D,) or (D, k). Runs with a NaN have failed, and are dropped with a warning.
        nugget: False for a smooth simulator, True to estimate η, or a value to hold it at.
        trend: None, "constant", "linear" or a function of the inputs.
        kernel: With `alpha`, `prior` and `inverse_range`, as for `GaSP`.
        method: "mode" of the marginal posterior, "mle", "marginal_mle", or "mcmc" to average over
            the ranges and nugget.
        basis: "pca", "wavelet", or a `PrincipalComponents` or `Wavelets`, to emulate each of a few
            scores of functional output with ranges of its own.
        starts: The optimiser's starts: 2 by default, or 4 with an estimated nugget.
        seed: One seed gives one result.
        device: "cpu", "cuda" or "auto".
        progress: Whether long work shows a progress bar.
    """
    check_choice("method", method, METHODS)
    device = resolve_device(device)
    nugget = (
        bool(nugget)
        if nugget is None or isinstance(nugget, bool | np.bool_)
        else number(nugget, "nugget", 0, or_equal=True)
    )
    starts = count((4 if nugget is True else 2) if starts is None else starts, "starts")
    process = GaSP(kernel=kernel, alpha=alpha, prior=prior, inverse_range=inverse_range)
    runs = Runs(inputs, outputs)
    recipe = Recipe(runs, process, nugget, check_trend(trend), _reduce(runs, basis))
    design, columns = recipe.design(device), recipe.columns(device)
    notes = runs.notes + _about_runs(runs, bool(nugget), to_numpy(design.unexplained(columns)))
    parts = [columns]
    if recipe.reduction:
        parts = [
            Columns(score, score.new_zeros(1))
            for score in as_tensor(recipe.reduction["scores"], device).split(1, 1)
        ]

    random = Random(seed, device)
    with progress_bar("fitting the emulator", progress, unit="evaluations") as bar, torch.no_grad():
        fits = [fit_parameters(design, part, method, starts, random, bar) for part in parts]
    parameters = {
        p.name: np.stack(np.broadcast_arrays(*(to_numpy(values[p.name]) for values, _ in fits)))
        for p in design.parameters
    }
    problems = list(dict.fromkeys(problem for _, found in fits for problem in found))
    info = {
        "method": method,
        "seed": int(seed),
        "converged": not problems,
        "warnings": notes + problems,
    }
    emulator = Emulator(recipe, parameters, info, device)
    if not all(
        k.factor.logdet.isfinite().all() for k in emulator._surface(device).draw(0).krigings
    ):
        raise InputError(
            f"The correlation matrix is singular at inverse_range={inverse_range!r}. Use "
            "nugget=True, or larger inverse ranges."
        )
    for note in notes:
        warn(note)
    for problem in problems:
        warn(problem, ConvergenceWarning)
    return emulator


def _reduce(runs: Runs, basis: str | PrincipalComponents | None) -> dict[str, np.ndarray]:
    if basis is None:
        return {}
    if not isinstance(basis, PrincipalComponents):
        check_choice("basis", basis, BASES)
        basis = BASES[basis]()
    if runs.y.shape[1] < 2:
        raise InputError(
            "basis needs outputs of shape (runs, k) with k > 1. Leave it out for one output."
        )
    runs.forget_scatter()
    centre = runs.y.mean(0)
    scores, loadings, freedom = basis.reduce(runs.y - centre)
    return {
        "centre": centre,
        "scores": scores,
        "loadings": loadings,
        "freedom": np.array([freedom]),
    }


def _about_runs(runs: Runs, nugget: bool, unexplained: np.ndarray) -> list[str]:
    notes = []
    repeats = int(runs.counts.sum()) - len(runs.x)
    if repeats and not runs.scatter.any():
        notes.append(f"{repeats} run(s) repeat the inputs of others, and were merged with them.")
    elif repeats and not nugget:
        notes.append(
            f"{repeats} run(s) repeat the inputs of others with other outputs, and were "
            "averaged. If the simulator is noisy, use nugget=True."
        )
    if len(exact := np.flatnonzero(~unexplained & ~runs.masked)):
        names = exact + 1 if runs.output_names is None else np.array(runs.output_names)[exact]
        notes.append(
            f"{len(exact)} output(s) are constant or follow the trend exactly ({listed(names)}), "
            "and are predicted with no uncertainty."
        )
    return notes

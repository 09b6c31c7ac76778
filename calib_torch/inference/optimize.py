"""`optimize`: point estimates of a calibration model."""

import math
import time

from ..arrays import Device, count
from ..errors import CalibrationWarning, ConvergenceWarning, check_choice, warn
from ..io.atomic import PathLike
from ..model.calibration import Calibration
from ..model.checks import check_not_exact
from ..randomness import Random
from ..results.fits import Estimate
from ..results.record import ModelRecord
from .effort import effort_for
from .findings import about_rejections
from .modes import choose_starts, find_modes, maximise, polish
from .setup import blocks_of, on_device, open_target, recover

__all__ = ["optimize"]


def optimize(
    model: Calibration,
    method: str = "mle",
    *,
    starts: int | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: Device | None = None,
    progress: bool = True,
) -> Estimate:
    """The best of several runs of L-BFGS, from the best of many draws from the prior.

    Args:
        model: What to fit.
        method: "mle" maximises the likelihood. "map" maximises the posterior of θ and the logs of
            the kernel parameters, with the trend and noise variance integrated out as in `sample`.
        starts: The number of runs: by default 8, or 4 for an expensive model. With a shared
            discrepancy, 4 or more also bring a search around the best mode, of 12 short runs.
        seed: One seed gives one result.
        checkpoint: A file that keeps the work as it is done. The same call resumes from it.
        device: Overrides the model's device.
        progress: Whether long work shows a progress bar.
    """
    started = time.perf_counter()
    model = on_device(model, device)
    check_choice("method", method, ["mle", "map"])
    likelihood, dimension = model._likelihood, model._space.dimension
    effort = effort_for(likelihood.operations, dimension)
    starts = min(8, effort.chains) if starts is None else count(starts, "starts")
    random = Random(seed, model.device)
    settings = {"method": method, "seed": int(seed), "starts": starts}
    with open_target(model, method, effort, settings, checkpoint, progress) as target:
        if likelihood.shared is None:
            points = choose_starts(
                target,
                random.stratified_normal(effort.search // 2, dimension),
                starts,
                math.sqrt(dimension) / 2,
            )
            optima = [maximise(target, point) for point in points]
        else:
            blocks, searched = blocks_of(model)
            scattered, fresh = (blocks[:searched], starts // 2) if starts >= 4 else ([], starts)
            modes = find_modes(target, scattered, random, fresh)
            optima = [maximise(target, target.position(mode.state), mode.root) for mode in modes]
        if not optima:
            raise target.nowhere_finite()
        best, at_rest = max(optima, key=lambda pair: float(pair[0][0]))
        if not best[0].isfinite():
            raise target.nowhere_finite()
        if dimension <= 10 and not all(
            variable.simulator.differentiable for variable in likelihood.variables
        ):
            best = polish(target, best)
        found = model._values(target.position(best)[None])
        for submodel in likelihood.submodels:
            # L-BFGS stops short of a singularity, so this is less strict than the model's own
            # check.
            check_not_exact(submodel, found, submodel.simulate(found), share=1e-7)
        values = {
            name: float(value) for name, value in recover(model, target, method, best[None]).items()
        }

    problems = (
        []
        if at_rest
        else [
            "The optimiser was still improving when it stopped. Try method='map', or more starts."
        ]
    )
    notes = [
        *about_rejections(target),
        *likelihood.cautions(found),
    ]
    for name, (low, high) in model._theta_bounds().items():
        if math.isfinite(high - low) and min(values[name] - low, high - values[name]) < 1e-5 * (
            high - low
        ):
            notes.append(
                f"The estimate of {name} is at a bound of ({low:g}, {high:g}). Widen the range, "
                "unless it is physical."
            )
    info = {
        "method": method,
        "seed": int(seed),
        "converged": at_rest,
        "objective": float(best[0]),
        "evaluations": target.evaluations,
        "rejections": target.rejections,
        "seconds": time.perf_counter() - started,
        "warnings": problems + notes,
    }
    for message in problems + notes:
        warn(message, ConvergenceWarning if message in problems else CalibrationWarning)
    return Estimate(ModelRecord(likelihood), values, info)

"""`optimize`: point estimates of a calibration model."""

import math
import time

from ..arrays import Device, count
from ..errors import CalibrationWarning, ConvergenceWarning, check_choice, warn
from ..io.atomic import PathLike
from ..model.calibration import Calibration
from ..randomness import Random
from ..results.fits import Estimate
from ..results.record import ModelRecord
from .effort import effort_for
from .findings import about_rejections
from .modes import choose_starts, find_modes, inside_near, maximise, polish
from .setup import density_of, named_values, open_target

__all__ = ["optimize"]

# Nelder–Mead is too slow to be of use with more parameters.
_MOST_FOR_SIMPLEX = 10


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
    density = density_of(model, device)
    check_choice("method", method, ["mle", "map"])
    dimension = density.dimension
    effort = effort_for(density.cost.operations, dimension)
    starts = min(8, effort.chains) if starts is None else count(starts, "starts")
    random = Random(seed, density.device)
    settings = {"method": method, "seed": int(seed), "starts": starts}
    with open_target(density, method, effort, settings, checkpoint, progress) as target:
        if not density.has_shared_discrepancy:
            points = choose_starts(
                target,
                random.stratified_normal(effort.search // 2, dimension),
                starts,
                math.sqrt(dimension) / 2,
            )
            optima = [maximise(target, point) for point in points]
        else:
            scattered, fresh = (
                (density.multimodal_blocks, starts // 2) if starts >= 4 else ([], starts)
            )
            modes = find_modes(target, scattered, random, fresh)
            optima = [maximise(target, target.position(mode.state), mode.root) for mode in modes]
        if not optima:
            raise target.nowhere_finite()
        best, at_rest = max(optima, key=lambda pair: float(pair[0][0]))
        if not best[0].isfinite():
            raise target.nowhere_finite()
        if dimension <= _MOST_FOR_SIMPLEX and not density.smooth:
            best = polish(target, best)
        density.check_optimum(target.position(best)[None])
        values = {
            name: float(value)
            for name, value in named_values(density, target, method, best[None]).items()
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
        *density.cautions(density.values(target.position(best)[None])),
    ]
    for name, (low, high) in density.theta_bounds.items():
        if math.isfinite(high - low) and min(values[name] - low, high - values[name]) < 1e-5 * (
            high - low
        ):
            notes.append(
                f"The estimate of {name} is at a bound of ({low:g}, {high:g}). Widen the range, "
                "unless it is physical."
            )
    if inside_near(target, target.position(best), 1e-3)[1]:
        notes.append(
            "The estimate is on the edge of the constraint, where the optimiser is less precise. "
            "The data prefer a θ that it forbids."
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
    return Estimate(ModelRecord(density.likelihood), values, info)

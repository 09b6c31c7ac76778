"""How much work inference may do. It follows the model's size and never the clock, so that one
seed gives one result."""

from dataclasses import dataclass, replace

__all__ = ["CHEAP", "TINY", "Effort", "effort_for", "plan"]

# Operations for each point. Below the first, the diagnostics cost more than the model does. The
# others are about 150 and 500 scattered inputs.
TINY, CHEAP, _EXPENSIVE = 1e5, 1e7, 2e8
# Beyond this many sampled parameters, a fitted mixture can miss the neck of a funnel. It is still
# far the quickest on most cheap models, so up to the second number it gets a limited trial.
_MOST_FOR_POPULATION, _MOST_FOR_TRIAL = 8, 14
_TRIAL_EVALUATIONS = 500_000
_STARTS_PER_THETA = 24
# A draw of a gradient method costs far more than one of the population, so it is asked for fewer.
_GRADIENT_ESS, _GRADIENT_EVALUATIONS = 400, 200_000
# A default budget always allows so many evaluations for each effective draw, and each particle.
_LEAST_PER_DRAW, _LEAST_PER_PARTICLE = 50, 100


@dataclass(frozen=True, kw_only=True)
class Effort:
    """The sizes of a run."""

    search: int  # draws from the prior with which the warm-up starts
    starts: int  # of the first round of the search for optima
    population: int  # particles in the warm-up
    chains: int
    batch: int  # the most points in one call of the model, and so between checkpoints
    target_ess: int
    max_evaluations: int
    iterations: int = 150  # the most that one start takes
    training: int = 24  # rounds in which HMC learns the gradient
    thinning: float = 0.25  # accepted proposals between kept draws


def effort_for(operations: float, dimension: int, theta: int = 0) -> Effort:
    """For a model that costs about so many floating-point `operations` at each point.

    `theta` of its `dimension` coordinates are θ's.
    """
    # A proposal's covariance needs more particles in more dimensions.
    multiple = max(1, round(dimension / 4))
    if operations < CHEAP:
        effort = Effort(
            search=4096,
            starts=min(192, _STARTS_PER_THETA * theta),
            population=768 * multiple,
            chains=16,
            batch=4096,
            target_ess=2000,
            max_evaluations=2_000_000,
        )
        return replace(effort, thinning=0.9) if operations < TINY else effort
    if operations < _EXPENSIVE:
        return Effort(
            search=2048,
            starts=min(48, _STARTS_PER_THETA * theta),
            iterations=60,
            population=384 * multiple,
            chains=8,
            batch=512,
            target_ess=1000,
            max_evaluations=300_000,
        )
    return Effort(
        search=768,
        starts=12,
        iterations=30,
        population=192 * multiple,
        chains=4,
        batch=32,
        target_ess=400,
        max_evaluations=50_000,
        training=10,
    )


def plan(
    method: str, operations: float, dimension: int, theta: int, batch: int, given: dict[str, int]
) -> list[tuple[str, Effort]]:
    """The methods to try in turn until one converges, with the user's `given` efforts in force.

    `batch` is how many points the model's linear algebra takes at once.
    """
    has_budget = "max_evaluations" in given
    if method != "auto":
        methods = [method]
    elif dimension <= _MOST_FOR_POPULATION:
        methods = ["population"]
    elif dimension <= _MOST_FOR_TRIAL and operations < CHEAP and not has_budget:
        methods = ["population", "hmc"]
    else:
        methods = ["hmc"]
    attempts = []
    for name in methods:
        effort = effort_for(operations, dimension, theta)
        if name in ("hmc", "nuts"):
            effort = replace(
                effort,
                chains=8 if name == "hmc" and batch >= 8 else 4,
                target_ess=_GRADIENT_ESS,
                max_evaluations=min(effort.max_evaluations, _GRADIENT_EVALUATIONS),
            )
        elif len(methods) > 1:
            effort = replace(effort, max_evaluations=_TRIAL_EVALUATIONS)
        effort = replace(effort, **given)
        if "population" in given:
            effort = replace(effort, search=4 * effort.population)
        if not has_budget:
            budget = max(
                effort.max_evaluations,
                _LEAST_PER_DRAW * effort.target_ess,
                _LEAST_PER_PARTICLE * effort.population,
            )
            effort = replace(effort, max_evaluations=budget)
        attempts.append((name, effort))
    return attempts

"""How much work inference may do. It follows the model's size and never the clock, so that one
seed gives one result."""

from dataclasses import dataclass, replace

__all__ = ["Effort", "effort_for", "plan"]

_CHEAP = 1e7
# Beyond this many sampled parameters, a fitted mixture can miss the neck of a funnel. It is still
# far the quickest on most cheap models, so up to the second number it gets a limited trial.
_MOST_FOR_POPULATION, _MOST_FOR_TRIAL = 8, 14
_TRIAL_EVALUATIONS = 250_000


@dataclass(frozen=True)
class Effort:
    search: int  # draws from the prior with which the warm-up starts
    population: int  # particles in the warm-up
    chains: int
    batch: int  # the most points in one call of the model, and so between checkpoints
    training: int  # rounds in which HMC learns the gradient
    # The accepted proposals between kept draws. Diagnostics cost more than a tiny model does.
    thinning: float
    target_ess: int
    max_evaluations: int


def effort_for(operations: float, dimension: int) -> Effort:
    """For a model that costs about so many floating-point `operations` at each point."""
    more = max(1, round(dimension / 4))
    if operations < _CHEAP:
        thinning = 0.9 if operations < 1e5 else 0.25
        return Effort(4096, 768 * more, 16, 4096, 24, thinning, 2000, 2_000_000)
    if operations < 2e8:
        return Effort(2048, 384 * more, 8, 512, 24, 0.25, 1000, 300_000)
    return Effort(768, 192 * more, 4, 32, 10, 0.25, 400, 50_000)


def plan(
    method: str, operations: float, dimension: int, batch: int, given: dict[str, int]
) -> list[tuple[str, Effort]]:
    """The methods to try in turn until one converges, with the user's `given` efforts in force.

    `batch` is how many points the model's linear algebra takes at once.
    """
    methods = [method]
    if method == "auto":
        trial = (
            dimension <= _MOST_FOR_TRIAL and operations < _CHEAP and "max_evaluations" not in given
        )
        methods = (
            ["population"]
            if dimension <= _MOST_FOR_POPULATION
            else ["population"] * trial + ["hmc"]
        )
    attempts = []
    for name in methods:
        effort = effort_for(operations, dimension)
        if name != "population":
            chains, budget = (
                8 if name == "hmc" and batch >= 8 else 4,
                min(effort.max_evaluations, 200_000),
            )
            effort = replace(effort, chains=chains, target_ess=400, max_evaluations=budget)
        elif len(methods) > 1:
            effort = replace(effort, max_evaluations=_TRIAL_EVALUATIONS)
        effort = replace(effort, **given)
        if "population" in given:
            effort = replace(effort, search=4 * effort.population)
        if "max_evaluations" not in given:
            least = max(50 * effort.target_ess, 100 * effort.population)
            effort = replace(effort, max_evaluations=max(effort.max_evaluations, least))
        attempts.append((name, effort))
    return attempts

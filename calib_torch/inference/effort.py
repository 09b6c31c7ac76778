"""How much work inference may do. It follows the model's size and never the clock, so that one
seed gives one result."""

from dataclasses import dataclass

__all__ = ["Effort", "effort_for"]


@dataclass(frozen=True)
class Effort:
    search: int  # draws from the prior with which the warm-up starts
    population: int  # particles in the warm-up
    chains: int
    batch: int  # the most points in one call of the model, and so between checkpoints
    training: int  # rounds in which HMC learns the gradient
    thinning: (
        float  # the accepted proposals between kept draws: diagnostics cost more than a cheap model
    )
    target_ess: int
    max_evaluations: int


def effort_for(operations: float, dimension: int) -> Effort:
    """For a model that costs about so many floating-point `operations` at each point."""
    more = max(1, round(dimension / 4))
    if operations < 1e7:
        return Effort(4096, 768 * more, 16, 4096, 24, 0.9, 2000, 2_000_000)
    if operations < 2e8:
        return Effort(2048, 384 * more, 8, 512, 24, 0.25, 1000, 300_000)
    return Effort(768, 192 * more, 4, 32, 10, 0.25, 400, 50_000)

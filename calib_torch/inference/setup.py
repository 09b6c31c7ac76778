"""What sampling and optimisation of a calibration model have in common."""

import hashlib
import json
from functools import partial
from typing import Any

from torch import Tensor

from ..arrays import CHUNK, Device, to_numpy
from ..errors import InputError
from ..io.journal import Journal
from ..model.calibration import Calibration
from ..priors.space import Values
from ..randomness import Random
from ..results.record import describe
from .effort import Effort
from .target import Target

__all__ = ["complete", "fingerprint", "on_device", "search_blocks", "target_of"]


def on_device(model: Any, device: Device | None) -> Calibration:
    """The user's model, moved if they name a device."""
    if not isinstance(model, Calibration):
        raise InputError(f"model={model!r} must be a ct.Calibration(source, theta=…).")
    return model if device is None else model.to(device)


def target_of(
    model: Calibration, objective: str, effort: Effort, bar: Any, journal: Journal | None = None
) -> Target:
    likelihood = model._likelihood
    # Simulators gain from large batches, but a batch's outputs are all held at once.
    batch = max(
        1, min(effort.batch, 16 * CHUNK // sum(len(group.mean) for group in likelihood.groups))
    )
    function = partial(model._evaluate, objective=objective)
    return Target(
        function,
        model._space.limits,
        likelihood.statistics_size,
        batch,
        min(batch, likelihood.batch),
        bar,
        journal,
    )


def complete(model: Calibration, target: Target, how: Random | str, states: Tensor) -> Values:
    """All reported values at `states`. See `Group.complete` for `how`."""
    return model._likelihood.complete(
        model._values(target.position(states)), target.extras(states), how
    )


def search_blocks(model: Calibration) -> list[list[int]]:
    """The coordinates in which modes tend to differ: θ, and the shared discrepancy."""
    shared = model._likelihood.shared
    blocks = [model._columns(shared.parameters if shared else []), model._theta_columns]
    return [block for block in blocks if block]


def fingerprint(model: Calibration, settings: dict[str, Any]) -> dict[str, str]:
    """Digests of everything that a run's draws depend on.

    Code cannot be hashed, so the simulator, trend, kernel and priors count through the log density
    at a few points. It is rounded, as its last digits differ between machines.
    """
    description, arrays = describe(model._likelihood)
    data = b"".join(array.tobytes() for group in arrays.values() for array in group.values())
    z = Random(0, model.device).normal(4, model._space.dimension) / 2
    densities = [f"{value:.5e}" for value in to_numpy(model._evaluate(z).log_density)]
    parts = {
        "data": data,
        "settings": json.dumps([description, repr(model.theta), settings], sort_keys=True).encode(),
        "model code or values": " ".join(densities).encode(),
    }
    return {name: hashlib.sha256(part).hexdigest()[:16] for name, part in parts.items()}

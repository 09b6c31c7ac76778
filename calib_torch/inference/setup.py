"""What sampling and optimisation of a calibration model have in common."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..arrays import CHUNK, Device, to_numpy
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.journal import Journal
from ..model.calibration import Calibration
from ..model.description import describe
from ..priors.space import Values
from ..progress import progress_bar
from ..randomness import Random
from .effort import Effort
from .target import Target

__all__ = ["blocks_of", "on_device", "open_target", "recover"]


def on_device(model: Any, device: Device | None) -> Calibration:
    """The user's model, moved if they name a device."""
    if not isinstance(model, Calibration):
        raise InputError(f"model={model!r} must be a ct.Calibration(source, theta=…).")
    return model if device is None else model.to(device)


@contextmanager
def open_target(
    model: Calibration,
    objective: str,
    effort: Effort,
    settings: dict[str, Any],
    checkpoint: PathLike | None,
    progress: bool,
) -> Iterator[Target]:
    """The model's `objective`, with its progress bar and the checkpoint of a run with
    `settings`.
    """
    likelihood = model._likelihood
    # Simulators gain from large batches, but a batch's outputs are all held at once.
    batch = max(
        1,
        min(
            effort.batch, 16 * CHUNK // sum(len(submodel.mean) for submodel in likelihood.submodels)
        ),
    )
    with ExitStack() as stack, torch.no_grad():
        journal = None
        if checkpoint is not None:
            settings = settings | asdict(effort) | {"device": model.device.type}
            journal = stack.enter_context(Journal(checkpoint, _fingerprint(model, settings)))
        bar = stack.enter_context(progress_bar("calib_torch", progress, unit="evaluations"))
        function, limits = partial(model._evaluate, objective=objective), model._space.limits
        yield Target(
            function,
            limits,
            likelihood.statistics_size,
            batch,
            min(batch, likelihood.batch),
            bar,
            journal,
        )


def recover(model: Calibration, target: Target, how: Random | str, states: Tensor) -> Values:
    """All reported values at `states`. See `Submodel.recover` for `how`."""
    return model._likelihood.recover(
        model._values(target.position(states)), target.extras(states), how
    )


def blocks_of(model: Calibration) -> tuple[list[list[int]], int]:
    """The coordinates of the shared discrepancy, of θ, and of each source.

    The number says how many of these, from the first, are ones in which modes tend to differ.
    """
    likelihood = model._likelihood
    shared = model._columns(likelihood.shared.parameters if likelihood.shared else [])
    blocks = [
        shared,
        model._theta_columns,
        *(model._columns(m.parameters) for m in likelihood.variables),
    ]
    return [block for block in blocks if block], 1 + bool(shared)


def _fingerprint(model: Calibration, settings: dict[str, Any]) -> dict[str, str]:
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

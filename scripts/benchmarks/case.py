"""What a benchmark is."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Case(NamedTuple):
    """`run(variant, seed)` gives one measurement's figures."""

    run: Callable[[str, int], dict[str, Any]]
    variants: Sequence[str]
    seeds: int = 3
    needs_data: bool = False


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started

"""The errors and warnings that the package raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable

__all__ = [
    "CalibrationWarning",
    "ConvergenceWarning",
    "InputError",
    "SimulatorError",
    "check_choice",
    "unknown",
    "warn",
]


class InputError(ValueError):
    """Bad input. The message names the argument, its value and the remedy."""


class SimulatorError(InputError):
    """The user's simulator raised an error. The message gives the θ that caused it."""


class CalibrationWarning(UserWarning):
    """Something that the user should know before trusting a result."""


class ConvergenceWarning(CalibrationWarning):
    """A sampler or optimiser stopped before it had converged."""


def warn(message: str, category: type[Warning] = CalibrationWarning) -> None:
    """Warn at the first line of the call stack that is outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown(what: str, value: object, choices: Iterable[object], listed: bool = True) -> InputError:
    """The error for a name that is not among `choices`, suggesting the nearest."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(value).casefold(), names, n=1)
    hint = f" Did you mean {names[near[0]]!r}?" if near else ""
    shown = ", ".join(list(names.values())[:40]) + ", …" * (len(names) > 40)
    return InputError(f"Unknown {what} {value!r}.{hint}" + f" Choose from: {shown}." * listed)


def check_choice(what: str, value: object, choices: Iterable[object], listed: bool = True) -> None:
    """Refuse a `value` that is not among `choices`."""
    choices = list(choices)
    if value not in choices:
        raise unknown(what, value, choices, listed)

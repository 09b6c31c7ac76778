"""An external program as a simulator."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from torch import Tensor

from ..arrays import number
from ..errors import InputError, check_choice
from .blackbox import OneAtATime

__all__ = ["Program"]

_FILES = {"{x_file}": "x.txt", "{theta_file}": "theta.txt", "{output_file}": "output.txt"}


class Program(OneAtATime):
    """Runs `command` with no shell, in a fresh scratch folder for each θ.

    The folder holds x.txt (a row for each point) and theta.txt (a value on each line). The program
    prints one number for each row of x, or writes them to {output_file} if the command names it.
    For several variables, it gives each row's numbers in turn.

    Args:
        command: The program and its arguments. In these, {x_file}, {theta_file} and {output_file}
            become paths, {0}, {1}, … become entries of θ, and an argument {theta} becomes them all.
            An argument that names an existing file is made absolute.
        timeout: Seconds after which a run is killed, with all its children.
        workers: How many runs go at once.
        on_failure: For a time-out or a non-zero exit: "raise" an error, or "reject" that θ.
    """

    _prefer = "threads"

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        timeout: float = 600.0,
        workers: int = 1,
        on_failure: str = "raise",
    ) -> None:
        if isinstance(command, str | os.PathLike) or not len(command):
            raise InputError(
                f"command={command!r} must be a list such as ['./model', '{{theta}}']. No shell "
                "is used."
            )
        check_choice("on_failure", on_failure, ["raise", "reject"])
        super().__init__(workers)
        program, *arguments = map(str, command)
        if (found := shutil.which(program)) is None:
            raise InputError(
                f"The program {program!r} was not found, or is not executable. Give its path."
            )
        own = _FILES.values()
        self.command = [
            os.path.abspath(found),
            *(os.path.abspath(a) if os.path.isfile(a) and a not in own else a for a in arguments),
        ]
        self._running: set[subprocess.Popen[bytes]] = set()
        self._stopping = False
        self.timeout, self._on_failure = number(timeout, "timeout", 0), on_failure

    def each(self, jobs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Iterator[tuple[int, Tensor]]:
        self._stopping = False
        try:
            yield from super().each(jobs)
        finally:
            # Only this thread hears of an interrupt, and the programs have sessions of their own.
            self._stopping = True
            for process in list(self._running):
                _kill(process)

    def run(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryDirectory(prefix="calib_torch_") as scratch:
            folder = Path(scratch)
            np.savetxt(folder / "x.txt", x, fmt="%.17g")
            np.savetxt(folder / "theta.txt", theta, fmt="%.17g")
            if problem := self._execute(self._arguments(folder, theta), folder):
                if self._on_failure == "reject":
                    return np.array(np.nan)
                errors = (folder / "stderr.txt").read_text(errors="replace").strip()[-500:]
                raise RuntimeError(
                    f"{problem} (on_failure='reject' would skip such θ). {errors}".strip()
                )
            named = any("{output_file}" in argument for argument in self.command)
            text = (folder / ("output.txt" if named else "stdout.txt")).read_text(
                "utf-8-sig", "replace"
            )
        words = re.split(r"[\s,;]+", text.strip())
        values = np.array([float(re.sub(r"(?<=[\d.])[dD]", "e", word)) for word in words if word])
        if self._variables and len(values) == len(x) * len(self._variables):
            return values.reshape(len(x), -1)
        return values

    def _arguments(self, folder: Path, theta: np.ndarray) -> list[str]:
        entries = [repr(float(value)) for value in theta]
        fields = {key: str(folder / name) for key, name in _FILES.items()}
        fields |= {f"{{{index}}}": entry for index, entry in enumerate(entries)}
        arguments = []
        for argument in self.command:
            filled = re.sub(r"\{\w+\}", lambda match: fields.get(match[0], match[0]), argument)
            arguments += entries if argument == "{theta}" else [filled]
        return arguments

    def _execute(self, arguments: list[str], folder: Path) -> str | None:
        """Run to the end, and say what went wrong if anything did."""
        with open(folder / "stdout.txt", "wb") as out, open(folder / "stderr.txt", "wb") as errors:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                start_new_session=True,
            )
        self._running.add(process)
        try:
            status = process.wait(0 if self._stopping else self.timeout)
        except subprocess.TimeoutExpired:
            return f"the program ran past its timeout of {self.timeout:g} s"
        finally:
            _kill(process)
            self._running.discard(process)
        return f"the program exited with status {status}" if status else None


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with suppress(AttributeError, ProcessLookupError):  # Windows has no process groups
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()

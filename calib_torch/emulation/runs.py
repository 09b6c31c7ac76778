"""A table of simulator runs, cleaned for emulation."""

import numpy as np

from ..arrays import (
    ArrayLike,
    as_array,
    as_inputs,
    check_finite,
    column_names,
    distinct_rows,
    numbered,
)
from ..errors import InputError, listed
from ..labels import aligned, index_of

__all__ = ["Runs"]


class Runs:
    """`inputs` (D, p) and `outputs` (D, k) as given, and what is left of them to fit.

    `x` (n, p) are the distinct inputs of the runs that succeeded, `y` (n, k) their mean outputs,
    `counts` (n,) their repeats and `scatter` (k,) the sum of squares among those. An output that is
    NaN in every run is `masked` and held at 0. `notes` say what was found.
    """

    def __init__(self, inputs: ArrayLike, outputs: ArrayLike) -> None:
        self.inputs = as_inputs(inputs, "inputs", allow_missing=True)
        table = as_array(aligned(outputs, index_of(inputs), "outputs"), "outputs")
        if table.ndim not in (1, 2) or len(table) != len(self.inputs) or not table.size:
            raise InputError(
                f"outputs has shape {table.shape} and inputs has {len(self.inputs)} rows. "
                "Give (runs,) or (runs, outputs), with a row for each run."
            )
        self.scalar = table.ndim == 1
        self.outputs = table = table.reshape(len(table), -1)
        check_finite(self.inputs, "inputs", allow_missing=True)
        self.input_names = column_names(inputs) or numbered("x", self.inputs.shape[1])
        self.output_names = column_names(outputs)
        self.notes: list[str] = []

        missing = ~np.isfinite(table)
        self.masked = missing.all(0)
        failed = (missing & ~self.masked).any(1) | np.isnan(self.inputs).any(1)
        if self.masked.all() or failed.all():
            raise InputError(
                "Every run has a missing or infinite value. Drop the outputs that fail, or mend "
                "the runs."
            )
        if self.masked.any():
            table = np.where(self.masked, 0.0, table)
            self.notes.append(
                f"{self.masked.sum()} output(s) are missing in every run, and are predicted as NaN."
            )
        if failed.any():
            table = table[~failed]
            self.notes.append(
                f"Dropped {failed.sum()} of {len(failed)} runs that failed (rows "
                f"{listed(np.flatnonzero(failed) + 1)}, counting from 1). The emulator does not "
                "know where the simulator fails."
            )
        self.x, self._places = distinct_rows(self.inputs[~failed])
        self.counts = np.bincount(self._places)
        self.y, self.scatter = self._average(table)
        self.constant_inputs = np.ptp(self.x, axis=0) == 0
        if self.constant_inputs.any():
            names = np.array(self.input_names)[self.constant_inputs]
            self.notes.append(
                f"The input(s) {listed(names)} are constant, so the emulator ignores them."
            )

    @property
    def labelled(self) -> bool:
        """Whether the inputs' names are the user's."""
        return self.input_names != numbered("x", len(self.input_names))

    def forget_scatter(self) -> None:
        """Keep only the means of repeated runs, which are all that a basis gives scores for."""
        if self.scatter.any():
            self.notes.append("Repeated runs differ, and the basis emulator fits only their mean.")
            self.scatter = np.zeros_like(self.scatter)

    def _average(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self.x) == len(table):
            return table, np.zeros(table.shape[1])
        first = table[np.unique(self._places, return_index=True)[1]]
        offsets, shift = table - first[self._places], np.zeros_like(first)
        np.add.at(shift, self._places, offsets / self.counts[self._places, None])
        return first + shift, np.square(offsets - shift[self._places]).sum(0)

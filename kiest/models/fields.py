"""The field that a model's terms give after each row of some data."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array


class Fields:
    """Computes fields for any stretch of rows. ``mean`` stands in for steps before a trial."""

    def __init__(self, terms: Terms, mean: Array, trials: Trials, dtype: Any = np.float64) -> None:
        self.terms, self.mean, self.trials, self.dtype = terms, mean, trials, dtype
        self.outgoing = np.ascontiguousarray(terms.couplings.mT, dtype)
        self.intercepts = np.atleast_2d(terms.intercept)
        if terms.varies_in_time:
            if (trials.lengths != len(terms.intercept) + 1).any():
                raise ValueError(
                    f"The field was fitted to trials of {len(terms.intercept) + 1} steps, but "
                    f"these have lengths {np.unique(trials.lengths).tolist()}. "
                    "Hold out whole trials."
                )
            # The last step has no transition of its own, and gets the mean.
            self.intercepts = np.vstack([terms.intercept, terms.intercept.mean(axis=0)])

    @cached_property
    def _steps(self) -> Array:
        return self.trials.positions()

    def chunks(self) -> Iterator[slice]:
        return row_chunks(
            self.trials.n_rows, self.trials.n_spins * max(1, len(self.terms.quadratic) // 4)
        )

    def outside(self, rows: slice) -> Array:
        """Return the part that does not depend on the spins, in one row if it is constant."""
        inputs = self.trials.covariate_values
        intercepts = (
            self.intercepts[self._steps[rows]] if self.terms.varies_in_time else self.intercepts
        )
        return intercepts + self.terms.drive(None if inputs is None else inputs[rows])

    def at(self, rows: slice, read: Callable[[slice], Array] | None = None) -> Array:
        """Return the fields after some rows. ``read`` gives rows of ±1, by default the data's."""
        terms, first = self.terms, max(rows.start - len(self.outgoing) + 1, 0)
        window = slice(first, rows.stop)
        signs = (
            self.trials.states[window].signs(self.dtype)
            if read is None
            else read(window).astype(self.dtype)
        )
        states, indices = signs[rows.start - first :], np.arange(rows.start, rows.stop) - first
        fields = states @ self.outgoing[0]
        fields += self.outside(rows).astype(self.dtype)
        for lag in range(1, len(self.outgoing)):
            past = signs[np.maximum(indices - lag, 0)]
            past[self._steps[rows] < lag] = self.mean
            fields += past @ self.outgoing[lag]
        if terms.by_count.size:
            fields += terms.by_count.T[np.count_nonzero(states > 0, axis=1)]
        if terms.quadratic.size:
            n = states.shape[1]
            halves = (states @ terms.quadratic.reshape(-1, n).T).reshape(len(states), -1, n)
            fields += (halves @ states[:, :, None])[:, :, 0]
        return fields


def empty_fields(trials: Trials) -> Array:
    """Make room for a number for every entry, if there is room."""
    shape = trials.n_rows, trials.n_spins
    require_memory(
        8 * shape[0] * shape[1], f"An array of shape {shape}", "Pass fewer rows at once."
    )
    return np.empty(shape)

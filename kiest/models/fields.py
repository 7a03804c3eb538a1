"""The field that a model's terms give after each row of some data."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from kiest.data.trials import Trials
from kiest.models.subjects import SubjectFields
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array


class Fields:
    """Computes the field H(t) that ``Terms`` describes, for any range of rows.

    Attributes
    ----------
    mean
        The mean spins, which stand in for the steps before a trial.
    outgoing : (n_lags, n_spins, n_targets)
        The couplings, transposed: ``[lag, j, i]`` is that of spin j on spin i.
    intercepts
        One row, or one for each step of a trial if the field varies in time.
    subjects
        What the subjects add. The fields here hold only the offsets of those that were fitted.
    """

    def __init__(
        self, terms: Terms, mean: Array, trials: Trials, dtype: DTypeLike = np.float64
    ) -> None:
        self.terms = terms
        self.mean = mean
        self.trials = trials
        self.dtype = dtype
        self.outgoing = np.ascontiguousarray(terms.couplings.mT, dtype)
        self.intercepts = np.atleast_2d(terms.intercept)
        self.subjects = SubjectFields(terms.by_subject, terms.subject_keys, trials)
        if terms.varies_in_time:
            _check_trial_lengths(trials, len(terms.intercept) + 1)
            # The last step has no transition of its own, and gets the mean.
            self.intercepts = np.vstack([terms.intercept, terms.intercept.mean(axis=0)])

    @cached_property
    def _step_numbers(self) -> Array:
        return self.trials.rows.positions()

    def chunks(self) -> Iterator[slice]:
        """Yield ranges of rows that are small enough to compute at once."""
        # The quadratic term needs a matrix for each row, so its chunks have fewer rows.
        row_size = self.trials.n_spins * max(1, len(self.terms.quadratic) // 4)
        return row_chunks(self.trials.n_rows, row_size)

    def external(self, rows: slice) -> Array:
        """Return the part that does not depend on the spins, in one row if it is constant."""
        intercepts = self.intercepts
        if self.terms.varies_in_time:
            intercepts = intercepts[self._step_numbers[rows]]
        external: Array = intercepts + self.terms.drive(covariates_at(self.trials, rows))
        return external + self.subjects.known(rows)

    def at(self, rows: slice, signs: Array | None = None) -> Array:
        """Return the fields after some rows. If given, the ±1 ``signs`` replace all the states."""
        n_lags = len(self.outgoing)
        # The window also holds the earlier rows that the lags reach.
        window = slice(max(rows.start - n_lags + 1, 0), rows.stop)
        if signs is None:
            history = self.trials.states[window].signs(self.dtype)
        else:
            history = signs[window].astype(self.dtype)
        states = history[rows.start - window.start :]
        indices_in_window = np.arange(rows.start, rows.stop) - window.start

        fields: Array = states @ self.outgoing[0]
        fields += self.external(rows).astype(self.dtype)
        for lag in range(1, n_lags):
            past = history[np.maximum(indices_in_window - lag, 0)]
            past[self._step_numbers[rows] < lag] = self.mean
            fields += past @ self.outgoing[lag]
        if self.terms.by_count.size:
            n_active = np.count_nonzero(states > 0, axis=1)
            fields += self.terms.by_count.T[n_active]
        if self.terms.quadratic.size:
            fields += _quadratic_fields(self.terms.quadratic, states)
        return fields


def covariates_at(trials: Trials, rows: slice) -> Array | None:
    """Return the covariates of some rows, if the data have any."""
    values = trials.rows.covariate_values
    return None if values is None else values[rows]


def empty_fields(trials: Trials) -> Array:
    """Allocate a float64 for every entry, or refuse if they do not fit in memory."""
    shape = (trials.n_rows, trials.n_spins)
    n_bytes = 8 * trials.n_rows * trials.n_spins
    require_memory(n_bytes, f"An array of shape {shape}", "Pass fewer rows at once.")
    return np.empty(shape)


def _quadratic_fields(quadratic: Array, states: Array) -> Array:
    """Return Σ_jk Q_ijk s_j s_k for each row of ``states`` and each target i."""
    n_rows, n_spins = states.shape
    sums_over_k = (states @ quadratic.reshape(-1, n_spins).T).reshape(n_rows, -1, n_spins)
    sums_over_j: Array = sums_over_k @ states[:, :, None]
    return sums_over_j[:, :, 0]


def _check_trial_lengths(trials: Trials, n_steps: int) -> None:
    if (trials.rows.lengths != n_steps).any():
        raise ValueError(
            f"The field was fitted to trials of {n_steps} steps, but these have lengths "
            f"{np.unique(trials.rows.lengths).tolist()}. Hold out whole trials."
        )

"""The means, covariances and population activity of a recording.

Each function takes ``spins`` in any form that the estimators take. Entries above ``binarize``, if
it is given, count as active. The states in ``FlipEvents`` are weighted by how long they last.
"""

from typing import Any

import numpy as np

from kiest.data.trials import Trials
from kiest.models.design import Design
from kiest.models.moments import Moments
from kiest.runtime.types import Array
from kiest.validation.rasters import read_trials


def magnetization(spins: Any, *, binarize: float | None = None) -> Array:
    """Return m_i = ⟨s_i⟩, the mean of each spin on the ±1 scale."""
    states = _distinct_states(read_trials(spins, binarize=binarize, needs_order=False))
    time_active = states.rows.counts(states.weights)
    means: Array = 2 * time_active / states.weights.sum() - 1
    return means


def covariance(spins: Any, *, binarize: float | None = None) -> Array:
    """Return C_ij = ⟨s_i s_j⟩ - m_i m_j, the equal-time covariance on the ±1 scale."""
    states = _distinct_states(read_trials(spins, binarize=binarize, needs_order=False))
    _, covariances = states.moments()
    return covariances


def delayed_covariance(spins: Any, *, binarize: float | None = None) -> Array:
    """Return D, where ``D[i, j]`` is the covariance of s_i(t + 1) and s_j(t) within trials."""
    trials = read_trials(spins, binarize=binarize)
    trials.require_next_step()
    return Moments.of(trials).delayed()


def activity_distribution(spins: Any, *, binarize: float | None = None) -> Array:
    """Return P(K), the fraction of the time in which K spins are active, for K from 0 to n_spins.

    Examples
    --------
    >>> activity_distribution([[0, 0], [0, 1], [1, 0], [1, 1]]).tolist()
    [0.25, 0.5, 0.25]
    """
    states = _distinct_states(read_trials(spins, binarize=binarize, needs_order=False))
    n_active = states.rows.row_counts()
    n_spins = states.rows.n_columns
    time_at_each_count = np.bincount(n_active, weights=states.weights, minlength=n_spins + 1)
    distribution: Array = time_at_each_count / states.weights.sum()
    return distribution


def _distinct_states(trials: Trials) -> Design:
    """Return the distinct states, weighted by their number of rows or by their duration."""
    if trials.dwell is None:
        return Design.of_rows(trials)
    return Design.of_transitions(trials)

"""The statistics of a data set."""

from typing import Any

import numpy as np

from kiest.data.rasters.design import Design
from kiest.data.rasters.moments import Moments
from kiest.data.rasters.plausibility import warn_if_shuffled
from kiest.data.rasters.validation import read_trials
from kiest.runtime.types import Array


def _states(spins: Any, binarize: float | None) -> Design:
    """Return the distinct states, weighted by their number of rows or by their duration."""
    trials = read_trials(spins, binarize=binarize)
    return Design.of_rows(trials) if trials.dwell is None else Design.of_transitions(trials)


def magnetization(spins: Any, *, binarize: float | None = None) -> Array:
    """Return m, each spin's mean on the ±1 scale."""
    states = _states(spins, binarize)
    return 2 * states.rows.counts(states.weights) / states.weights.sum() - 1


def covariance(spins: Any, *, binarize: float | None = None) -> Array:
    """Return C, the equal-time covariance on the ±1 scale."""
    return _states(spins, binarize).moments()[1]


def delayed_covariance(spins: Any, *, binarize: float | None = None) -> Array:
    """Return D, where ``D[i, j]`` is the covariance of s_i(t + 1) and s_j(t) within trials."""
    trials = read_trials(spins, binarize=binarize)
    trials.require_next_step()
    if trials.shuffled:
        warn_if_shuffled(trials)
    return Moments.of(trials).delayed()


def activity_distribution(spins: Any, *, binarize: float | None = None) -> Array:
    """Return P(K), the share of the time in which K spins are active, for K from 0 to n_spins.

    Examples
    --------
    >>> activity_distribution([[0, 0], [0, 1], [1, 0], [1, 1]]).tolist()
    [0.25, 0.5, 0.25]
    """
    states = _states(spins, binarize)
    active = states.rows.row_counts()
    return np.bincount(active, states.weights, states.rows.n_columns + 1) / states.weights.sum()

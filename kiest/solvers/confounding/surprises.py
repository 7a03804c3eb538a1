"""Testing whether what could not be foreseen of a source helps to foresee its target.

The surprise e_j(t) = s_j(t) - p_j(t - 1) is uncorrelated with everything before it, and so with any
slow cause. u_j is the part of it that the other units' surprises do not predict. The score

    S_ij = Σ_t u_j (r_i + θ_ij v_i u_j)

has the mean 0 without an edge. Here r_i is the error of the target's prediction and v_i its
variance, and the second term takes the fitted effect θ_ij out of that prediction again. If either
unit is predicted well, a flaw in the prediction of the other does little harm.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kiest.data.division import divide
from kiest.data.trials import Trials
from kiest.models.terms import LOG_ODDS_PER_COUPLING
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import stop_if_interrupted
from kiest.solvers.confounding.memory import Forecasts
from kiest.solvers.confounding.same_step import Errors

# The variance of a score is also measured over about so many blocks of at least so many steps. That
# allows for an effect that comes and goes, as in a few bursts. Each short trial is a block of its
# own, until there are so many that they would be slow.
_N_BLOCKS = 200
_SHORTEST_BLOCK = 25
_MOST_BLOCKS = 2000
_NEGLIGIBLE_EXCESS = 1e-4
_ENTRIES_OF_A_CHUNK = 2**20  # Products of smaller chunks would be slower.


class Effects(NamedTuple):
    """The couplings in the widened model. Each array has the shape (n_filters, n_units, n_units).

    ``information`` is about the number of coincidences that a pair would have with no edge.
    """

    coef: Array
    std_error: Array
    z: Array
    information: Array

    @property
    def least_error(self) -> Array:
        """The standard error if the steps were independent."""
        return np.asarray(1 / np.sqrt(self.information) / LOG_ODDS_PER_COUPLING)


def errors_of(forecasts: Forecasts, trials: Trials) -> Iterator[Errors]:
    """Yield the errors of the forecasts, a chunk of rows at a time."""
    weights = trials.rows.row_weights() * trials.rows.has_next()
    for rows in row_chunks(trials.n_rows - 1, trials.n_spins, _ENTRIES_OF_A_CHUNK):
        yield _errors_at(forecasts, trials, rows, weights)


def _errors_at(forecasts: Forecasts, trials: Trials, rows: slice, weights: Array) -> Errors:
    stop_if_interrupted()
    outcomes = trials.states[rows.start + 1 : rows.stop + 1].flags()
    return Errors.of(outcomes, forecasts.proba(rows), weights[rows])


def assess_surprises(
    forecasts: Forecasts,
    trials: Trials,
    couplings: Array,
    filters: Array,
    products: Array,
    whole: bool = False,
) -> Effects:
    """Test the ``couplings`` of the fit, of shape (n_lags, n_units, n_units).

    ``filters`` are the orthonormal functions of the lag to test, and ``products`` the sums of the
    products of the errors within a step. If ``whole``, all of a source's departure from its rate
    counts as a surprise, and the products are of those.
    """
    n_lags, n_filters = filters.shape
    precision = np.linalg.inv(products + np.eye(trials.n_spins))  # The 1 allows for silent units.
    own_part = (precision / np.diag(precision)).astype(np.float32)
    has_history = trials.rows.positions() >= n_lags - 1
    weights = trials.rows.row_weights() * (trials.rows.has_next() & has_history)
    starts = divide(trials.rows).starts()
    rates = (1 + trials.mean()) / 2

    # These are the sums over the blocks of a = Σ u r and of I = Σ v u², and of a², a I and I².
    slope, information, aa, ai, ii = np.zeros((5, n_filters, trials.n_spins, trials.n_spins))
    bounds = _block_bounds(starts[:-1])
    for start, stop in pairwise(bounds):
        errors, variances, row_weights = _errors_at(forecasts, trials, slice(start, stop), weights)
        window = np.maximum(np.arange(start - n_lags + 1, stop), 0)
        before = np.maximum(window - 1, 0)
        expected = forecasts.proba(slice(before[0], stop))[before - before[0]]
        expected[starts[window] | whole] = rates
        own = (trials.states[window].flags() - expected) @ own_part
        for k, taps in enumerate(filters.T.astype(np.float32)):
            lags = np.flatnonzero(taps)
            inputs = sum(taps[lag] * own[n_lags - 1 - lag : len(own) - lag] for lag in lags)
            a = (errors * row_weights).T @ inputs
            i = (variances * row_weights).T @ np.square(inputs)
            slope[k] += a
            information[k] += i
            aa[k] += a * a
            ai[k] += a * i
            ii[k] += i * i

    fitted = LOG_ODDS_PER_COUPLING * np.tensordot(filters.T, couplings, 1)
    fitted *= forecasts.scale[:, None]
    information += np.finfo(np.float32).eps
    step = slope / information
    n_blocks = len(bounds) - 1
    between_blocks = (aa - 2 * step * ai + step**2 * ii) * n_blocks / max(n_blocks - 1, 1)
    variance = np.maximum(information, between_blocks)
    # An excess of rare coincidences is a factor on their rate, which a Newton step overstates.
    effects = fitted + np.sign(step) * np.log1p(np.abs(step))
    skews = np.outer(trials.mean(), trials.mean())
    return Effects(
        coef=effects / LOG_ODDS_PER_COUPLING,
        std_error=np.sqrt(variance) / information / LOG_ODDS_PER_COUPLING,
        z=effects * information / np.sqrt(variance) * _allowance_for_skew(skews * effects),
        information=information,
    )


def _allowance_for_skew(log_excess: Array) -> Array:
    """Return the root of a Poisson likelihood ratio over Wald's z, where that is below 1.

    For counts that are e^φ times their expectation, it is √(2 (φ - 1 + e^-φ)) / φ.
    """
    excess = np.maximum(log_excess, _NEGLIGIBLE_EXCESS)
    return np.asarray(np.sqrt(2 * (excess + np.expm1(-excess))) / excess)


def _block_bounds(starts: Array) -> list[int]:
    """Return the bounds of blocks of rows, of which a new one begins at each of the ``starts``."""
    length = max(len(starts) // _N_BLOCKS, _SHORTEST_BLOCK)
    rows = np.arange(len(starts))
    firsts = np.flatnonzero((rows - np.maximum.accumulate(rows * starts)) % length == 0)
    return [*firsts[:: 1 + len(firsts) // _MOST_BLOCKS].tolist(), len(starts)]

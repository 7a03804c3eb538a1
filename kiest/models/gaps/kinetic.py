"""The chains that redraw missing entries under the kinetic models."""

from functools import partial

import numpy as np

from kiest.data.trials import Trials
from kiest.models.fields import Fields
from kiest.models.gaps.chain import Chain
from kiest.models.gaps.discrepancy_kernels import discrepancy_sums
from kiest.models.gaps.gibbs_kernels import sweep_with_logs, sweep_with_odds
from kiest.models.gaps.path_kernels import sweep_paths
from kiest.models.tally import count_vectors
from kiest.models.terms import Terms
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.types import Array

# Below these fields, no product of odds can overflow in single or in double precision.
_MAX_SINGLE_PRECISION_FIELD = 20
_MAX_DOUBLE_PRECISION_FIELD = 115
# Means are scaled by this, so that a constant spin has a finite field.
_MAX_MEAN = 1 - 1e-9


def synchronous_chain(
    terms: Terms, mean: Array, trials: Trials, signs: Array, missing: Array
) -> Chain:
    """Return a chain that redraws one entry at a time, with the fastest kernel that is safe."""
    n_lags = len(terms.couplings)
    fields = Fields(terms, mean, trials)
    quadratic, by_count = terms.beyond_pairs
    is_linear = not len(quadratic) and not len(by_count)
    field_bound = _field_bound(fields)
    if is_linear and field_bound < _MAX_DOUBLE_PRECISION_FIELD:
        if field_bound < _MAX_SINGLE_PRECISION_FIELD:
            fields = Fields(terms, mean, trials, np.float32)
        sweep = partial(sweep_with_odds, fields.outgoing, _odds_factors(fields.outgoing))
    else:
        sweep = partial(sweep_with_logs, fields.outgoing, quadratic, by_count)
    first_field = np.arctanh(mean * _MAX_MEAN).astype(fields.dtype)
    has_next = trials.rows.has_next()

    def redraw(rows: slice, draws: Array) -> Array:
        # The window holds the rows whose fields act on the segment or depend on it.
        window = slice(max(rows.start - 1, 0), min(rows.stop + n_lags - 1, len(signs)))
        window_fields = fields.at(window, signs)

        predicted = slice(window.start + 1, rows.stop)
        n_predicted = predicted.stop - predicted.start
        expected = np.tanh(window_fields[:n_predicted], dtype=np.float32)
        weights = has_next[window][:n_predicted, None].astype(np.float32)
        sums: Array = discrepancy_sums(signs[predicted], expected, missing[predicted], weights)

        sweep(
            first_field,
            trials.rows.bounds,
            rows.start,
            rows.stop,
            missing,
            signs,
            window_fields,
            draws,
        )
        return sums

    return Chain(missing, reach=n_lags, redraw=redraw)


def asynchronous_chain(
    terms: Terms, mean: Array, rate: Array, trials: Trials, signs: Array, missing: Array
) -> Chain:
    """Return a chain that redraws each run of a spin's missing entries as a whole.

    One entry at a time would mix slowly, since it seldom changes alone when updates are rare.
    """
    fields = Fields(terms, mean, trials)
    has_next = trials.rows.has_next()
    self_couplings = np.diag(terms.couplings[0]).copy()
    outgoing = _pad_to_vectors(fields.outgoing[0] - np.diag(self_couplings), 0)
    first_p_up = (1 + mean) / 2

    def redraw(rows: slice, draws: Array) -> Array:
        # The window adds a row at each end of the segment. Those rows are read, but not redrawn.
        window = slice(max(rows.start - 1, 0), min(rows.stop + 1, len(signs)))
        segment = slice(rows.start - window.start, rows.stop - window.start)
        states = signs[window]
        window_fields = fields.at(window, signs)
        update_proba = rate if trials.updates is None else trials.updates[window].flags()
        rates = has_next[window, None] * update_proba

        sums = _asynchronous_discrepancy_sums(
            states[: segment.stop], missing[window][: segment.stop], window_fields, rates
        )
        if not len(draws):
            return sums

        is_redrawn = np.zeros(states.shape, bool)
        is_redrawn[segment] = missing[rows]
        draws_by_entry = np.zeros(states.shape)
        draws_by_entry[is_redrawn] = draws
        paths = _pad_to_vectors(states, 1)
        sweep_paths(
            outgoing,
            self_couplings,
            first_p_up,
            has_next[window],
            is_redrawn,
            paths,
            _pad_to_vectors(window_fields, 0),
            _pad_to_vectors(rates, 0),
            draws_by_entry,
        )
        signs[rows] = paths[segment, : trials.n_spins]
        draws[:] = draws_by_entry[is_redrawn]
        return sums

    return Chain(missing, reach=1, redraw=redraw)


def _field_bound(fields: Fields) -> float:
    """Return a bound on the linear fields, and on the total coupling that leaves any one spin."""
    sizes = np.abs(fields.terms.couplings)
    largest_incoming = sizes.sum(axis=(0, 2)).max()
    largest_outgoing = sizes.sum(axis=(0, 1)).max()
    largest_external = max(np.abs(fields.external(rows)).max() for rows in fields.chunks())
    return float(max(largest_incoming, largest_outgoing) + largest_external)


def _odds_factors(outgoing: Array) -> Array:
    """Return exp(±4 J) as vectors, ordered by source, sign, lag and target. Spare lanes hold 1."""
    n_lags, n_spins = outgoing.shape[:2]
    factors = lane_zeros(n_spins * 2 * n_lags * count_vectors(n_spins), outgoing.dtype)
    factors[:] = 1
    exponents = 4 * np.array([outgoing, -outgoing]).transpose(2, 0, 1, 3)
    factors.reshape(n_spins, 2, n_lags, -1)[..., :n_spins] = np.exp(exponents)
    return factors


def _asynchronous_discrepancy_sums(
    states: Array, missing: Array, fields: Array, rates: Array
) -> Array:
    """Compare each row after the first with its mean s + γ (tanh H - s), weighted by γ."""
    before = slice(len(states) - 1)
    mean_if_updated = np.tanh(fields[before], dtype=np.float32)
    mean_change = rates[before] * (mean_if_updated - states[before])
    expected = (states[before] + mean_change).astype(np.float32)
    weights = rates[before].astype(np.float32)
    sums: Array = discrepancy_sums(states[1:], expected, missing[1:], weights)
    return sums


def _pad_to_vectors(values: Array, fill_value: float) -> Array:
    """Return a float64 copy whose rows are widened to a whole number of SIMD vectors."""
    n_rows, n_columns = values.shape
    padded = np.full((n_rows, count_vectors(n_columns) * WIDTH), fill_value, float)
    padded[:, :n_columns] = values
    return padded

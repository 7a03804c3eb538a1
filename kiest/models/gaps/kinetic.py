"""The chains that redraw gaps under the kinetic models."""

from functools import partial

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.models.fields import Fields
from kiest.models.gaps import gibbs_kernels
from kiest.models.gaps.chain import Chain
from kiest.models.gaps.gibbs_kernels import discrepancies
from kiest.models.gaps.path_kernels import sweep_paths
from kiest.models.terms import Terms
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.types import Array

# Below these fields, no product of odds can overflow in single or in double precision.
_SINGLE_FIELD, _DOUBLE_FIELD = 20, 115


def synchronous_chain(
    terms: Terms, mean: Array, trials: Trials, signs: Array, missing: Array
) -> Chain:
    """Redraw one entry at a time."""
    fields, sizes, (n_lags, n_spins, _) = (
        Fields(terms, mean, trials),
        np.abs(terms.couplings),
        terms.couplings.shape,
    )
    kernel = partial(gibbs_kernels.sweep_exactly, fields.outgoing, *terms.beyond_pairs)
    largest = max(sizes.sum(axis=(0, 2)).max(), sizes.sum(axis=(0, 1)).max())
    largest += max(np.abs(fields.outside(rows)).max() for rows in fields.chunks())
    if largest < _DOUBLE_FIELD and not any(map(len, terms.beyond_pairs)):
        fields = Fields(terms, mean, trials, np.float32 if largest < _SINGLE_FIELD else np.float64)
        gains = lane_zeros(2 * n_spins * n_lags * -(-n_spins // WIDTH), fields.dtype)
        exponents = 4 * np.array([fields.outgoing, -fields.outgoing]).transpose(2, 0, 1, 3)
        gains[:] = 1
        gains.reshape(n_spins, 2, n_lags, -1)[..., :n_spins] = np.exp(exponents)
        kernel = partial(gibbs_kernels.sweep_quickly, fields.outgoing, gains)
    first_field, has_next = np.arctanh(mean * (1 - 1e-9)).astype(fields.dtype), trials.has_next()

    def redraw(rows: slice, chances: Array) -> Array:
        window = slice(max(rows.start - 1, 0), min(rows.stop + n_lags - 1, len(signs)))
        local, targets = fields.at(window, signs.__getitem__), slice(window.start + 1, rows.stop)
        n_targets = targets.stop - targets.start
        expected, used = np.tanh(local[:n_targets], dtype=np.float32), has_next[window][:n_targets]
        sums = discrepancies(
            signs[targets], expected, missing[targets], used[:, None].astype(np.float32)
        )
        kernel(first_field, trials.bounds, rows.start, rows.stop, missing, signs, local, chances)
        return sums

    return Chain(missing, n_lags, redraw)


def asynchronous_chain(
    terms: Terms, mean: Array, rate: Array, trials: Trials, signs: Array, missing: Array
) -> Chain:
    """Redraw each gap of a spin whole, since single entries seldom change when updates are rare."""
    fields, has_next, n_spins = Fields(terms, mean, trials), trials.has_next(), trials.n_spins
    own = np.diag(terms.couplings[0]).copy()
    outgoing = _padded(fields.outgoing[0] - np.diag(own), 0)

    def redraw(rows: slice, chances: Array) -> Array:
        window = slice(max(rows.start - 1, 0), min(rows.stop + 1, len(signs)))
        inner = slice(rows.start - window.start, rows.stop - window.start)
        local, states = fields.at(window, signs.__getitem__), signs[window]
        rates = has_next[window, None] * (
            rate if trials.updates is None else trials.updates[window].flags()
        )
        before, after = slice(inner.stop - 1), slice(1, inner.stop)
        pull = rates[before] * (np.tanh(local[before], dtype=np.float32) - states[before])
        expected, weights = (x.astype(np.float32) for x in (states[before] + pull, rates[before]))
        sums = discrepancies(states[after], expected, missing[window][after], weights)
        if len(chances):
            gaps, draws = np.zeros(states.shape, bool), np.zeros(states.shape)
            gaps[inner] = missing[rows]
            draws[gaps], paths = chances, _padded(states, 1)
            arrays = paths, _padded(local, 0), _padded(rates, 0), draws
            sweep_paths(outgoing, own, (1 + mean) / 2, has_next[window], gaps, *arrays)
            signs[rows], chances[:] = paths[inner, :n_spins], draws[gaps]
        return sums

    return Chain(missing, 1, redraw)


def _padded(values: Array, filling: float) -> Array:
    """Widen rows to a whole number of lanes."""
    padded = np.full((len(values), -(-values.shape[1] // WIDTH) * WIDTH), filling, float)
    padded[:, : values.shape[1]] = values
    return padded

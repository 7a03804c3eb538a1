"""Kernels that redraw a spin's missing path under asynchronous updates.

Given all the other spins, one spin is a hidden Markov chain with two states. Its path is drawn by
forward filtering and backward sampling. With γ the probability of an update, a step has::

    P(s' | s, H) = γ / (1 + exp(-2 s' H)) + (1 - γ) [s' = s]
"""

import numpy as np

from kiest.models.simulation_kernels import add_multiple, proba_up
from kiest.runtime.helpers import helper, inlined
from kiest.runtime.jit import allocating_kernel
from kiest.runtime.lane_math import absolute, exp
from kiest.runtime.lanes import WIDTH, if_positive, load, product
from kiest.runtime.types import Array

# A first guess may hold a flip with no update, which is impossible. These floors on a posterior
# weight and on the probability of a step let the chain leave such a state.
_MIN_WEIGHT = 1e-200
_MIN_STEP_PROBA = 1e-18


@inlined
def _proba_up_next(rate: float, field_of_others: float, self_coupling: float, sign: float) -> float:
    """Return P(s' = +1 | s = sign)."""
    if_updated: float = proba_up(field_of_others + self_coupling * sign)
    return rate * if_updated + (1 - rate) * (sign > 0)


@inlined
def _posterior_up(prior_up: float, likelihood_up: float, likelihood_down: float) -> float:
    """Return P(+1) by Bayes's rule."""
    up_weight = prior_up * likelihood_up + _MIN_WEIGHT
    return up_weight / (up_weight + (1 - prior_up) * likelihood_down + _MIN_WEIGHT)


@helper
def _field_from_next_row(
    outgoing: Array,
    signs: Array,
    fields: Array,
    rates: Array,
    vectors_per_row: int,
    t: int,
    i: int,
    sign: float,
) -> float:
    """Return half the log likelihood ratio of s_i(t) = +1 to -1, from the others' next states.

    That is (s_i / 2) Σ_j log[P(s'_j | s_j, H_j) / P(s'_j | s_j, H_j - 2 s_i J_ji)], where s_i is
    the present ``sign``. The arrays come as SIMD vectors.
    """
    log_ratio = 0.0
    for k in range(vectors_per_row):
        v = t * vectors_per_row + k
        next_state = load(signs, v + vectors_per_row)
        rate = load(rates, v)
        is_unchanged = 0.5 + 0.5 * next_state * load(signs, v)
        p_held = (1 - rate) * is_unchanged + _MIN_STEP_PROBA

        margin = next_state * load(fields, v)
        flipped_margin = margin - 2 * sign * next_state * load(outgoing, i * vectors_per_row + k)
        # Each probability is a numerator over 1 + odds, and their ratio needs only one division.
        odds = exp(-2 * absolute(margin))
        flipped_odds = exp(-2 * absolute(flipped_margin))
        numerator = rate * if_positive(margin, 1, odds) + p_held * (1 + odds)
        flipped_update = rate * if_positive(flipped_margin, 1, flipped_odds)
        flipped_numerator = flipped_update + p_held * (1 + flipped_odds)
        ratios = numerator * (1 + flipped_odds) / (flipped_numerator * (1 + odds))
        log_ratio += np.log(product(ratios))
    return 0.5 * sign * log_ratio


@allocating_kernel
def sweep_paths(
    outgoing: Array,
    self_couplings: Array,
    first_p_up: Array,
    has_next: Array,
    missing: Array,
    signs: Array,
    fields: Array,
    rates: Array,
    draws: Array,
) -> None:
    """Redraw each spin's ``missing`` entries given all the rest, and keep ``fields`` up to date.

    The rows of ``outgoing``, ``signs``, ``fields`` and ``rates`` are padded to whole SIMD vectors.

    Parameters
    ----------
    outgoing
        The transposed couplings, with zeros in the place of the ``self_couplings``.
    first_p_up
        The probability that each spin is up when a trial starts.
    rates
        The probability of an update after each entry.
    draws
        A uniform number for each missing entry, which is overwritten with that entry's P(+1).
    """
    n_rows, n_spins = missing.shape
    vectors_per_row = signs.shape[1] // WIDTH
    vectors = (
        outgoing.reshape(-1, WIDTH),
        signs.reshape(-1, WIDTH),
        fields.reshape(-1, WIDTH),
        rates.reshape(-1, WIDTH),
    )
    # For one spin: P(up) given the past and the others' next states, and its transitions.
    filtered_up = np.empty(n_rows)
    up_after_up = np.empty(n_rows)
    up_after_down = np.empty(n_rows)

    for i in range(n_spins):
        # Filter forward.
        p_up = first_p_up[i]
        for t in range(n_rows):
            if not has_next[t]:
                up_after_up[t] = 0.5
                up_after_down[t] = 0.5
            elif missing[t, i] or (t + 1 < n_rows and missing[t + 1, i]):
                self_coupling = self_couplings[i]
                field = fields[t, i] - self_coupling * signs[t, i]
                up_after_up[t] = _proba_up_next(rates[t, i], field, self_coupling, 1.0)
                up_after_down[t] = _proba_up_next(rates[t, i], field, self_coupling, -1.0)
            else:
                continue

            if not missing[t, i]:
                p_up = 0.5 + 0.5 * signs[t, i]
            elif has_next[t]:
                evidence = _field_from_next_row(*vectors, vectors_per_row, t, i, signs[t, i])
                p_up = _posterior_up(p_up, proba_up(evidence), proba_up(-evidence))
            filtered_up[t] = p_up
            if has_next[t]:
                p_up = p_up * up_after_up[t] + (1 - p_up) * up_after_down[t]
            else:
                p_up = first_p_up[i]

        # Sample backward, each entry given the state that follows it.
        for t in range(n_rows - 1, -1, -1):
            if not missing[t, i]:
                continue
            likelihood_up = up_after_up[t]
            likelihood_down = up_after_down[t]
            if has_next[t] and signs[t + 1, i] < 0:
                likelihood_up = 1 - likelihood_up
                likelihood_down = 1 - likelihood_down
            p_up = _posterior_up(filtered_up[t], likelihood_up, likelihood_down)
            is_up = draws[t, i] < p_up
            if is_up != (signs[t, i] > 0):
                signs[t, i] = -signs[t, i]
                add_multiple(fields[t], 2 * signs[t, i], outgoing[i])
                fields[t, i] += 2 * signs[t, i] * self_couplings[i]
            draws[t, i] = p_up

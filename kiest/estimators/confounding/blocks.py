"""The default test of models in which one step says little: equilibrium, and slow updates.

If the data drift or remember, each short block of time is treated as a subject. Its own fields take
up drift and differences between subjects, and the test across the blocks allows for memory.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from kiest.data.subjects import Subjects
from kiest.data.trials import Trials
from kiest.estimators.confounding.widening import as_they_are
from kiest.estimators.edges import Edges, Scores
from kiest.models.kinetic import KineticModel
from kiest.models.refutation import ModelCheck
from kiest.runtime.types import Array
from kiest.solvers.confounding.assessment import LEVEL
from kiest.solvers.confounding.drift import (
    FLIPS_OF_A_SHORT_BLOCK,
    p_value_of_drift,
    p_value_of_excess,
)
from kiest.solvers.confounding.same_step import part_of_one_input, traces_of_shared_input
from kiest.solvers.p_values import more_cautious

# A typical unit flips so often in a block. Longer blocks would let faster drift through. In shorter
# ones, the fields would take up the couplings too, above all where updates are hidden.
FLIPS_OF_AN_EQUILIBRIUM_BLOCK = FLIPS_OF_A_SHORT_BLOCK
FLIPS_OF_AN_ASYNCHRONOUS_BLOCK = 16
# If a unit flips in more than this share of the steps, it has enough surprises for their test.
_MOST_FLIPS_OF_SLOW_UPDATES = 0.2
_MOST_DRIFT_LEFT = 4.0  # For each part of it that the blocks remove.
ALLOWED_FOR = ("subjects, drift and memory",)


def are_slow(trials: Trials) -> bool:
    """Test for events, or for units that flip far less often than independent draws would."""
    if trials.dwell is not None:
        return True
    if_independent = trials.rows.n_transitions * (1 - trials.mean() ** 2).sum() / 2
    return bool(trials.flips().counts().sum() < 2 * _MOST_FLIPS_OF_SLOW_UPDATES * if_independent)


def in_blocks(trials: Trials, n_flips: float) -> Trials:
    """Return the data with a subject for each block of time with about ``n_flips`` of a unit."""
    times = (
        np.r_[0, np.cumsum(trials.dwell)] if trials.dwell is not None else np.arange(trials.n_rows)
    )
    counts = trials.flips().counts()
    length = n_flips * times[-1] / max(np.median(counts[counts > 0]) if counts.any() else 1, 1)
    numbers = (times - times[trials.rows.origin_of_rows()]) // length
    is_first = np.r_[True, np.diff(numbers) != 0]
    is_first[trials.rows.origins[:-1]] = True
    return trials.with_rows(subjects=Subjects.of_labels(np.cumsum(is_first), "block"))


def beyond_fast_drift(scores: Scores, plain_coef: Array) -> Scores:
    """Take off the ``scores`` in blocks what drift within the blocks could explain.

    It leaves the same pattern in the couplings as the slower drift that the blocks have removed.
    """
    pairs = ~np.eye(len(plain_coef), dtype=bool) & np.isfinite(scores.std_error)
    removed = np.where(pairs, (plain_coef - scores.coef) / scores.std_error, 0)
    pattern = part_of_one_input((removed + removed.T) / 2)
    traces, spreads = traces_of_shared_input(scores.z, pattern, pairs, _MOST_DRIFT_LEFT)
    traces *= traces * pattern > 0
    coef = scores.coef - traces * np.where(pairs, scores.std_error, 0)
    return Scores(
        coef, spreads * scores.std_error, more_cautious(scores.z, (scores.z - traces) / spreads)
    )


def with_scores_in_blocks(edges: Edges, scores: Scores, cautious_z: Array) -> Edges:
    """Give the couplings the ``scores`` of the fit to blocks, which must agree with the plain z."""
    rows = (edges.source < len(scores.z)) & np.isfinite(edges.columns["std_error"])
    coef, std_error, z = (matrix[edges.target[rows], edges.source[rows]] for matrix in scores)
    columns = {name: values.copy() for name, values in edges.columns.items()}
    columns["coef"][rows], columns["std_error"][rows] = coef, std_error
    columns["z"][rows] = more_cautious(z, columns["z"][rows])
    revised = as_they_are(replace(edges, columns=columns))
    z = columns["z"].copy()
    z[rows] = more_cautious(z[rows], cautious_z[edges.target[rows], edges.source[rows]])
    return replace(
        revised,
        columns=revised.columns | {"z": z},
        check=ModelCheck(refuted=True),
        allowed_for=ALLOWED_FOR,
    )


def rows_are_alike(trials: Trials) -> bool:
    """Test whether units are active in two rows running too often.

    Drift that gives a pair some z gives one of its units at least that z here.
    """
    firsts = np.flatnonzero(trials.rows.has_next() & (trials.rows.row_weights() > 0))
    before, after = trials.states[firsts], trials.states[firsts + 1]
    rates, later_rates = (each.counts() / max(len(firsts), 1) for each in (before, after))
    expected = len(firsts) * rates * later_rates
    excess = (before & after).counts() - expected
    # The excess counts towards the variance, so that a few coincidences do not look certain.
    return _are_too_large(
        excess / np.sqrt(expected * (1 - rates) * (1 - later_rates) + np.abs(excess) + 1)
    )


def errors_persist(model: KineticModel, rate: Array, trials: Trials) -> bool:
    """Test whether a unit that was too active for the model in one block is so in the next too.

    A spin in state s flips γ (1 - s tanh H) / 2 times in unit time. Its flips beyond that, with the
    sign -s, are uncorrelated from block to block if the model holds.
    """
    subjects = in_blocks(trials, FLIPS_OF_A_SHORT_BLOCK).rows.subjects
    assert subjects is not None
    sums, states = np.zeros((2, len(subjects), trials.n_spins))
    flips, weights = trials.flips(), trials.rows.row_weights()
    for rows, fields in model.local_fields(trials):
        steps = np.arange(rows.start, min(rows.stop, trials.n_rows - 1))
        signs = trials.states[steps].signs()
        exposure = trials.rows.has_next()[steps] if trials.dwell is None else trials.dwell[steps]
        expected = exposure[:, None] * rate * (1 - signs * np.tanh(fields[: len(steps)])) / 2
        errors = signs * (expected - flips[steps].flags()) * np.sqrt(weights[steps, None])
        np.add.at(sums, subjects.of_row[steps], errors)
        np.add.at(states, subjects.of_row[steps], signs)
    states /= np.bincount(subjects.of_row)[:, None]
    of_others = p_value_of_drift(sums, states, model.terms.couplings[0])
    return min(p_value_of_excess(sums[1:] * sums[:-1]), of_others) < LEVEL


def _are_too_large(z: Array) -> bool:
    """Test the z of the units: all of them together, or any one."""
    of_all = special.ndtr(-z.sum() / np.sqrt(len(z)))
    of_one = len(z) * special.ndtr(-z.max())
    return bool(2 * min(of_all, of_one) < LEVEL)

"""The kinetic Potts model, whose units each take one of several states."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse, special

from kiest.data.states import StateSeries
from kiest.models.kinetic import BURN_IN
from kiest.models.simulation_input import NO_INPUT, SimulationInput, require_simulation_memory
from kiest.models.tally import Tally
from kiest.models.terms import Terms
from kiest.runtime.jit import allocating_kernel
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array

_LEAST_VARIANCE = 1e-6  # This floor on the variance between subjects keeps its inverse finite.


@dataclass(frozen=True, eq=False, kw_only=True)
class PottsTerms(Terms):
    """Unit i takes state a with a probability ∝ exp(intercept[i, a] + Σ_j by_state[i, a, j, s_j]).

    The inherited ``couplings`` are only a summary of each pair, and do not enter the field.
    ``by_subject`` has an axis for the states, as the intercept has.

    Attributes
    ----------
    by_state : (n_units, n_states, n_units, n_states)
        The couplings between states.
    unseen_proba
        The probability that a score gives to a state that the training data never showed.
    """

    by_state: Array
    unseen_proba: float

    @property
    def varies_in_time(self) -> bool:
        return False


@dataclass(frozen=True)
class PottsModel:
    """Scores, predicts and simulates. ``shares`` says how often each unit is in each state."""

    by_state: Array
    intercept: Array
    shares: Array
    unseen_proba: float = 0.0
    by_subject: Array = field(default_factory=lambda: np.empty((0, 0)))
    subject_keys: Array = field(default_factory=lambda: np.empty(0, str))

    def log_probas(self, series: StateSeries) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of rows, with the log-probability of each unit's states one step later.

        A new subject's offsets are log((n + κ) / (E + κ)), where it has so far taken a state n
        times and was expected to E times. κ is 1 over the variance of the fitted offsets.
        """
        subjects = series.rows.subjects if len(self.subject_keys) > 1 else None
        if subjects is None:
            yield from ((rows, special.log_softmax(h, axis=2)) for rows, h in self.fields(series))
            return
        place_of = {key: place for place, key in enumerate(self.subject_keys.tolist())}
        places = np.array([place_of.get(key, -1) for key in subjects.keys.tolist()])
        prior_count = 1 / np.maximum(self.by_subject.var(axis=0), _LEAST_VARIANCE)
        counts = np.tile(prior_count, (2, len(subjects), 1, 1))
        next_codes = np.roll(series.codes, -1, axis=0)
        has_next = series.rows.has_next()
        for rows, fields in self.fields(series):
            whose = subjects.of_row[rows]
            is_new = places[whose] < 0
            fields[~is_new] += self.by_subject[places[whose[~is_new]]]
            _follow_subjects(whose, is_new, has_next[rows], next_codes[rows], counts, fields)
            yield rows, special.log_softmax(fields, axis=2)

    def fields(self, series: StateSeries) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of rows, with the fields that all subjects share."""
        n_units, n_states = self.intercept.shape
        # A source in a state that it never showed has its mean effect.
        mean_effect = (self.by_state * self.shares).sum(axis=3, keepdims=True)
        known = np.where(self.shares > 0, self.by_state, mean_effect)
        effects = np.concatenate([known, mean_effect], axis=3).reshape(n_units * n_states, -1)
        outgoing = np.ascontiguousarray(effects.T)
        first_columns = np.arange(n_units) * (n_states + 1)
        for rows in row_chunks(len(series.codes), n_units * n_states):
            columns = (series.codes[rows] + first_columns).ravel()
            starts = np.arange(0, len(columns) + 1, n_units)
            shape = len(starts) - 1, len(outgoing)
            one_hot = sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
            yield rows, (one_hot @ outgoing).reshape(-1, n_units, n_states) + self.intercept

    def tally(self, series: StateSeries) -> Tally:
        """Sum the log-likelihood of every transition. No state counts as the active one."""
        n_units, n_states = self.intercept.shape
        weights = series.rows.row_weights() * series.rows.has_next()
        next_codes = np.roll(series.codes, -1, axis=0)
        tally = Tally.zeros(n_units)
        for rows, log_probas in self.log_probas(series):
            is_known = next_codes[rows] < n_states
            chosen = np.take_along_axis(log_probas, (next_codes[rows] * is_known)[..., None], 2)
            tally.total[:] += weights[rows] @ np.where(
                is_known, chosen[..., 0], np.log(self.unseen_proba)
            )
        tally.weight[:] = weights.sum()
        tally.active[:] = np.nan
        return tally

    def next_step_proba(self, series: StateSeries) -> Array:
        """Return the probabilities one step after each row, as (n_rows, n_units, n_states)."""
        shape = (len(series.codes), *self.intercept.shape)
        require_memory(
            8 * math.prod(shape), f"An array of shape {shape}", "Pass fewer rows at once."
        )
        proba = np.empty(shape)
        for rows, log_probas in self.log_probas(series):
            proba[rows] = np.exp(log_probas)
        return proba

    def sample(
        self,
        n_steps: int,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> Array:
        """Simulate the codes of the states, of shape (n_steps, n_units)."""
        n_units = len(self.intercept)
        require_simulation_memory(n_steps, 8 * n_units, given)  # A state may take eight bytes.
        n_skipped = 1 + (burn_in if given.past is None else 0)
        codes = np.empty((n_skipped + n_steps, n_units), np.int32)
        if given.past is None:
            codes[0] = rng.multinomial(1, self.shares).argmax(axis=1)
        else:
            codes[0] = given.past[-1]
        outgoing = np.ascontiguousarray(
            self.by_state.reshape(self.intercept.size, n_units, -1).transpose(1, 2, 0)
        )
        _run(outgoing, np.ascontiguousarray(self.intercept, float), codes, rng)
        return codes[n_skipped:]


@allocating_kernel
def _follow_subjects(
    subjects: Array, is_new: Array, has_next: Array, next_codes: Array, counts: Array, fields: Array
) -> None:
    """Add new subjects' offsets to the fields, and update their ``counts``, n + κ and E + κ."""
    for row in np.flatnonzero(is_new):
        for unit in range(fields.shape[1]):
            taken, expected = counts[0, subjects[row], unit], counts[1, subjects[row], unit]
            odds = np.exp(fields[row, unit] - fields[row, unit].max())
            fields[row, unit] += np.log(taken / expected)
            if has_next[row] and next_codes[row, unit] < len(odds):
                taken[next_codes[row, unit]] += 1
                expected += odds / odds.sum()


@allocating_kernel
def _run(outgoing: Array, intercept: Array, codes: Array, rng: np.random.Generator) -> None:
    """Fill in every row of ``codes`` after the first.

    ``outgoing[j, b]`` is what source j in state b adds to the fields of all the targets' states.
    """
    n_units, n_states = intercept.shape
    for step in range(1, len(codes)):
        fields = intercept.ravel().copy()
        for source in range(n_units):
            fields += outgoing[source, codes[step - 1, source]]
        for unit in range(n_units):
            own_fields = fields[unit * n_states : (unit + 1) * n_states]
            odds_so_far = np.cumsum(np.exp(own_fields - own_fields.max()))
            codes[step, unit] = np.searchsorted(odds_so_far, rng.random() * odds_so_far[-1])

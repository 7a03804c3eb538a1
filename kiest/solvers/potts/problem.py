"""The regressions of a series of states, and their conversion to and from ``PottsTerms``."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from kiest.data.bits import Bits
from kiest.data.states import StateSeries
from kiest.models.design import Design, transitions
from kiest.models.potts import PottsTerms
from kiest.runtime.lanes import lane_zeros, to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.solvers.potts.objective import PottsObjective, contrasts
from kiest.solvers.regression.objective import objective_of
from kiest.solvers.regression.outcomes import Counts, Draws
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.problem import Problem

# An input runs from -1 to 1, so a coupling of one-hot inputs is twice the solver's parameter.
COUPLING_PER_PARAMETER = 2
# The states that a unit never took share the probability of so many steps. A whole step would be
# more than the data suggest, and would visibly lower the probabilities of the other states.
_UNSEEN_STEPS = 0.1
_NO_STATE = -1  # This pads the list of a unit that has fewer states than others.


@dataclass(frozen=True)
class StateDraws:
    """The outcomes: for each place in the units' lists of states, which units took that state."""

    by_place: list[Bits]
    has_place: Array

    def totals(self, design: Design) -> tuple[Array, Array]:
        """Return the weight of each unit's first state, and that of its other states."""
        return Draws(self.by_place[0]).totals(design)

    def counts(self, design: Design, block: slice, dtype: DTypeLike) -> Counts:
        by_place = [Draws(flags).counts(design, block, dtype).first for flags in self.by_place]
        has_place = to_lanes(self.has_place[block], dtype)
        return Counts(losses.SOFTMAX, np.concatenate(by_place), has_place, lane_zeros(1, dtype))


class PottsProblem(Problem):
    """One multinomial regression for each unit, on the states of all the units one step before.

    Attributes
    ----------
    sources, targets : (n_units, n_places)
        The codes of the states that each unit takes before a transition, and after one.
    shares : (n_units, n_states)
        The share of the transitions before which each unit is in each state.
    by_subject : (n_subjects, n_units, n_states)
        What each subject adds to the field of each state. Until that is set, it is one row of 0.
    subject_of_row, offsets
        With subjects, whose each row of the design is, and what each subject adds to the solver's
        fields, as (n_fields, n_subjects, n_units). The solver leaves those as they are.
    """

    def __init__(self, series: StateSeries) -> None:
        rows = series.rows
        usable = transitions(series)
        weights = np.append(usable, False) * rows.row_weights()
        before = series.counts(weights)
        after = series.counts(np.roll(weights, 1))
        self.sources = _listed(before > 0)
        self.targets = _listed(after > 0)
        n_bytes = 32 * (series.n_spins * series.n_states) ** 2  # A few copies of the couplings.
        work = f"The couplings of {series.n_spins} units with {series.n_states} states among them"
        require_memory(n_bytes, work, "Use fewer units, or the same labels for all their states.")

        units = np.arange(series.n_spins)
        inputs = series.indicators(np.repeat(units, self.sources.shape[1]), self.sources.ravel())
        self.subject_of_row = np.empty(0, int)
        self.by_subject = np.zeros((1, series.n_spins, series.n_states))
        self.offsets = np.empty((0, 0, 0))
        if rows.subjects is None or len(rows.subjects) < 2:
            design = Design.merge(inputs, usable, rows.weights)
        else:
            design = Design.listed(inputs, usable, np.flatnonzero(usable), rows.weights)
            self.subject_of_row = rows.subjects.of_row[:-1][usable]
        outcomes = [series.indicators(units, codes)[1:] for codes in self.targets.T]
        super().__init__(design, StateDraws(outcomes, self.targets != _NO_STATE))
        # The models of rare binary inputs do not hold here, since one state of each unit is on.
        self.is_sparse = self.is_uncorrelated = False
        self.covariance_model = self.spectrum
        self.shares = before / weights.sum()

        has_field = self.targets[:, 1:] != _NO_STATE
        self.free = (has_field[:, :, None] * self.free[:, None]).reshape(series.n_spins, -1)
        totals = np.take_along_axis(after, self.targets, axis=1)
        rest = np.zeros((*has_field.shape, self.lookup.size))
        rest[:, :, -1] = np.log(np.where(self.targets != _NO_STATE, totals, 1)) @ self._contrasts
        self.rest = rest.reshape(self.free.shape) * self.free

    @property
    def _contrasts(self) -> Array:
        return contrasts(self.targets.shape[1])

    def start(self, guess: Array | None) -> Array:
        return self.rest if guess is None else guess

    def set_offsets(self, by_subject: Array) -> None:
        """Take what each subject adds to the field of each unit's states."""
        self.by_subject = by_subject
        by_place = np.take_along_axis(by_subject, self.targets[None], axis=2)
        is_target = self.targets != _NO_STATE
        by_field = (by_place * is_target) @ self._contrasts * is_target[:, 1:]
        self.offsets = by_field.transpose(2, 0, 1)

    def groups(self) -> Array:
        """Return the indices of each source's parameters, in a row for each source."""
        n_fields = self._contrasts.shape[1]
        indices = np.arange(self.size).reshape(n_fields, -1)[:, :-1]
        return (
            indices.reshape(n_fields, self.n_spins, -1).transpose(1, 0, 2).reshape(self.n_spins, -1)
        )

    def n_state_pairs(self, less: int = 0) -> Array:
        """Return (the target's states - less) · (the source's states - less) for each pair."""
        n_targets, n_sources = (
            (each != _NO_STATE).sum(axis=1) for each in (self.targets, self.sources)
        )
        return np.outer(n_targets - less, n_sources - less)

    def couplings_by_place(self, by_group: Array) -> Array:
        """Turn parameters in the order of ``groups`` into couplings, as [i, j, place, place]."""
        by_field = by_group.reshape(self.n_spins, self.n_spins, self._contrasts.shape[1], -1)
        couplings: Array = COUPLING_PER_PARAMETER * self._contrasts @ by_field
        return couplings

    def terms(self, parameters: Array) -> PottsTerms:
        """Return the model that has one row of the solver's parameters for each unit."""
        n_units, n_states = self.shares.shape
        by_place = self.couplings_by_place(parameters[:, self.groups()])
        # Move each source's mean over its states into the intercept. With x = (s + 1) / 2, the
        # field θ · s + b is 2 θ · x + b - Σ θ.
        is_source = (self.sources != _NO_STATE)[None, :, None, :]
        means = by_place.sum(axis=3, keepdims=True) / is_source.sum(axis=3, keepdims=True)
        intercepts = parameters.reshape(n_units, -1, self.lookup.size)[:, :, -1] @ self._contrasts.T
        intercepts += means.sum(axis=(1, 3)) - by_place.sum(axis=(1, 3)) / COUPLING_PER_PARAMETER
        by_place = (by_place - means) * is_source

        # The padding writes into one further state, which is then dropped.
        by_state = np.zeros((n_units, n_states + 1, n_units, n_states + 1))
        by_state[self._places()] = by_place
        by_state = np.ascontiguousarray(by_state[:, :-1, :, :-1])
        intercept = np.full((n_units, n_states + 1), -np.inf)
        np.put_along_axis(intercept, self.targets, intercepts, axis=1)
        unseen_proba = _UNSEEN_STEPS / (np.count_nonzero(self.design.ids >= 0) + 1)
        intercept = self._with_unseen_states(intercept[:, :-1], by_state, unseen_proba)
        strength = np.sqrt((by_place**2).sum(axis=(2, 3)) / self.n_state_pairs())
        return PottsTerms(strength[None], intercept, by_state=by_state, unseen_proba=unseen_proba)

    def parameters(self, terms: PottsTerms) -> Array:
        """Return the solver's parameters for a model of these data."""
        is_target = self.targets != _NO_STATE
        is_used = is_target[:, None, :, None] & (self.sources != _NO_STATE)[None, :, None, :]
        by_place = terms.by_state[self._places()] * is_used
        intercepts = np.take_along_axis(terms.intercept, self.targets, axis=1) * is_target
        rows: Array = np.zeros((self.n_spins, self._contrasts.shape[1], self.lookup.size))
        rows[:, :, -1] = intercepts @ self._contrasts
        rows = rows.reshape(self.free.shape)
        by_field = self._contrasts.T @ by_place / COUPLING_PER_PARAMETER
        rows[:, self.groups()] = by_field.reshape(self.n_spins, self.n_spins, -1)
        parameters: Array = rows * self.free
        return parameters

    def _places(self) -> tuple[Array, Array, Array, Array]:
        """Return the index that takes couplings by state to the layout [i, j, place, place]."""
        units = np.arange(self.n_spins)
        targets = self.targets[:, None, :, None]
        sources = self.sources[None, :, None, :]
        return units[:, None, None, None], targets, units[None, :, None, None], sources

    def _with_unseen_states(self, intercept: Array, by_state: Array, proba: float) -> Array:
        """Replace -∞ by a field that shares ``proba`` among those states, at the mean input."""
        is_unseen = np.isinf(intercept)
        mean_fields = intercept + (by_state * self.shares).sum(axis=(2, 3))
        n_unseen = np.maximum(is_unseen.sum(axis=1, keepdims=True), 1)
        unseen = special.logsumexp(mean_fields, axis=1, keepdims=True) + np.log(proba / n_unseen)
        filled = np.where(is_unseen, unseen, intercept)
        centred: Array = filled - filled.mean(axis=1, keepdims=True)
        return centred


def _listed(has_state: Array) -> Array:
    """Return the codes of each unit's states, padded to one length of at least two."""
    n_places = max(has_state.sum(axis=1).max(), 2)
    codes = np.argsort(~has_state, axis=1, kind="stable")[:, :n_places]
    return np.where(np.take_along_axis(has_state, codes, axis=1), codes, _NO_STATE)


objective_of.register(PottsProblem, PottsObjective)

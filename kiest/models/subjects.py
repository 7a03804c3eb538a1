"""The fields of subjects: fitted for those of the training data, and learned for new ones.

A new subject starts with the mean field. After each step its field is updated from what has just
happened, so a score on a held-out subject rests on that subject's past alone.
"""

import math

import numpy as np

from kiest.data.trials import Trials
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array

# This floor on the variance between subjects keeps its inverse finite.
_MIN_VARIANCE = 1e-6
# A flip is never taken to be surer than this, which keeps the slope of its likelihood finite.
_MAX_FLIP_PROBA = 1 - 1e-9


class SubjectFields:
    """What the subjects of some data add to a model's fields.

    Parameters
    ----------
    by_subject, keys
        The offsets of the fitted subjects, (n_subjects, n_spins), and their keys.
    """

    def __init__(self, by_subject: Array, keys: Array, trials: Trials) -> None:
        self.trials = trials
        self.subjects = trials.rows.subjects if len(keys) > 1 else None
        if self.subjects is None:
            return
        place_of = {key: place for place, key in enumerate(keys.tolist())}
        places = np.array([place_of.get(key, -1) for key in self.subjects.keys.tolist()])
        self.is_new = places < 0
        self.fitted = np.where(self.is_new[:, None], 0.0, by_subject[places])
        self.learned = np.zeros(self.fitted.shape)
        variance = np.maximum(by_subject[keys != ""].var(axis=0), _MIN_VARIANCE)
        self.precisions = np.ones(self.fitted.shape) / variance

    def known(self, rows: slice) -> Array | float:
        """Return the fitted offsets of some rows, which are 0 for a new subject."""
        return 0.0 if self.subjects is None else self.fitted[self.subjects.of_row[rows]]

    def add_learned(
        self, rows: slice, fields: Array, delay: int = 1, rate: Array | None = None
    ) -> Array:
        """Add the offsets of new subjects to the ``fields`` of the next chunk of rows, in place.

        A field acts on the row ``delay`` steps later. ``rate`` is how often each spin is updated,
        if not at every step.
        """
        if self.subjects is None or not self.is_new.any():
            return fields
        trials = self.trials
        indices = np.arange(rows.start, rows.stop)
        later = np.minimum(indices + delay, trials.n_rows - 1)
        of_row = self.subjects.of_row[rows]

        chances = np.ones(fields.shape) * self.is_new[of_row, None]
        if delay:
            chances *= trials.rows.has_next()[rows, None]
        if trials.missing is not None:
            chances *= ~trials.missing[later].flags()
        # A spin that is surely redrawn may be taken to start from either state.
        before = np.ones(fields.shape, np.int8)
        is_continuous = False
        if rate is not None and trials.updates is None:
            before = trials.states[rows].signs(np.int8)
            chances *= rate
            if trials.missing is not None:
                chances *= ~trials.missing[rows].flags()
            if trials.dwell is not None:
                chances *= np.append(trials.dwell, 0)[rows, None]
                is_continuous = True
        elif trials.updates is not None:
            chances *= trials.updates[rows].flags()

        after = trials.states[later].signs(np.int8)
        _follow_subjects(
            of_row, before, after, chances, is_continuous, self.learned, self.precisions, fields
        )
        return fields


@kernel
def _follow_subjects(
    subjects: Array,
    before: Array,
    after: Array,
    chances: Array,
    is_continuous: bool,
    offsets: Array,
    precisions: Array,
    fields: Array,
) -> None:
    """Add each subject's offset to the field H, and then update it by a step of Fisher scoring.

    A spin in state s is updated with the chance γ, and so flips with p = γ (1 - s tanh H) / 2. With
    a = 1 + s tanh H, the log-likelihood has the slope -s a (flip - p) / (1 - p) in H, and the
    information a² p / (1 - p). In continuous time p is an expected count, and 1 - p becomes 1.
    """
    for row in range(len(fields)):
        subject = subjects[row]
        for spin in range(fields.shape[1]):
            fields[row, spin] += offsets[subject, spin]
            if chances[row, spin] == 0:
                continue
            state = before[row, spin]
            alignment = 1 + state * math.tanh(fields[row, spin])
            p_flip = chances[row, spin] * (1 - alignment / 2)
            p_stay = 1.0 if is_continuous else 1 - min(p_flip, _MAX_FLIP_PROBA)
            surprise = (after[row, spin] != state) - p_flip
            precisions[subject, spin] += alignment**2 * p_flip / p_stay
            slope = -state * alignment * surprise / p_stay
            offsets[subject, spin] += slope / precisions[subject, spin]

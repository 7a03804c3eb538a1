"""The rounds of stochastic EM, and the test of whether they have settled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.models.kinetic import random_state_near
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array

_HELD_ROUNDS = 10  # A prior that is learned from the first, weak couplings would hold them there.
_WINDOW = 5


def require_rounds_memory(n_rows: int, n_spins: int) -> None:
    """Refuse rounds whose arrays, with a few numbers for each entry, do not fit."""
    work = f"EM on data of shape {n_rows, n_spins}"
    require_memory(24 * n_rows * n_spins, work, "Use fewer units or steps.")


def first_guess(
    trials: Trials, mean: Array, rng: np.random.Generator, lingering: bool = False
) -> tuple[Array, Array]:
    """Fill the gaps with independent spins, and flag those that may be redrawn.

    If spins are ``lingering``, a gap holds the value before it instead.
    """
    shape = trials.n_rows, trials.n_spins
    require_rounds_memory(*shape)
    signs = trials.states.signs(np.int8)
    if trials.missing is None:
        return signs, np.zeros(shape, bool)
    missing = trials.missing.flags()
    for rows in row_chunks(*shape):
        np.copyto(signs[rows], random_state_near(mean, len(signs[rows]), rng), where=missing[rows])
    steps, is_later = np.arange(shape[0]), trials.positions() > 0
    for column, gaps in zip(signs.T, missing.T, strict=True) if lingering else ():
        column[:] = column[np.maximum.accumulate(np.where(gaps & is_later, 0, steps))]
    return signs, missing & (np.abs(mean) < 1)  # A constant unit stays constant in its gaps.


class Rounds:
    """Alternate M-steps and E-steps on ``estimator``, and keep the history.

    An ``alpha`` of "auto" takes one step of its rule in each round, and not all of them at once.
    """

    def __init__(
        self, estimator: Any, trials: Trials, rng: np.random.Generator, n_jobs: int | None
    ) -> None:
        self.estimator, self.trials, self.rng, self.n_jobs = estimator, trials, rng, n_jobs
        self.learn_prior = estimator.get_params().get("alpha") == "auto"
        if self.learn_prior:
            estimator.alpha = 1.0
        self.signs, self.missing = first_guess(trials, trials.mean(), rng, estimator._lingers)
        self.has_gaps = bool(self.missing.any())
        self.history: dict[str, list[float]] = {"d_obs": [], "d_mis": [], "coef_rms": []}
        self.chances = np.empty(0)

    def __len__(self) -> int:
        return len(self.history["d_obs"])

    def step(self, draw: Callable[[Any, Trials], Terms] | None = None) -> None:
        """Fit the completed data, then redraw the gaps under that fit, or under a ``draw``."""
        if self.learn_prior and len(self) >= self._n_held:
            self.estimator.alpha = self.estimator.next_alpha()
        completed = self.trials.completed(self.signs)
        fitted = self.estimator.fit(completed).terms_
        if draw is not None:
            self.estimator.terms_ = draw(self.estimator, completed)
        chain = self.estimator.conditional_sampler().chain(completed, self.signs, self.missing)
        self.estimator.terms_, self.chances = fitted, np.empty(0)  # Make room for the new ones.
        self.chances, *values = chain.sweep(self.rng, self.n_jobs)
        values.append(float(np.sqrt(np.mean(fitted.couplings[0] ** 2))))
        for record, value in zip(self.history.values(), values, strict=True):
            record.append(value)

    def settled(self, tol: float) -> bool:
        """Test whether the couplings' size changes by less than a share ``tol`` in a round."""
        if not self.has_gaps and not self.learn_prior:
            return True
        sizes = np.array(self.history["coef_rms"][self._n_held * self.learn_prior :])
        if len(sizes) < 2 * _WINDOW:
            return False
        before, now = sizes[-2 * _WINDOW :].reshape(2, -1).mean(axis=1)
        return bool(abs(now - before) <= tol * _WINDOW * max(now, self.trials.n_rows**-0.5))

    def proba(self, chances: Array) -> Array:
        """Return the chance that each entry is active, given that of the gaps."""
        proba = (self.signs > 0).astype(float)
        proba[self.missing] = chances
        return proba

    @property
    def _n_held(self) -> int:
        return _HELD_ROUNDS if self.has_gaps else 1

"""The rounds of stochastic EM, and the test of whether they have settled."""

from typing import Any

import numpy as np

from kiest.data.trials import Trials
from kiest.models.kinetic import random_state_near
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array

_HELD_ROUNDS = 10  # A prior that is learned from the first, weak couplings would hold them there.
_WINDOW = 5


def first_guess(trials: Trials, mean: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Fill the gaps with independent spins, and flag those that may be redrawn."""
    shape = trials.n_rows, trials.n_spins
    require_memory(
        30 * shape[0] * shape[1], f"EM on data of shape {shape}", "Use fewer units or steps."
    )
    signs = trials.states.signs(np.int8)
    if trials.missing is None:
        return signs, np.zeros(shape, bool)
    missing = trials.missing.flags()
    np.copyto(signs, random_state_near(mean, trials.n_rows, rng), where=missing)
    return signs, missing & (np.abs(mean) < 1)  # A constant unit stays constant in its gaps.


class Rounds:
    """Alternate M-steps and E-steps on ``estimator``, and keep the history.

    An ``alpha`` of "auto" takes one step of its rule in each round, and not all of them at once.
    """

    def __init__(self, estimator: Any, trials: Trials, rng: np.random.Generator) -> None:
        self.estimator, self.trials, self.rng = estimator, trials, rng
        self.learn_prior = estimator.get_params().get("alpha") == "auto"
        if self.learn_prior:
            estimator.alpha = 1.0
        self.signs, self.missing = first_guess(trials, trials.mean(), rng)
        self.history: dict[str, list[float]] = {"d_obs": [], "d_mis": [], "coef_rms": []}
        self.chances = np.empty(0)

    def __len__(self) -> int:
        return len(self.history["d_obs"])

    def step(self) -> None:
        """Fit the completed data, then redraw the gaps under that fit."""
        if self.learn_prior and len(self) >= self._n_held:
            self.estimator.alpha = self.estimator.next_alpha()
        completed = self.trials.completed(self.signs)
        self.estimator.fit(completed)
        chain = self.estimator.conditional_sampler().chain(completed, self.signs, self.missing)
        values = *chain.discrepancies(), float(np.sqrt(np.mean(self.estimator.coef_**2)))
        for record, value in zip(self.history.values(), values, strict=True):
            record.append(value)
        self.chances = chain.sweep(self.rng)

    def settled(self, tol: float) -> bool:
        """Test whether the couplings' size changes by less than a share ``tol`` in a round."""
        if not self.missing.any() and not self.learn_prior:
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
        return _HELD_ROUNDS if self.missing.any() else 1

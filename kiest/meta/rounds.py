"""The rounds of stochastic EM, and the test of whether they have settled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.likelihood import WEAK_ALPHA
from kiest.estimators.readers.rasters import Dynamics
from kiest.models.kinetic import random_state_near
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array

# The prior is not learned in the first rounds. Their couplings are weak, and a prior learned from
# them would keep them so.
_ROUNDS_OF_FIXED_PRIOR = 10
# The size of the couplings is averaged over so many rounds, since each one has the noise of a draw.
_WINDOW = 5
_BYTES_FOR_EACH_ENTRY = 24  # The signs, the masks and a few probabilities.


class Draw(NamedTuple):
    """Completed data as ±1, a mask of their gaps, and the probability of +1 in each gap."""

    signs: Array
    missing: Array
    gap_proba: Array

    def active_proba(self, dtype: DTypeLike) -> Array:
        """Return the probability that each entry is active, which is 0 or 1 where it was seen."""
        proba: Array = (self.signs > 0).astype(dtype)
        np.put(proba, np.flatnonzero(self.missing), self.gap_proba)  # A mask would be slower.
        return proba


def require_rounds_memory(n_rows: int, n_spins: int) -> None:
    """Refuse rounds whose arrays do not fit in memory."""
    work = f"EM on data of shape {n_rows, n_spins}"
    require_memory(_BYTES_FOR_EACH_ENTRY * n_rows * n_spins, work, "Use fewer units or steps.")


def first_guess(
    estimator: IsingEstimator, trials: Trials, mean: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return ±1 states with their gaps filled in, and a mask of the entries that may be redrawn.

    The gaps get independent spins of the given mean. Under asynchronous updates a spin seldom
    changes, so there a gap gets the value before it.
    """
    require_rounds_memory(trials.n_rows, trials.n_spins)
    signs = trials.states.signs(np.int8)
    if trials.missing is None:
        return signs, np.zeros(signs.shape, bool)
    missing = trials.missing.flags()
    for rows in row_chunks(trials.n_rows, trials.n_spins):
        independent = random_state_near(mean, len(signs[rows]), rng)
        signs[rows] += missing[rows] * (independent - signs[rows])
    if estimator._make_reader().rasters.dynamics is Dynamics.ASYNCHRONOUS:
        steps = np.arange(trials.n_rows)
        has_previous = trials.rows.positions() > 0
        for column, gaps in zip(signs.T, missing.T, strict=True):
            last_known = np.maximum.accumulate(np.where(gaps & has_previous, 0, steps))
            column[:] = column[last_known]
    return signs, missing & (np.abs(mean) < 1)  # A constant unit stays constant in its gaps.


class Rounds:
    """Alternates M-steps and E-steps on ``estimator``, and keeps their history.

    An ``alpha`` of "auto" takes one step of its rule in each round, and not all of them at once.
    """

    def __init__(
        self,
        estimator: IsingEstimator,
        trials: Trials,
        rng: np.random.Generator,
        n_jobs: int | None,
    ) -> None:
        self.estimator = estimator
        self.trials = trials
        self.rng = rng
        self.n_jobs = n_jobs
        self.learns_prior = estimator.get_params().get("alpha") == "auto"
        if self.learns_prior:
            estimator.alpha = WEAK_ALPHA
        self.signs, self.missing = first_guess(estimator, trials, trials.mean(), rng)
        self.has_gaps = bool(self.missing.any())
        self.gap_proba = np.empty(0)
        self.history: dict[str, list[float]] = {"d_obs": [], "d_mis": [], "coef_rms": []}

    def __len__(self) -> int:
        return len(self.history["d_obs"])

    @property
    def last_draw(self) -> Draw:
        return Draw(self.signs, self.missing, self.gap_proba)

    def step(self, draw_terms: Callable[[IsingEstimator, Trials], Terms] | None = None) -> None:
        """Fit the completed data, then redraw the gaps under that fit or under drawn terms."""
        if self.learns_prior and len(self) >= self._n_rounds_of_fixed_prior:
            self.estimator.alpha = self.estimator._next_alpha()
        completed = self.trials.completed(self.signs)
        fitted = self.estimator.fit(completed).terms_

        if draw_terms is not None:
            self.estimator.terms_ = draw_terms(self.estimator, completed)
        chain = self.estimator._conditional_sampler().chain(completed, self.signs, self.missing)
        self.estimator.terms_ = fitted
        self.gap_proba = np.empty(0)  # This frees the memory before the new ones are made.
        self.gap_proba, d_obs, d_mis = chain.sweep(self.rng, self.n_jobs)

        self.history["d_obs"].append(d_obs)
        self.history["d_mis"].append(d_mis)
        self.history["coef_rms"].append(float(np.sqrt(np.mean(fitted.couplings[0] ** 2))))

    def have_settled(self, tol: float) -> bool:
        """Test whether the couplings' size changes by less than a share ``tol`` in a round."""
        if not self.has_gaps and not self.learns_prior:
            return True
        n_skipped = self._n_rounds_of_fixed_prior if self.learns_prior else 0
        sizes = np.array(self.history["coef_rms"][n_skipped:])
        if len(sizes) < 2 * _WINDOW:
            return False
        before, now = sizes[-2 * _WINDOW :].reshape(2, _WINDOW).mean(axis=1)
        # Couplings that shrink towards zero are compared with their standard error instead.
        scale = max(now, self.trials.n_rows**-0.5)
        return bool(abs(now - before) <= tol * _WINDOW * scale)

    @property
    def _n_rounds_of_fixed_prior(self) -> int:
        return _ROUNDS_OF_FIXED_PRIOR if self.has_gaps else 1

"""Couplings that change slowly."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator, clone

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory
from kiest.runtime.progress import progress
from kiest.runtime.types import Array

_BYTES_FOR_EACH_COUPLING = 24  # Each window's float64 is held in its fit, the path and the mean.


class MovingWindow(MetaEstimator):
    """Fit J(t) on the steps from t to t + ``window``, for t = 0, ``step``, 2 ``step``, …

    Choose it to follow couplings that change slowly. With trials, each window pools the same steps
    of them all. ``coef_``, ``score`` and ``sample`` use the mean over the windows; a field
    that varies in time is pieced together from them.

    Hoang et al., arXiv:1705.06384.

    Parameters
    ----------
    estimator : estimator, optional
        By default ``MaximumLikelihood()``.
    window, step : int, optional
        In rows. By default a window is a quarter of the recording, and a step is half a window.
        Windows are whole, so fewer than ``step`` rows at the end may go unused.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    coef_path_ : array of shape (n_windows, n_spins, n_spins)
        The couplings of each window.
    intercept_path_ : array of shape (n_windows, n_spins)
        Its fields.
    window_starts_ : array of shape (n_windows,)
        Its first row.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(3000, 4, random_state=0)
    >>> MovingWindow(window=1000, step=500).fit(spins).coef_path_.shape
    (5, 4, 4)
    """

    _state: ClassVar[tuple[str, ...]] = ("coef_path_", "intercept_path_", "window_starts_")

    window: int | None
    step: int | None
    verbose: bool

    def __init__(
        self,
        estimator: IsingEstimator | None = None,
        *,
        window: int | None = None,
        step: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if any(key.endswith("n_hidden") for key in BaseEstimator.get_params(self)):
            raise ValueError(
                "MovingWindow cannot average HiddenUnits, since each window would find hidden "
                "units of its own. Fit HiddenUnits to each window by itself."
            )

    def _fit(self, trials: Trials) -> None:
        if trials.dwell is not None:
            raise ValueError("MovingWindow counts rows: fit each of events.split(n) instead.")
        n_steps = int(np.diff(trials.rows.origins).max())
        window = self.window or max(2, n_steps // 4)
        if window > n_steps:
            raise ValueError(f"window is {window}, but the longest recording has {n_steps} steps.")
        starts = range(0, n_steps - window + 1, self.step or window // 2)
        work = f"Keeping {len(starts):,} windows of {trials.n_spins} spins"
        n_bytes = _BYTES_FOR_EACH_COUPLING * len(starts) * trials.n_spins**2
        require_memory(n_bytes, work, "Raise step.")

        estimator = clone(self._inner())
        fits: list[Terms] = []
        with progress(len(starts), "window", self.verbose) as advance:
            for start in starts:
                fits.append(
                    estimator.fit(trials.take(trials.rows.window(start, start + window))).terms_
                )
                advance()
        mean_fit = fits[0].mean(fits)
        if mean_fit.varies_in_time:
            fit_by_start = dict(zip(starts, fits, strict=True))
            last_start = n_steps - window
            if last_start not in fit_by_start:  # The field is needed up to the very last step.
                fit_by_start[last_start] = estimator.fit(
                    trials.take(trials.rows.window(last_start, n_steps))
                ).terms_
            field = _whole_field(fit_by_start, mean_fit, trials.mean(), n_steps)
            mean_fit = replace(mean_fit, intercept=field)

        self.estimator_ = estimator
        self.terms_ = mean_fit
        self.window_starts_ = np.array(starts)
        self.coef_path_ = np.array([fit.couplings[0] for fit in fits])
        self.intercept_path_ = np.array([fit.intercept for fit in fits])

    def _default_estimator(self) -> IsingEstimator:
        return MaximumLikelihood()


def _whole_field(
    fit_by_start: dict[int, Terms], mean_fit: Terms, mean: Array, n_steps: int
) -> Array:
    """Average the windows' fields where they overlap, and interpolate where none reaches."""
    total = np.zeros((n_steps - 1, len(mean)))
    n_windows = np.zeros(n_steps - 1)
    for start, fit in fit_by_start.items():
        steps = slice(start, start + len(fit.intercept))
        # Each field was fitted beside its own couplings, so it takes over their mean difference.
        total[steps] += fit.intercept + (fit.couplings - mean_fit.couplings).sum(axis=0) @ mean
        n_windows[steps] += 1
    covered = np.flatnonzero(n_windows)
    fields = total[covered].T / n_windows[covered]
    return np.column_stack([np.interp(np.arange(n_steps - 1), covered, field) for field in fields])

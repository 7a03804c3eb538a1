"""Repeated trials, with a field for each spin and time."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import RasterEstimator
from kiest.estimators.hyperparameters import one_of, store_parameters
from kiest.estimators.synchronous.maximum_likelihood import LaggedLikelihood
from kiest.models.design import Design, lagged
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array
from kiest.solvers.nonstationary import driven_mean_field
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, RowGroups, Settings, Solution
from kiest.solvers.regression.solve import solve

# Mean field starts from the fields of independent spins, which are cheap to fit almost exactly.
_FIELD_TOL = 1e-7


def _length_of_repeats(trials: Trials) -> int:
    lengths = np.unique(trials.rows.lengths)
    if trials.rows.n_trials < 2:
        raise ValueError(
            "A field that varies in time needs at least two repeated trials, but this is a single "
            "trial. Pass (n_trials, n_steps, n_spins); split_into_trials cuts up a recording."
        )
    if len(lengths) > 1 or lengths[0] < 2:
        raise ValueError(
            "A field that varies in time needs trials of equal length, of two steps or more; got "
            f"lengths {lengths[:10].tolist()}. Trim them to the shortest."
        )
    return int(lengths[0])


def problem_by_time(
    trials: Trials,
    field_alpha: float,
    support: Array | bool,
    inputs: Bits | None = None,
    real: Array | None = None,
) -> Problem:
    """Return the regressions with an offset for each time, on the spins or on other ``inputs``.

    ``real`` holds further inputs, in rows that go step by step.
    """
    n_transitions = _length_of_repeats(trials) - 1
    if inputs is None and np.any(support):
        inputs = trials.states
    design = replace(Design.by_time(trials, inputs), real=real)
    bounds = np.arange(n_transitions + 1) * (len(design.rows) // n_transitions)
    times = RowGroups(bounds, precision=float(field_alpha))
    return Problem(design, Draws(trials.states[1:]), support, times=times)


def fit_independent(trials: Trials, field_alpha: float, n_jobs: int | None) -> Solution:
    """Fit a field for each spin and time, with no couplings."""
    problem = problem_by_time(trials, field_alpha, support=False)
    return solve(problem, Settings(tol=_FIELD_TOL, n_jobs=n_jobs))


class NonstationaryMaximumLikelihood(LaggedLikelihood):
    """Maximum likelihood with H_i(t) = b_i + u_i(t) + Σ_j J_ij s_j(t), for repeated trials.

    Choose it when a repeated stimulus drives the units: a stationary fit would take that shared
    drive for couplings. The penalty gains field_alpha · Σ_t u_i(t)² / 2.

    Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011).

    Parameters
    ----------
    alpha, support
        As in ``AsyncSUH``.
    field_alpha : float
        How strongly each field is shrunk towards its mean over time. This keeps it finite at times
        when a unit is silent in every trial. Much more than the default leaves a part of the
        stimulus to the couplings.
    l1_ratio, self_couplings, n_lags, n_basis, tol, max_iter, warm_start, binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    intercept_ : array of shape (n_steps - 1, n_spins)
        b + u(t); row t acts between steps t and t + 1.

    Examples
    --------
    >>> import numpy as np
    >>> from kiest.datasets import make_kinetic_ising
    >>> drive = np.sin(np.arange(49))[:, None]
    >>> spins, coef, _ = make_kinetic_ising(50, 5, intercept=drive, n_trials=400, random_state=0)
    >>> model = NonstationaryMaximumLikelihood().fit(spins)
    >>> model.intercept_.shape, bool(abs(model.coef_ - coef).max() < 0.06)
    ((49, 5), True)
    """

    field_alpha: float

    def __init__(
        self,
        *,
        alpha: float | None = None,
        l1_ratio: float = 0.0,
        field_alpha: float = 0.15,
        self_couplings: bool = True,
        support: ArrayLike | None = None,
        n_lags: int = 1,
        n_basis: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        warm_start: bool = False,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _problem_with(self, predictors: Predictors, trials: Trials, keep: Array | None) -> Problem:
        if self.n_lags >= _length_of_repeats(trials):
            raise ValueError(f"n_lags={self.n_lags} must be less than the steps of a trial.")
        free = predictors.free(self._allowed_couplings(trials))
        pasts = _pasts(trials, self.n_lags)
        inputs = predictors.binary_inputs(trials, pasts)
        if predictors.basis is None:
            return problem_by_time(trials, self.field_alpha, free, inputs if free.any() else None)
        filtered = _filtered(pasts, predictors.basis, trials.rows.n_trials)
        return problem_by_time(trials, self.field_alpha, free, inputs, filtered)

    def _store_solution(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        super()._store_solution(trials, problem, solution)
        intercept = self.intercept_ + solution.offsets.T
        # The fit took the units to be silent before a trial, where the model puts their mean.
        for step in range(self.n_lags - 1):
            intercept[step] -= self.lag_coef_[step + 1 :].sum(axis=0) @ (1 + trials.mean())
        self.intercept_ = intercept


def _pasts(trials: Trials, n_lags: int) -> list[Bits]:
    """Return the spins at each lag, which are silent before a trial. The fields make up for it."""
    pasts = lagged(trials, n_lags)
    for lag in range(1, n_lags):
        pasts[lag].packed[trials.rows.positions() < lag] = 0
    return pasts


def _filtered(pasts: list[Bits], basis: Array, n_trials: int) -> Array:
    """Return Σ_lag basis[lag, k] s_j(t - lag) for each k and j, in rows that go step by step."""
    rows = np.arange(len(pasts[0])).reshape(n_trials, -1)[:, :-1].T.ravel()
    shape = len(rows), basis.shape[1], pasts[0].n_columns
    require_memory(16 * int(np.prod(shape)), "n_basis on these trials", "Use n_lags alone.")
    filtered = np.empty(shape)
    for chunk in row_chunks(len(rows), len(pasts) * shape[2]):
        signs = np.stack([past[rows[chunk]].signs(float) for past in pasts], axis=1)
        filtered[chunk] = basis.T @ signs
    return filtered.reshape(len(rows), -1)


class NonstationaryMeanField(RasterEstimator):
    """J_i = ⟨D_i(t)⟩ ⟨(1 - m_i²(t+1)) C(t)⟩⁻¹, with moments over trials and ⟨⟩ over time.

    Choose it for repeated trials of weakly coupled spins.

    Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011).

    Parameters
    ----------
    method : {"naive", "tap", "iterative_tap"}
        "tap" divides by 1 - F as ``TAP`` does, with F averaged over time. "iterative_tap" keeps
        1 - F_i(t) inside the mean (the paper's Eq. 14). It takes a few times as long, and is
        closer where the drive is strong. Both set ``tap_valid_``.
    alpha : float
        The precision of a Gaussian prior on the couplings.
    field_alpha, binarize, n_jobs
        As in ``NonstationaryMaximumLikelihood``.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(30, 5, g=0.2, n_trials=50, random_state=0)
    >>> NonstationaryMeanField(method="tap").fit(spins).intercept_.shape
    (29, 5)
    """

    _state: ClassVar[tuple[str, ...]] = ("tap_valid_",)
    _checks: ClassVar = {"method": one_of("naive", "tap", "iterative_tap")}

    method: str
    alpha: float
    field_alpha: float
    n_jobs: int | None

    def __init__(
        self,
        *,
        method: str = "naive",
        alpha: float = 1.0,
        field_alpha: float = 0.5,
        binarize: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        store_parameters(self, locals())

    def _fit(self, trials: Trials) -> None:
        independent = fit_independent(trials, self.field_alpha, self.n_jobs)
        problem = problem_by_time(trials, self.field_alpha, support=True)
        if not self.alpha:
            diagnostics.warn_collinear(trials, problem.spectrum)
        estimate = driven_mean_field(
            problem, independent, float(self.alpha), self.method, self.n_jobs
        )
        diagnostics.warn_tap(trials, estimate.valid, "NonstationaryMaximumLikelihood")
        self.coef_ = estimate.couplings
        self.intercept_ = estimate.fields
        if self.method != "naive":
            self.tap_valid_ = estimate.valid

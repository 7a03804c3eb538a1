"""The mean-field inversions of Zeng, Aurell, Alava & Mahmoudi (2011)."""

from kiest.data.trials import Trials
from kiest.estimators.asynchronous.base import AsynchronousEstimator, UpdateRate
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.streaming import MomentEstimator, TAPEstimator
from kiest.models.moments import Moments
from kiest.runtime.types import Array
from kiest.solvers import mean_field
from kiest.solvers.mean_field import Estimate, Response


class AsynchronousMoments(MomentEstimator, AsynchronousEstimator):
    """Mean field with D = C + Ċ / γ."""

    def _update_rates(self, trials: Trials, moments: Moments) -> Array:
        self._store_rate(trials, self._find_rate(trials, moments))
        return self.update_rate_


class AsyncNaiveMeanField(AsynchronousMoments):
    """J = A⁻¹ (C + Ċ / γ) C⁻¹ with A = diag(1 - m²).

    Choose it for weak couplings and data that must be streamed through ``partial_fit``.

    Zeng, Aurell, Alava & Mahmoudi, Phys. Rev. E 83, 041135 (2011).

    Parameters
    ----------
    update_rate
        As in ``AsyncSUH``.
    alpha, binarize
        As in ``NaiveMeanField``.

    Attributes
    ----------
    update_rate_, continuous_
        As in ``AsyncSUH``.

    Examples
    --------
    >>> from kiest.datasets import make_flip_events
    >>> events, _, _ = make_flip_events(20_000.0, 10, g=0.2, update_rate=2.0, random_state=0)
    >>> round(float(AsyncNaiveMeanField().fit(events).update_rate_.mean()), 1)
    2.0
    """

    def __init__(
        self, *, update_rate: UpdateRate = "auto", alpha: float = 1.0, binarize: float | None = None
    ) -> None:
        store_parameters(self, locals())

    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        return mean_field.naive(response)


class AsyncTAP(TAPEstimator, AsynchronousMoments):
    """``AsyncNaiveMeanField`` divided by 1 - F, with F from the cubic of ``TAP``.

    Choose it for streamed data up to a coupling strength of about 0.3.

    Zeng, Aurell, Alava & Mahmoudi, Phys. Rev. E 83, 041135 (2011).

    Parameters
    ----------
    update_rate
        As in ``AsyncSUH``.
    method, alpha, tol, max_iter, binarize, verbose
        As in ``TAP``.

    Attributes
    ----------
    update_rate_, continuous_
        As in ``AsyncSUH``.
    tap_valid_
        As in ``TAP``.

    Examples
    --------
    >>> from kiest.datasets import make_flip_events
    >>> events, coef, _ = make_flip_events(50_000.0, 20, g=0.25, random_state=0)
    >>> bool(abs(AsyncTAP().fit(events).coef_ - coef).max() < 0.03)
    True
    """

    _alternative = "AsyncSHO"

    def __init__(
        self,
        *,
        update_rate: UpdateRate = "auto",
        method: str = "cubic",
        alpha: float = 1.0,
        tol: float = 1e-10,
        max_iter: int = 10_000,
        binarize: float | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

"""Mean-field inversions, from one pass over the data."""

from typing import ClassVar

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.streaming import MomentEstimator, TAPEstimator
from kiest.solvers import mean_field
from kiest.solvers.mean_field import Estimate, Iteration, Response


class NaiveMeanField(MomentEstimator):
    """J = A⁻¹ D C⁻¹ with A = diag(1 - m²), and b = atanh m - J m.

    Choose it for weak couplings or a first look. It underestimates strong couplings.

    Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011).

    Parameters
    ----------
    alpha : float
        The precision of a Gaussian prior, which adds alpha / (L A_ii) to the diagonal of C.
    binarize : float, optional
        Entries above this threshold count as active.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, coef, _ = make_kinetic_ising(40_000, 10, g=0.2, random_state=0)
    >>> model = NaiveMeanField().partial_fit(spins[:20_000]).partial_fit(spins[20_000:])
    >>> bool(abs(model.coef_ - coef).max() < 0.03)
    True
    """

    def __init__(self, *, alpha: float = 1.0, binarize: float | None = None) -> None:
        store_parameters(self, locals())

    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        return mean_field.naive(response)


class TAP(TAPEstimator):
    """J = J_naive / (1 - F), where F (1 - F)² = (1 - m_i²) Σ_j (J_ij^naive)² (1 - m_j²).

    Choose it up to a coupling strength of about 0.5; beyond that the cubic loses its root.

    Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011).

    Parameters
    ----------
    method : {"cubic", "iteration"}
        Whether F comes from the cubic in closed form, or from iterating it.
    tol, max_iter, verbose
        For "iteration": the change in F at which to stop, the most steps, and a progress bar.
    alpha, binarize
        As in ``NaiveMeanField``.

    Attributes
    ----------
    tap_valid_ : boolean array of shape (n_spins,)
        Whether the cubic has three real roots. Where it has not, F is 1/3.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(20_000, 20, g=0.25, random_state=0)
    >>> bool(TAP().fit(spins).tap_valid_.all())
    True
    """

    _alternative = "ExactMeanField or MaximumLikelihood"

    def __init__(
        self,
        *,
        method: str = "cubic",
        alpha: float = 1.0,
        tol: float = 1e-10,
        max_iter: int = 10_000,
        binarize: float | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())


class ExactMeanField(MomentEstimator):
    """J_i = (D C⁻¹)_i / E[1 - tanh² H_i], for a Gaussian H_i with E[tanh H_i] = m_i.

    Choose it for large, densely coupled networks at any strength, above all when the data must be
    streamed. The fields of sparse spike trains are far from Gaussian.

    Mézard & Sakellariou, J. Stat. Mech. L07001 (2011).

    Parameters
    ----------
    tol, max_iter, verbose
        The accuracy of the width of H_i, the most steps to find it, and a progress bar.
    alpha, binarize
        As in ``NaiveMeanField``.

    Attributes
    ----------
    valid_ : boolean array of shape (n_spins,)
        Whether the equations have a solution. Where they have not, the result is naive mean field.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, coef, _ = make_kinetic_ising(20_000, 50, random_state=0)
    >>> round(float(((ExactMeanField().fit(spins).coef_ - coef) ** 2).mean() ** 0.5), 2)
    0.01
    """

    _state: ClassVar[tuple[str, ...]] = ("valid_", "n_iter_")

    tol: float
    max_iter: int
    verbose: bool

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        tol: float = 1e-8,
        max_iter: int = 100,
        binarize: float | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        estimate = mean_field.exact(response, Iteration(self.tol, self.max_iter, self.verbose))
        approximation = "a Gaussian field, so they are those of naive mean field"
        diagnostics.warn_invalid(trials, estimate.valid, approximation, "MaximumLikelihood")
        if not estimate.converged:
            diagnostics.warn_unfinished(self.max_iter)
        self.valid_ = estimate.valid
        self.n_iter_ = estimate.n_iter
        return estimate

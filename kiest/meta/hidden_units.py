"""Units that were never recorded."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.attributes import TermAttribute
from kiest.estimators.base import IsingEstimator, RasterEstimator
from kiest.estimators.hyperparameters import Auto, store_parameters
from kiest.estimators.likelihood import read_support, with_one_penalty
from kiest.estimators.readers.rasters import Dynamics
from kiest.meta.rounds import Rounds
from kiest.meta.stochastic import IMPUTED, StochasticEM
from kiest.models.hidden import HiddenModel, with_hidden
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_count
from kiest.runtime.progress import progress
from kiest.runtime.types import Array, Seed

_AVERAGED_ROUNDS = 30  # So many draws of the hidden states are averaged, to lower their noise.
_MOST_ROUNDS = 2000
# Hidden units start with no couplings, and the fit is flat until they find a role. So it is not
# judged before this many rounds, and a few more for each hidden unit.
_FEWEST_ROUNDS = 60
_ROUNDS_FOR_EACH_HIDDEN_UNIT = 5


class HiddenUnits(TransformerMixin, StochasticEM):
    """Stochastic EM with further units that are missing throughout, and start as fair coins.

    Choose it when unrecorded units may drive the recorded ones, and search over ``n_hidden``.
    ``score`` predicts each step of the visible units from their own past, and filters the hidden
    ones from that past alone. The visible units may have gaps too.

    Parameters
    ----------
    estimator : synchronous estimator, optional
        It is used as given. By default ``MaximumLikelihood(alpha="auto")``, whose prior is learned.
    n_hidden : int
        The number of hidden units, which may be 0.
    max_iter : int or "auto"
        The most rounds; by default 2,000.
    tol : float
        The fit pauses on plateaus, so it stops only when the discrepancy has fallen by less than
        this share over the whole later half of its rounds. Then 30 more are averaged.
    random_state : int, Generator or None
        The source of randomness for the hidden states.
    binarize : float, optional
        Entries above this threshold count as active; by default, as the estimator has it.
    n_jobs : int, optional
        The number of workers. The result does not depend on it.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    coef_, intercept_ : arrays of shape (n_spins, n_spins) and (n_spins,)
        Those of the visible units.
    full_coef_ : array of shape (n_spins + n_hidden, n_spins + n_hidden)
        The couplings with the hidden units last. Their order and signs are arbitrary.
    hidden_proba_ : array shaped like the training data, with a column for each hidden unit
        The probability that it was active, given all the data.
    estimator_, alpha_, history_, n_iter_
        As in ``MissingDataEM``; the estimator covers the hidden units too.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, coef, _ = make_kinetic_ising(8000, 12, g=2.0, random_state=0)
    >>> model = HiddenUnits(n_hidden=1, random_state=0).fit(spins[:, :11])
    >>> bool(abs(np.corrcoef(model.hidden_proba_[:, 0], spins[:, 11])[0, 1]) > 0.7)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("hidden_proba_",)
    _checks: ClassVar = StochasticEM._checks | {"n_hidden": partial(check_count, low=0)}

    n_hidden: int
    estimator_: RasterEstimator
    lag_coef_ = TermAttribute("couplings")
    covariate_coef_ = TermAttribute("covariates")

    def __init__(
        self,
        estimator: IsingEstimator | None = None,
        *,
        n_hidden: int = 1,
        max_iter: int | Auto = "auto",
        tol: float = 2e-3,
        random_state: Seed = None,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    @property
    def terms_(self) -> Terms:  # type: ignore[override]
        return self.estimator_.terms_.of_units(np.arange(len(self.mean_)))

    @property
    def full_coef_(self) -> Array:
        return self.estimator_.coef_

    def why_untestable(self) -> str:
        return IMPUTED

    def transform(self, spins: Any) -> Array | list[Array]:
        """Return each hidden unit's likelier state at each step, as ±1, given all of ``spins``."""
        trials = self._read(spins)
        n_hidden = self._make_model().n_hidden
        draws = self._draws(with_hidden(trials, n_hidden), self.estimator_.mean_)
        total = np.zeros((trials.n_rows, n_hidden), np.float32)
        for draw in islice(draws, _AVERAGED_ROUNDS):
            total += draw.active_proba(np.float32)[:, trials.n_spins :]
        signs = np.where(total > _AVERAGED_ROUNDS / 2, 1, -1).astype(np.int8)
        return trials.shaped_like_input(signs)

    def fit_transform(
        self, spins: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> Array | list[Array]:
        """Fit, then return the hidden states of the same data."""
        return self.fit(spins, y, sample_weight).transform(spins)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the hidden units."""
        return np.array([f"hidden {k}" for k in range(self._make_model().n_hidden)], object)

    def _make_model(self) -> HiddenModel:
        check_is_fitted(self)
        kinetic = replace(self.estimator_._kinetic_model(), revises=True)
        return HiddenModel(kinetic, n_hidden=len(kinetic.mean) - len(self.mean_))

    def _fit(self, trials: Trials) -> None:
        most_rounds = _MOST_ROUNDS if self.max_iter == "auto" else self.max_iter
        has_unknowns = self.n_hidden > 0 or trials.missing is not None
        n_averaged = min(_AVERAGED_ROUNDS, math.ceil(most_rounds / 2)) if has_unknowns else 1
        n_visible = trials.n_spins
        fits: list[Terms] = []
        total_proba = np.zeros((trials.n_rows, self.n_hidden))
        inner = self._inner_with_hidden_units(trials)
        with (
            self._rounds(inner, with_hidden(trials, self.n_hidden)) as rounds,
            progress(None, "round", self.verbose) as advance,
        ):
            while not self._has_settled(rounds) and len(rounds) < most_rounds - n_averaged:
                rounds.step()
                advance()
            settled = self._has_settled(rounds)
            for _ in range(n_averaged):
                rounds.step()
                advance()
                fit = rounds.estimator.terms_
                # Hidden units may swap their roles or their signs, and then averaging starts anew.
                if fits and not _have_same_roles(fit, fits[0], n_visible):
                    fits = []
                    total_proba[:] = 0
                fits.append(fit)
                total_proba += rounds.last_draw.active_proba(np.float32)[:, n_visible:]
        if not settled:
            diagnostics.warn_unfinished(most_rounds)
        rounds.estimator.terms_ = Terms.mean(fits, sparse=True)
        self.hidden_proba_ = trials.shaped_like_input(total_proba / len(fits))
        self._store_rounds(rounds)

    def _inner_with_hidden_units(self, trials: Trials) -> IsingEstimator:
        """Return a copy of the inner estimator whose support, if any, allows the hidden units."""
        inner = self._inner()
        if not isinstance(inner, RasterEstimator) or inner._dynamics is not Dynamics.SYNCHRONOUS:
            raise ValueError(
                f"HiddenUnits wraps a synchronous estimator; got {type(inner).__name__}."
            )
        estimator: IsingEstimator = with_one_penalty(inner)
        if inner.get_params().get("support") is not None:
            allowed = read_support(inner.support, trials, inner.n_lags)
            padding = (0, 0), (0, self.n_hidden), (0, self.n_hidden)
            estimator.set_params(support=np.pad(allowed, padding, constant_values=True))
        return estimator

    def _has_settled(self, rounds: Rounds) -> bool:
        """Compare the discrepancy in the last eighth of the rounds with that before the middle."""
        n_rounds = len(rounds)
        if not self.n_hidden:
            return n_rounds > 0 and rounds.have_settled(self.tol)
        if n_rounds < _FEWEST_ROUNDS + _ROUNDS_FOR_EACH_HIDDEN_UNIT * self.n_hidden:
            return False
        discrepancies = np.array(rounds.history["d_obs"])
        before = discrepancies[n_rounds * 3 // 8 : n_rounds // 2].mean()
        now = discrepancies[n_rounds * 7 // 8 :].mean()
        return bool(before - now <= self.tol * now)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags


def _have_same_roles(fit: Terms, reference: Terms, n_visible: int) -> bool:
    """Test whether each hidden unit is most like itself in another fit, and with the same sign."""
    likeness = _hidden_couplings(reference, n_visible).T @ _hidden_couplings(fit, n_visible)
    units, matches = linear_sum_assignment(np.abs(likeness), maximize=True)
    return bool((matches == units).all() and (likeness[units, matches] >= 0).all())


def _hidden_couplings(fit: Terms, n_visible: int) -> Array:
    """Return a column for each hidden unit, with its couplings to and from the visible units."""
    outgoing = fit.couplings[:, :n_visible, n_visible:]
    incoming = fit.couplings.mT[:, :n_visible, n_visible:]
    n_lags = len(fit.couplings)
    return np.concatenate([outgoing, incoming]).reshape(2 * n_lags * n_visible, -1)

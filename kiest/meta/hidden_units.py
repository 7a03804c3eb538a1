"""Units that were never recorded."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from kiest.data.rasters.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.attributes import TermAttribute
from kiest.estimators.base import SynchronousEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.likelihood import read_support
from kiest.meta.rounds import Rounds
from kiest.meta.stochastic import IMPUTED, StochasticEM
from kiest.models.hidden import HiddenModel, with_hidden
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_count
from kiest.runtime.reporting import progress
from kiest.runtime.types import Array, Seed

_AVERAGED = 30
_FEWEST_ROUNDS, _FOR_EACH_HIDDEN, _MOST_ROUNDS = 60, 5, 2000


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
        The chance that it was active, given all the data.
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
    lag_coef_ = TermAttribute("couplings")
    covariate_coef_ = TermAttribute("covariates")

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_hidden: int = 1,
        max_iter: int | str = "auto",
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

    def transform(self, spins: Any) -> Any:
        """Return each hidden unit's likelier state at each step, as ±1, given all of ``spins``."""
        trials = self._read_more(spins)
        whole, total = with_hidden(trials, self._model().n_hidden), 0.0
        for signs, missing, chances in islice(self._draws(whole, self.estimator_.mean_), _AVERAGED):
            total += _hidden_part(signs, missing, chances, trials.n_spins)  # type: ignore[assignment]
        return trials.shaped_like_input(
            np.where(np.asarray(total) > _AVERAGED / 2, 1, -1).astype(np.int8)
        )

    def fit_transform(self, spins: Any, y: Any = None) -> Any:
        """Fit, then return the hidden states of the same data."""
        return self.fit(spins, y).transform(spins)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the hidden units."""
        return np.array([f"hidden {k}" for k in range(self._model().n_hidden)], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _fit(self, trials: Trials) -> None:
        inner, settings = self._inner(), {}
        if not isinstance(inner, SynchronousEstimator):
            raise ValueError(
                f"HiddenUnits wraps a synchronous estimator; got {type(inner).__name__}."
            )
        if inner.get_params().get("support") is not None:
            allowed = read_support(inner.support, trials, inner.n_lags)  # type: ignore[attr-defined]
            padding = (0, 0), (0, self.n_hidden), (0, self.n_hidden)
            settings["support"] = np.pad(allowed, padding, constant_values=True)
        most = _MOST_ROUNDS if self.max_iter == "auto" else self.max_iter
        n_averaged = min(_AVERAGED, -(-most // 2)) if self.n_hidden or trials.missing else 1
        fits, chances = [], np.zeros((trials.n_rows, self.n_hidden))
        with (
            self._rounds(with_hidden(trials, self.n_hidden), **settings) as rounds,
            progress(None, "round", self.verbose) as bar,
        ):
            while not (settled := self._has_settled(rounds)) and len(rounds) < most - n_averaged:
                rounds.step()
                bar.update()
            for _ in range(n_averaged):
                rounds.step()
                bar.update()
                fits.append(rounds.estimator.terms_)
                found = _hidden_part(rounds.signs, rounds.missing, rounds.chances, trials.n_spins)
                order, signs = _alignment(fits[-1], fits[0], trials.n_spins)
                if (order != np.arange(len(order))).any() or (signs < 0).any():
                    fits, chances = fits[-1:], 0 * chances  # Never average across a swap.
                chances += found
        if not settled:
            diagnostics.warn_unfinished(most)
        rounds.estimator.terms_ = Terms.mean(fits, sparse=True)
        self.hidden_proba_ = trials.shaped_like_input(chances / len(fits))
        self._keep_rounds(rounds)

    def _has_settled(self, rounds: Rounds) -> bool:
        if not self.n_hidden:
            return len(rounds) > 0 and rounds.settled(self.tol)
        if (n := len(rounds)) < _FEWEST_ROUNDS + _FOR_EACH_HIDDEN * self.n_hidden:
            return False
        gaps = np.array(rounds.history["d_obs"])
        before, now = gaps[n * 3 // 8 : n // 2].mean(), gaps[n * 7 // 8 :].mean()
        return bool(before - now <= self.tol * now)

    def _model(self) -> HiddenModel:
        check_is_fitted(self)
        kinetic = replace(self.estimator_._model(), revises=True)
        return HiddenModel(kinetic, len(kinetic.mean) - len(self.mean_))


def _hidden_part(signs: Array, missing: Array, chances: Array, n_visible: int) -> Array:
    """Return the hidden units' chances, from those of all the gaps."""
    proba = (signs > 0).astype(np.float32)
    proba[missing] = chances
    return proba[:, n_visible:]


def _alignment(fit: Terms, reference: Terms, n_visible: int) -> tuple[Array, Array]:
    """Return which hidden unit of ``fit`` is most like each of the reference's, and its sign."""
    first, second = (
        np.concatenate(
            [x.couplings[:, :n_visible, n_visible:], x.couplings.mT[:, :n_visible, n_visible:]]
        ).reshape(2 * len(x.couplings) * n_visible, -1)
        for x in (reference, fit)
    )
    likeness = first.T @ second
    matched = linear_sum_assignment(np.abs(likeness), maximize=True)
    return matched[1], np.sign(likeness[matched])

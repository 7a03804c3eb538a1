"""Fitting and filling data with gaps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.asynchronous.likelihood import AsynchronousLikelihood
from kiest.estimators.base import IsingEstimator, RasterEstimator
from kiest.estimators.edges import EdgeQuery, Edges
from kiest.estimators.hyperparameters import Auto, store_parameters
from kiest.estimators.likelihood import LikelihoodEstimator, with_one_penalty
from kiest.estimators.readers.rasters import split_as_in_fit
from kiest.estimators.synchronous.cross_validated import MaximumLikelihoodCV
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.posterior import (
    MEDIAN_EFFECTIVE_SIZE,
    SLOWEST_EFFECTIVE_SIZE,
    Augmentation,
    Posterior,
)
from kiest.meta.rounds import Rounds
from kiest.meta.stochastic import IMPUTED, StochasticEM
from kiest.models.refutation import ModelCheck
from kiest.models.terms import Terms
from kiest.preprocessing.feature_names import refuse_trials_as_a_table
from kiest.runtime.progress import count_with_progress, progress
from kiest.runtime.types import Array, Seed
from kiest.validation.coding import coded, gaps_as_nan
from kiest.validation.containers import RasterAdapter
from kiest.validation.containers.notes import with_notes
from kiest.validation.updates import require_explained_flips

_FEWEST_AVERAGED = 20  # At least so many rounds are averaged, to lower the noise of the draws.
# What max_iter="auto" means. A posterior needs a chain that is long enough to have mixed.
_MOST_ROUNDS = 300
_MOST_POSTERIOR_ROUNDS = 10_000
# The last draw's gaps were filled under other couplings than the averaged ones, so its residuals
# may have a mean z² of up to this without refuting the model.
_REFUTATION_MARGIN = 1.5


class MissingDataEM(OneToOneFeatureMixin, TransformerMixin, StochasticEM):
    """Stochastic EM: fit the completed data, redraw each gap from P(s | the rest), and repeat.

    Choose it whenever entries are NaN or masked. It runs until the couplings settle, and then
    averages as many rounds again, and at least 20. It is also an imputer.

    Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021).

    Parameters
    ----------
    estimator : estimator, optional
        A plain estimator of binary rasters, or ``Decimation``. It is used as given. By default
        ``MaximumLikelihood(alpha="auto")``, whose prior is learned over the rounds.
    posterior : bool
        Whether to draw the couplings too, until the chain has mixed. That takes hundreds or
        thousands of rounds, and gives the posterior mean, ``coef_std_`` and a valid ``edge_table``.
        It needs ``MaximumLikelihood``, ``AsyncSUH`` or ``AsyncSHO``, with no lasso. A gap is drawn
        once whatever its ``sample_weight``, so weights above 1 leave the error bars too wide.
    max_iter : int or "auto"
        The most rounds, of which up to half are spent on settling. By default it is 300, or 10,000
        for the posterior.
    tol : float
        The couplings have settled when their size changes by less than this share in a round.
    random_state : int, Generator or None
        The source of randomness for the gaps.
    binarize : float, optional
        Entries above this threshold count as active; by default, as the estimator has it.
    n_jobs : int, optional
        The number of workers for the sweeps, and for an estimator that sets none. The result does
        not depend on it.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    estimator_ : estimator
        The inner estimator, holding the averaged parameters.
    alpha_ : float
        The learned precision, where ``alpha`` is "auto".
    coef_std_, effective_size_ : arrays of shape (n_spins, n_spins)
        With ``posterior``: its standard deviations, and how many independent draws would give each
        mean as accurately as the chain did. Their median is at least 100, or there is a warning.
    history_ : dict of arrays
        For each round: "d_obs" and "d_mis", the mean of (s - tanh H)² over the observed and the
        missing entries, and "coef_rms", the size of the couplings.
    restored_ : array shaped like the training data
        One draw from the posterior, as ±1.
    restored_proba_ : array shaped like the training data
        The probability that each entry is active. Above 0.5 is the best guess for a single entry.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising, mask_at_random
    >>> spins, coef, _ = make_kinetic_ising(5000, 10, random_state=0)
    >>> model = MissingDataEM(random_state=0).fit(mask_at_random(spins, 0.3, random_state=0))
    >>> bool(abs(model.coef_ - coef).max() < 0.12)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("restored_", "restored_proba_", "posterior_")

    posterior: bool = False
    posterior_: Posterior

    def __init__(
        self,
        estimator: IsingEstimator | None = None,
        *,
        posterior: bool = False,
        max_iter: int | Auto = "auto",
        tol: float = 2e-3,
        random_state: Seed = None,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    @property
    def signed_(self) -> bool:
        """Whether the training data were coded ±1."""
        return self._training_levels() == (-1, 1)

    @property
    def coef_std_(self) -> Array:
        return np.asarray(self.posterior_.std[0])

    @property
    def effective_size_(self) -> Array:
        return np.asarray(self.posterior_.effective_size[0])

    def why_untestable(self) -> str | None:
        return self._why_no_posterior() if self.posterior else IMPUTED

    def transform(self, spins: Any, update_times: Any = None) -> Any:
        """Return ``spins`` in its own coding, with the gaps filled by one posterior draw."""
        return self._filled_input(spins, update_times)

    def fit_transform(
        self, spins: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> Any:
        """Fit, then fill the gaps of the same data."""
        return self.fit(spins, y, sample_weight)._filled_input(spins, y)

    def _filled_input(self, spins: object, update_times: object) -> object:
        """Return the user's container with its gaps filled by one draw."""
        trials = self._read(spins, update_times)
        is_active = self._filled(trials).states.flags()
        drawn = trials.rows.in_input_order(
            coded(is_active, trials.levels or self._training_levels())
        )
        drawn_parts = iter(np.split(drawn, trials.rows.recording_bounds[1:-1]))

        def fill(part: RasterAdapter) -> object:
            values = gaps_as_nan(part.read(slice(None))).astype(float)
            return part.like(np.where(np.isnan(values), next(drawn_parts), values))

        filled = split_as_in_fit(self, spins, self._make_reader().subjects).map(fill)
        refuse_trials_as_a_table(self, filled)
        return with_notes(filled, gaps_were_filled=trials.has_gaps)

    def _fit_until(self, trials: Trials, should_stop: Callable[[Rounds], bool]) -> Rounds:
        """Fit validated data under another stopping rule, and keep the last round as it is."""
        with self._rounds(with_one_penalty(self._inner()), trials) as rounds:
            for _ in count_with_progress(self._most_rounds(), "round", self.verbose):
                rounds.step()
                if should_stop(rounds):
                    break
        self._store_restoration(rounds, rounds.gap_proba)
        self._record_training_data(trials)
        return rounds

    def _fit(self, trials: Trials) -> None:
        reason = self._why_no_posterior() if self.posterior else None
        if reason:
            raise ValueError(
                f"posterior=True cannot be used with {self._inner()!r}, because {reason}. Use "
                "MaximumLikelihood, AsyncSUH or AsyncSHO, with l1_ratio=0."
            )
        most_rounds = self._most_rounds()
        settled_at = None
        n_kept = 0
        is_done = False
        fits: list[Terms] = []
        with (
            self._rounds(with_one_penalty(self._inner()), trials) as rounds,
            progress(None if self.posterior else most_rounds, "round", self.verbose) as advance,
        ):
            chain = Augmentation(rounds.rng) if self.posterior else None
            total_proba = np.zeros(np.count_nonzero(rounds.missing))
            while not is_done and len(rounds) < most_rounds:
                rounds.step(chain.draw if chain else None)
                advance()
                if settled_at is None and rounds.have_settled(self.tol):
                    settled_at = len(rounds)
                # Rounds are kept once the couplings have settled, or half of them are used up.
                if settled_at is None and 2 * len(rounds) <= most_rounds:
                    continue
                n_kept += 1
                total_proba += rounds.gap_proba
                if chain is None:
                    fits.append(rounds.estimator.terms_)
                    is_done = settled_at is not None and n_kept >= max(settled_at, _FEWEST_AVERAGED)
                else:
                    chain.keep()
                    is_done = chain.is_long_enough()
                if settled_at is not None and not rounds.has_gaps:
                    is_done = True
        if settled_at is None:
            diagnostics.warn_unfinished(most_rounds)
        if chain is not None:
            self._store_posterior(rounds, chain)
        elif rounds.has_gaps:
            rounds.estimator.terms_ = Terms.mean(fits, sparse=True)
        total_proba /= n_kept
        self._store_restoration(rounds, gap_proba=total_proba)

    def _test_edges(self, trials: Trials, query: EdgeQuery, /) -> Edges:
        completed = self._last_draw(trials)
        if trials.missing is None:
            return self.estimator_._test_edges(completed, query)
        query.refuse(self, covariates=IMPUTED)
        inner = self.estimator_._refitted(completed)
        assert isinstance(inner, LikelihoodEstimator)
        # The gaps were drawn with no dependence within a step, so they can only hide one.
        same_step = inner._test_same_step(completed) if query.same_step else None
        completed_edges = inner._test_edges(completed, replace(query, same_step=False))
        posterior = self.posterior_
        if len(trials.rows.subjects or ()) > 1:
            posterior = posterior.across_subjects(
                completed_edges, inner._laplace(completed).variances
            )
        edges = posterior.edges(
            self.terms_.couplings,
            listed=inner._allowed_couplings(trials),
            completed=completed_edges,
            self_couplings=query.self_couplings,
        )
        return edges if same_step is None else edges.with_same_step(same_step, query)

    def _allow_for_confounders(self, trials: Trials, edges: Edges, query: EdgeQuery, /) -> Edges:
        completed = self._last_draw(trials)
        inner = self.estimator_._fitted_to(completed)
        assert isinstance(inner, RasterEstimator)
        return inner._allow_for_confounders(completed, edges, query, filled=trials.missing)

    def _check_model(self, trials: Trials, /, allowed: float = 1.0) -> ModelCheck:
        return self.estimator_._check_model(self._last_draw(trials), _REFUTATION_MARGIN)

    def _store_posterior(self, rounds: Rounds, chain: Augmentation) -> None:
        if not rounds.has_gaps:
            # With nothing to draw, the posterior is the Gaussian around the one fit.
            std = np.sqrt(chain.gaussian.variances)
            self.posterior_ = Posterior(std, effective_size=np.full(std.shape, np.inf))
            return
        rounds.estimator.terms_ = chain.mean
        self.posterior_ = chain.posterior()
        if not self.posterior_.has_mixed():
            median, slowest = self.posterior_.summary()
            diagnostics.warn_unconverged(
                f"The chain has not mixed in max_iter={len(rounds)} rounds. They are worth "
                f"{median:.0f} independent draws for the median coupling and {slowest:.0f} for "
                f"the slowest, where {MEDIAN_EFFECTIVE_SIZE} and {SLOWEST_EFFECTIVE_SIZE} are "
                "needed. So the error bars may be too small. Raise max_iter, or drop units that "
                "are seldom observed."
            )

    def _store_restoration(self, rounds: Rounds, gap_proba: Array) -> None:
        self._store_rounds(rounds)
        require_explained_flips(rounds.trials, rounds.signs)
        proba = rounds.last_draw._replace(gap_proba=gap_proba).active_proba(np.float64)
        self.restored_ = rounds.trials.shaped_like_input(rounds.signs)
        self.restored_proba_ = rounds.trials.shaped_like_input(proba)

    def _most_rounds(self) -> int:
        if self.max_iter != "auto":
            return self.max_iter
        return _MOST_POSTERIOR_ROUNDS if self.posterior else _MOST_ROUNDS

    def _why_no_posterior(self) -> str | None:
        inner = self._inner()
        if not isinstance(inner, MaximumLikelihood | MaximumLikelihoodCV | AsynchronousLikelihood):
            return "its estimator is no kinetic likelihood with constant fields"
        return inner.why_untestable()

    def _last_draw(self, trials: Trials) -> Trials:
        """Return the training data as the last round completed them."""
        signs = np.vstack(list(self.restored_))
        return trials.completed(signs if trials.rows.order is None else signs[trials.rows.order])

"""Maximum likelihood with the penalty chosen on held-out data."""

import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator, GroupKFold, check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping

from kiest.data.division import divide
from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.synchronous.maximum_likelihood import LaggedLikelihood
from kiest.runtime.arguments import check_count
from kiest.runtime.progress import progress
from kiest.runtime.types import Array
from kiest.solvers.regression.solve import held_out_path
from kiest.validation.covariates import ColumnChoice
from kiest.validation.parameters import finite_array

Folds: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]]

# The powers of ten between which penalties are tried. They are the precisions of priors whose
# couplings have a standard deviation from 0.01 to about 3.
_STRONGEST_PENALTY = 4
_WEAKEST_PENALTY = -1


class MaximumLikelihoodCV(LaggedLikelihood):
    """``MaximumLikelihood`` with the ``alpha`` that maximises the held-out log-likelihood.

    Choose it over ``GridSearchCV`` when ``alpha`` is all that varies: each fold walks from the
    strongest penalty to the weakest, and starts each fit from the one before.

    Friedman, Hastie & Tibshirani, J. Stat. Softw. 33, 1 (2010).

    Parameters
    ----------
    alphas : int or sequence of floats
        The penalties to try, or how many to space evenly in logarithm from 0.1 to 10,000.
    cv : int, splitter or iterable of index pairs
        A number gives that many blocks of consecutive trials, or of consecutive steps if there are
        fewer trials than folds. A splitter indexes the first axis of ``spins``. With
        ``subjects``, a number or a splitter divides the subjects, and keeps each one whole.
    l1_ratio, fit_intercept, self_couplings, support, n_lags, n_basis, population, covariates
        As in ``MaximumLikelihood``.
    use_covariates, subjects, tol, max_iter, binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    alpha_ : float
        The best penalty, with which all the data were then fitted.
    alphas_ : array of shape (n_alphas,)
        The penalties that were tried, from the largest.
    scores_ : array of shape (n_folds, n_alphas)
        Their held-out scores.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(500, 30, random_state=0)
    >>> MaximumLikelihoodCV(alphas=[0.3, 30, 3000]).fit(spins).alpha_
    30.0
    """

    _state: ClassVar[tuple[str, ...]] = ("alphas_", "scores_")

    __metadata_request__fit: ClassVar = {"groups": UNUSED}

    alpha = "auto"  # This is no parameter here: the fit always chooses ``alpha_``.
    alphas: ArrayLike
    cv: Folds

    def __init__(
        self,
        *,
        alphas: ArrayLike = 11,
        cv: Folds = 5,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
        support: ArrayLike | None = None,
        n_lags: int = 1,
        n_basis: int | None = None,
        population: bool = False,
        covariates: ColumnChoice | None = None,
        use_covariates: ColumnChoice | bool = True,
        subjects: SubjectChoice = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def fit(
        self,
        spins: Any,
        update_times: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        y: Any = None,
    ) -> Self:
        """Choose ``alpha_``, and fit all the data with it.

        ``groups`` has a label for each trial, or for each step of one recording. No group is split
        between training and testing if ``cv`` is a number or a splitter that takes groups.
        """
        update_times = y if update_times is None else update_times
        with self._fitting(spins, update_times, sample_weight) as trials:
            self._choose_alpha(trials, groups)
            self._fit(trials)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Ask for ``groups`` if the splitter does."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else None
        if isinstance(self.cv, Integral):
            splitter = GroupKFold()  # A number of folds respects any groups that are given.
        mapping = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=splitter, method_mapping=mapping)

    def _choose_alpha(self, trials: Trials, groups: ArrayLike | None) -> None:
        alphas = self._candidate_alphas()
        path = [self._settings(alpha) for alpha in alphas]
        weights = np.ones(trials.n_rows) if trials.weights is None else trials.weights
        scores = []
        with progress(None, "fold", self.verbose) as advance:
            for train, test in self._folds(trials, groups):
                if not (weights[train].any() and weights[test].any()):
                    continue
                training = self._problem(trials, train)
                held_out = self._problem(trials, test)
                fold_scores, stop = held_out_path(training, held_out, path)
                diagnostics.warn_stops(trials, stop, self.max_iter)
                scores.append(fold_scores)
                advance()
        if not scores:
            raise ValueError(
                "cv gave no folds with weight on both sides; a generator of folds can be used "
                "only once."
            )
        self.alphas_ = alphas
        self.scores_ = np.array(scores)
        self.alpha_ = float(alphas[self.scores_.mean(axis=0).argmax()])

    def _candidate_alphas(self) -> Array:
        """Return the penalties to try, from the strongest down."""
        if np.ndim(self.alphas) == 0:
            check_count("alphas", self.alphas)
            return np.logspace(_STRONGEST_PENALTY, _WEAKEST_PENALTY, np.asarray(self.alphas).item())
        alphas = np.unique(finite_array("alphas", self.alphas, (-1,)))[::-1]
        if alphas[-1] < 0:
            raise ValueError(f"alphas must be at least 0; got {alphas[-1]:g}.")
        return alphas

    def _folds(self, trials: Trials, groups: ArrayLike | None) -> Iterator[tuple[Array, Array]]:
        """Yield masks of the rows whose transitions lie wholly in the training and the test set."""
        rows = trials.rows
        is_number = isinstance(self.cv, Integral)
        has_subjects = len(rows.subjects or ()) > 1
        if is_number or (has_subjects and hasattr(self.cv, "split")):
            samples = divide(
                rows, fewest_trials=int(self.cv) if isinstance(self.cv, Integral) else 0
            ).of_row
        elif rows.layout == "recording":  # A splitter indexes the first axis of the input.
            samples = np.arange(len(rows))
        else:
            samples = np.repeat(np.arange(rows.n_recordings), np.diff(rows.recording_bounds))
        if groups is not None:
            groups = divide(rows, groups=groups).of_row
            samples = groups if is_number else samples
        _, first_rows = np.unique(samples, return_index=True)
        cv = self.cv
        if isinstance(cv, Integral):
            n_folds = min(int(cv), len(first_rows)) if has_subjects else int(cv)
            cv = n_folds if groups is None else GroupKFold(n_folds)
        labels = samples if groups is None and has_subjects else groups
        with warnings.catch_warnings():
            if has_subjects:  # Each subject is a group by default, whether or not that is needed.
                warnings.filterwarnings("ignore", "The groups parameter is ignored")
            folds = list(
                check_cv(cv).split(first_rows, None, None if labels is None else labels[first_rows])
            )
        for train, test in folds:
            yield self._rows_of_fold(train, samples), self._rows_of_fold(test, samples)

    def _rows_of_fold(self, chosen: Array, samples: Array) -> Array:
        """Flag the rows that lie in some samples, together with their lags and their next row."""
        is_chosen = np.zeros(samples.max() + 1, bool)
        is_chosen[chosen] = True
        in_fold = is_chosen[samples]
        neighbours = [np.roll(in_fold, lag) for lag in range(-1, self.n_lags)]
        is_whole: Array = np.logical_and.reduce(neighbours)
        if not is_whole.any():
            raise ValueError(
                f"A fold of cv has no {self.n_lags + 1} consecutive steps. Use fewer folds, "
                "and do not shuffle the steps of a recording."
            )
        return is_whole

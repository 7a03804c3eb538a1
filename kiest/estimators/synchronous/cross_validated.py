"""Maximum likelihood with the penalty chosen on held-out data."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping

from kiest.data.parameters import finite_array
from kiest.data.rasters.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.synchronous.maximum_likelihood import LaggedLikelihood
from kiest.runtime.arguments import check_count
from kiest.runtime.reporting import progress
from kiest.runtime.types import Array
from kiest.solvers.regression.solve import held_out_path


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
        fewer trials than folds. A splitter indexes the first axis of ``spins``.
    l1_ratio, fit_intercept, self_couplings, support, n_lags, n_basis, population, covariates
        As in ``MaximumLikelihood``.
    tol, max_iter, binarize, n_jobs, verbose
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

    __metadata_request__fit: ClassVar = dict.fromkeys(("spins", "update_times", "groups"), UNUSED)

    alphas: Any
    cv: Any

    def __init__(
        self,
        *,
        alphas: Any = 11,
        cv: Any = 5,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
        support: Any = None,
        n_lags: int = 1,
        n_basis: int | None = None,
        population: bool = False,
        covariates: Any = None,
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
        sample_weight: Any = None,
        *,
        groups: Any = None,
        y: Any = None,
    ) -> Self:
        """Choose ``alpha_``, and fit all the data with it.

        ``groups`` has a label for each trial, or for each step of one recording. No group is split
        between training and testing if ``cv`` is a number or a splitter that takes groups.
        """
        with self._fitting(
            spins, y if update_times is None else update_times, sample_weight
        ) as trials:
            self._choose(trials, groups)
            self._fit(trials)
        return self

    def get_metadata_routing(self) -> Any:
        """Ask for ``groups`` if the splitter does."""
        splitter = self.cv if hasattr(self.cv, "split") else None
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=mapping)

    def _choose(self, trials: Trials, groups: Any) -> None:
        alphas, scores = self._grid(), []
        path = [self._settings(alpha) for alpha in alphas]
        with progress(None, "fold", self.verbose) as bar:
            for train, test in self._folds(trials, groups):
                if trials.weights is not None and not min(
                    trials.weights @ train, trials.weights @ test
                ):
                    continue
                problems = self._problem(trials, train), self._problem(trials, test)
                score, stop = held_out_path(*problems, path)
                diagnostics.warn_stops(trials, stop, self.max_iter)
                scores.append(score)
                bar.update()
        if not scores:
            raise ValueError(
                "cv gave no folds with weight on both sides; a generator of folds can be used "
                "only once."
            )
        self.alphas_, self.scores_ = alphas, np.array(scores)
        self.alpha_ = float(alphas[self.scores_.mean(axis=0).argmax()])

    def _penalty(self) -> float:
        return self.alpha_

    def _is_penalised(self) -> bool:
        return True

    def _grid(self) -> Array:
        if np.ndim(self.alphas) == 0:
            check_count("alphas", self.alphas)
            return np.logspace(4, -1, self.alphas)
        alphas = np.unique(finite_array("alphas", self.alphas, (-1,)))[::-1]
        if alphas[-1] < 0:
            raise ValueError(f"alphas must be at least 0; got {alphas[-1]:g}.")
        return alphas

    def _folds(self, trials: Trials, groups: Any) -> Iterator[tuple[Array, Array]]:
        """Yield the rows whose transitions lie wholly in the training set, and in the test set."""
        if isinstance(self.cv, Integral):
            splitter = check_cv(self.cv) if groups is None else GroupKFold(self.cv)
            edges = trials.origins
            by_step = len(edges) - 1 < int(self.cv) or np.shape(groups) == (trials.n_rows,)
        else:
            splitter, edges, by_step = (
                check_cv(self.cv),
                trials.recording_bounds,
                trials.layout == "recording",
            )
        edges = np.arange(trials.n_rows + 1) if by_step else edges
        sizes = np.diff(edges)
        if groups is not None:
            groups = trials.per_row(np.asarray(groups), "groups")[edges[:-1]]

        def rows(indices: Array) -> Array:
            chosen = np.zeros(len(sizes), bool)
            chosen[indices] = True
            chosen = np.repeat(chosen, sizes)
            whole = np.logical_and.reduce([np.roll(chosen, lag) for lag in range(-1, self.n_lags)])
            if not whole.any():
                raise ValueError(
                    f"A fold of cv has no {self.n_lags + 1} consecutive steps. Use fewer folds, "
                    "and do not shuffle the steps of a recording."
                )
            return whole

        return ((rows(train), rows(test)) for train, test in splitter.split(sizes, None, groups))

"""What the estimators that stand on the shared regression solver have in common."""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from typing import ClassVar, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from kiest.data.bits import Bits
from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.estimators import diagnostics
from kiest.estimators.attributes import SubjectIntercepts, TermAttribute
from kiest.estimators.base import RasterEstimator
from kiest.estimators.confounding import blocks
from kiest.estimators.confounding.widening import Widened, as_they_are
from kiest.estimators.edges import EdgeQuery, Edges, Scores
from kiest.estimators.hyperparameters import Auto, either
from kiest.estimators.readers.rasters import Dynamics, RasterReader
from kiest.models.design import Design
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_number
from kiest.runtime.memory import design_bytes, require_memory
from kiest.runtime.types import Array
from kiest.solvers.confounding.covariates import z_across_blocks
from kiest.solvers.regression.default_fit import (
    with_two_penalties,
    without_bias_of_few_waves,
    without_bias_of_subjects,
)
from kiest.solvers.regression.inference.laplace import Laplace
from kiest.solvers.regression.inference.significance import (
    TEST_SETTINGS,
    assess_couplings,
    assess_filters,
)
from kiest.solvers.regression.optimisers.curvature import require_lasso_memory
from kiest.solvers.regression.outcomes import Outcomes
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, Settings, Solution
from kiest.solvers.regression.solve import solve
from kiest.validation.covariates import ColumnChoice, column_indices, covariate_groups

Estimator = TypeVar("Estimator", bound=BaseEstimator)

WEAK_ALPHA = 1.0  # The penalty that only keeps couplings finite.
SELECTED = "lasso and decimation select couplings on the same data that would test them"


class LikelihoodEstimator(RasterEstimator):
    """An estimator that solves one penalised regression for each spin.

    A subclass writes ``_problem``. It may extend ``_store_solution``, to set further attributes.
    """

    _state: ClassVar[tuple[str, ...]] = ("n_iter_", "covariate_scale_", "subjects_", "alpha_")
    _checks: ClassVar = {"alpha": either(None, check_number)}

    covariate_coef_ = TermAttribute("covariates")
    subject_intercept_ = SubjectIntercepts()

    alpha: float | Auto | None
    l1_ratio: float
    support: ArrayLike | None
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: bool
    # These values apply to a subclass that has no such parameter.
    fit_intercept: bool = True
    self_couplings: bool = False
    n_lags: int = 1
    n_basis: int | None = None
    population: bool = False
    covariates: ColumnChoice | None = None
    use_covariates: ColumnChoice | bool = True
    subjects: SubjectChoice = False
    solver: str = "auto"
    learning_rate: float | Auto = "auto"
    warm_start: bool = False

    @abstractmethod
    def _problem(self, trials: Trials) -> Problem:
        """Say which regressions to solve."""

    def _make_reader(self) -> RasterReader:
        subjects = self.subjects if self.fit_intercept else False
        return replace(super()._make_reader(), covariates=self.covariates, subjects=subjects)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.subjects and not self.fit_intercept:
            raise ValueError(
                "subjects gives each subject its fields, so it needs fit_intercept=True."
            )
        if self.covariates is None and self.use_covariates is not True:
            raise ValueError("use_covariates chooses among covariates, but covariates is None.")

    def _fit(self, trials: Trials) -> None:
        problem = self._problem(trials)
        self._store_solution(
            trials, problem, self._solve(trials, problem, self._warm_start(trials))
        )

    def _solve(self, trials: Trials, problem: Problem, start: Array | None) -> Solution:
        """Solve the regressions. If the penalty is left to kiest, choose it and set ``alpha_``."""
        settings = self._settings()
        solution = solve(problem, settings, start)
        if not self._chooses_penalty():
            return solution
        if self._dynamics is Dynamics.SYNCHRONOUS:
            own_inputs = np.zeros((trials.n_spins, problem.size - 1), bool)
            own_inputs[np.arange(trials.n_spins), self._predictors(trials).indices] = True
            problem, solution = without_bias_of_subjects(problem, solution, own_inputs, settings)
            if (problem.has_subjects or trials.pooled_subjects) and self.n_lags == 1:
                problem, solution = without_bias_of_few_waves(
                    problem, solution, own_inputs, trials, settings
                )
        solution, self.alpha_ = with_two_penalties(problem, solution, settings)
        return solution

    def _chooses_penalty(self) -> bool:
        return self.alpha is None and not self.l1_ratio and self._settings().learning_rate is None

    def _fitted_to(self, data: Trials) -> Self:
        return under_the_weak_penalty(super()._fitted_to(data), data)

    def _store_solution(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        predictors = self._predictors(trials)
        if not self._alpha_in_use():
            diagnostics.warn_collinear(trials, problem.spectrum, predictors.indices)
        diagnostics.warn_stops(trials, solution.stop, self.max_iter)
        self.terms_ = predictors.terms(solution.parameters)
        if trials.rows.subjects is not None:
            self.subjects_ = trials.rows.subjects.labels
            self.terms_ = _with_subjects(self.terms_, trials.rows.subjects.keys, problem, solution)
            diagnostics.warn_constant_within_subjects(trials, problem)
        if len(predictors.scale):
            self.covariate_scale_ = predictors.scale
        self.n_iter_ = int(solution.n_iter.max())

    def _ignored_parameters(self) -> dict[str, str]:
        return {} if self._is_penalised() else {"l1_ratio": "alpha is 0"}

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        n_inputs = n_spins * (self.n_basis or self.n_lags)
        if self.n_lags == 1:
            work = f"A fit of {n_spins} units"
            hint = "Use fewer units."
        else:
            work = f"n_lags={self.n_lags} on {n_spins} units"
            basis = "n_basis=" if self.n_basis is None else "a smaller n_basis="
            hint = f"Use {basis}, fewer lags of wider bins, or fewer units."
        n_stored_rows = n_rows if self.n_basis is None else 0  # Filters are applied on the fly.
        require_memory(design_bytes(n_stored_rows, n_inputs), work, hint)
        if self.l1_ratio and self._is_penalised():
            require_lasso_memory(n_inputs)

    def why_untestable(self) -> str | None:
        return SELECTED if self.l1_ratio and self._is_penalised() else None

    def _test_edges(self, trials: Trials, query: EdgeQuery, /) -> Edges:
        if trials.covariates is None:
            query.refuse(self, covariates="it was fitted without any")
        diagnostics.warn_few_subjects(trials)
        if query.null != "auto" or self._is_tested_in_blocks(trials):
            diagnostics.warn_few_steps(trials, self._predictors(trials).indices.size)
        same_step = self._test_same_step(trials) if query.same_step else None
        edges = self._test_couplings(trials, query)
        if same_step is not None:
            edges = edges.with_same_step(same_step, query)
        if query.covariates and trials.covariates is not None:
            edges = self._with_covariates(edges, trials, query)
        return edges

    def _test_same_step(self, trials: Trials) -> Scores:
        """Regress each spin on the past and on the other spins of its own step, and test those."""
        problem = self._same_step_problem(trials)
        settings = replace(TEST_SETTINGS, n_jobs=self.n_jobs, verbose=self.verbose)
        parameters = solve(problem, settings).parameters
        indices = np.arange(problem.design.n_inputs)[-trials.n_spins :]
        std_error, z = assess_couplings(problem, parameters, indices, settings)
        return Scores(parameters[:, indices], std_error, z).symmetric()

    def _same_step_problem(self, trials: Trials) -> Problem:
        """Return the regressions with the spins of the predicted step as their last inputs."""
        raise ValueError(
            f"{type(self).__name__} cannot be tested with same_step=True, because only a "
            "synchronous model draws a whole step from the one before. Use MaximumLikelihood."
        )

    def _test_couplings(self, trials: Trials, query: EdgeQuery) -> Edges:
        listed = np.hstack(list(self._allowed_couplings(trials)))
        scores = self._test_inputs(trials, self._predictors(trials).indices.ravel())
        return Edges.from_scores(scores, listed, trials.names, query.self_couplings)

    def _with_covariates(self, edges: Edges, trials: Trials, query: EdgeQuery) -> Edges:
        """Add a row for each unit and each group of covariates that may act."""
        assert trials.covariates is not None
        names = trials.covariates.names
        named = covariate_groups(query.covariates, names)
        groups = list(named.values())
        sizes = np.array([len(group) for group in groups])
        if sizes.max() > 1:
            query.refuse(self, alternative="the effect of a group of covariates has no sign")
        scores = Scores(*np.empty((3, trials.n_spins, len(groups))))
        for size in np.unique(sizes):
            places = np.flatnonzero(sizes == size)
            members = np.array([groups[place] for place in places])
            for matrix, part in zip(scores, self._test_covariates(trials, members), strict=True):
                matrix[:, places] = part
        if query.null == "auto":
            scores = scores._replace(z=self._z_across_blocks(trials, groups, scores.z))
        is_used = np.ones(len(names), bool) & self._used_covariates(trials)
        listed = np.tile([is_used[group].any() for group in groups], (trials.n_spins, 1))
        return edges.with_covariates(scores, listed, list(named))

    def _test_covariates(self, trials: Trials, groups: Array) -> Scores:
        """Test each row of ``groups`` as one, and give the effects in the covariates' own units."""
        assert trials.covariates is not None
        coef, size = self.covariate_coef_[:, groups], groups.shape[1]
        if size == 1:
            scale = self.covariate_scale_[groups[:, 0]]
            _, std_error, z = self._test_inputs(trials, groups[:, 0])
            return Scores(coef[..., 0], std_error / np.where(scale > 0, scale, 1), z)
        parameters = self._parameters(self._predictors(trials))
        *_, z = assess_filters(
            self._problem(trials), parameters, groups.T, np.eye(size), self._settings()
        )
        covariances = [np.cov(trials.covariates.values[:, group].T) for group in groups]
        spread = np.sqrt(np.abs(np.einsum("iga,gab,igb->ig", coef, covariances, coef)))
        return Scores(spread, np.full(z.shape, np.nan), np.abs(z))

    def _z_across_blocks(self, trials: Trials, groups: list[Array], z: Array) -> Array:
        """Revise the z of groups of covariates, if the model leaves something out."""
        is_kinetic = self._has_next_step()
        widening = self._widening(trials, filled=None) if is_kinetic else None
        if not (widening.is_needed() if widening else blocks.rows_are_alike(trials)):
            return z
        model = widening.model if widening else self._kinetic_model()
        return z_across_blocks(model, trials, groups, z, self._dynamics.covariate_delay)

    def _allow_for_confounders(
        self, trials: Trials, edges: Edges, query: EdgeQuery, /, filled: Bits | None = None
    ) -> Edges:
        if not self._is_tested_in_blocks(trials):
            return super()._allow_for_confounders(trials, edges, query, filled)
        if not self._needs_blocks(trials):
            return as_they_are(edges)
        scores = self._scores_in_blocks(trials)
        return blocks.with_scores_in_blocks(
            edges, scores, blocks.beyond_fast_drift(scores, self.coef_).z
        )

    def _widened_couplings(
        self, trials: Trials, /, always: bool = False, filled: Bits | None = None
    ) -> Widened | None:
        if not self._is_tested_in_blocks(trials):
            return super()._widened_couplings(trials, always, filled)
        if not (always or self._needs_blocks(trials)):
            return None
        coef, std_error, _ = blocks.beyond_fast_drift(self._scores_in_blocks(trials), self.coef_)
        return Widened(coef, std_error, std_error, False, blocks.ALLOWED_FOR)

    def _is_tested_in_blocks(self, trials: Trials) -> bool:
        is_asynchronous = self._dynamics is Dynamics.ASYNCHRONOUS
        return blocks.are_slow(trials) if is_asynchronous else not self._has_next_step()

    def _needs_blocks(self, trials: Trials) -> bool:
        if self._has_next_step():
            return blocks.errors_persist(self._kinetic_model(), self.update_rate_, trials)
        return blocks.rows_are_alike(trials)

    def _scores_in_blocks(self, trials: Trials) -> Scores:
        """Fit and test the couplings with fields of its own for each short block of time."""
        is_kinetic = self._has_next_step()
        trials = blocks.in_blocks(
            trials,
            blocks.FLIPS_OF_AN_ASYNCHRONOUS_BLOCK
            if is_kinetic
            else blocks.FLIPS_OF_AN_EQUILIBRIUM_BLOCK,
        )
        other = copy(self)
        other.fit_intercept = True
        problem = other._problem(trials)
        settings = replace(TEST_SETTINGS, n_jobs=self.n_jobs, verbose=self.verbose)
        predictors = self._predictors(trials)
        parameters = solve(problem, settings, self._parameters(predictors)).parameters
        spins = predictors.indices.ravel()
        scores = Scores(
            parameters[:, spins], *assess_couplings(problem, parameters, spins, settings)
        )
        if is_kinetic:
            return scores
        # A field for each n independent rows raises the couplings by n / (n - 1).
        share = 1 - len(trials.rows.subjects or ()) / trials.n_rows
        return Scores(share * scores.coef, share * scores.std_error, scores.z).symmetric()

    def _laplace(self, trials: Trials) -> Laplace:
        """Return the Gaussian approximation to the posterior, on the data of the fit."""
        predictors = self._predictors(trials)
        parameters = self._parameters(predictors)
        return Laplace(self._problem(trials), predictors, parameters, self._settings())

    def _allowed_couplings(self, trials: Trials) -> Array:
        """Return a mask of shape (n_lags, n_spins, n_spins) of the couplings that are fitted."""
        allowed = read_support(self.support, trials, self.n_lags)
        if not self.self_couplings:
            allowed &= ~np.eye(trials.n_spins, dtype=bool)
        return allowed

    def _test_inputs(self, trials: Trials, indices: Array) -> Scores:
        """Test the inputs at some ``indices`` of the solver's layout."""
        parameters = self._parameters(self._predictors(trials))
        problem = self._problem(trials)
        std_error, z = assess_couplings(problem, parameters, indices, self._settings())
        return Scores(parameters[:, indices], std_error, z)

    def _predictors(self, trials: Trials) -> Predictors:
        return Predictors.of(trials, self.n_lags, self.n_basis, self.population, self.fit_intercept)

    def _regressions(
        self, trials: Trials, predictors: Predictors, design: Design, outcomes: Outcomes
    ) -> Problem:
        """Return the problem of predicting ``outcomes`` from the design of these ``predictors``."""
        free = predictors.free(self._allowed_couplings(trials), self._used_covariates(trials))
        return Problem(design, outcomes, free, self.fit_intercept)

    def _used_covariates(self, trials: Trials) -> Array | bool:
        """Flag the covariates that ``use_covariates`` allows to act."""
        choice = self.use_covariates
        if trials.covariates is None or isinstance(choice, bool | np.bool_):
            return bool(choice)
        names, n_columns = trials.features
        chosen = column_indices(choice, None if names is None else list(names), n_columns)
        if not np.isin(chosen, trials.covariates.indices).all():
            raise ValueError(f"use_covariates={choice!r} names a column that is not in covariates.")
        return np.isin(trials.covariates.indices, chosen)

    def _parameters(self, predictors: Predictors) -> Array:
        """Return the fit in the solver's layout, with a row of parameters for each spin."""
        parameters = predictors.rows(self.terms_)
        assert parameters is not None
        return parameters

    def _warm_start(self, trials: Trials) -> Array | None:
        """Return the parameters of the fit before, if it was kept and suits these data."""
        return (
            self._predictors(trials).rows(self.terms_) if "terms_" in self._fitted_state() else None
        )

    def _alpha_in_use(self) -> float:
        """Return ``alpha``, or ``alpha_`` for an estimator that learns one for all couplings."""
        if self.alpha is None:
            return WEAK_ALPHA
        return float(self.alpha_ if self.alpha == "auto" else self.alpha)

    def _is_penalised(self) -> bool:
        return self.alpha != 0

    def _settings(self, alpha: float | None = None) -> Settings:
        if alpha is None:
            alpha = self._alpha_in_use()
        uses_learning_rule = self.solver == "gradient" or self.learning_rate != "auto"
        return Settings(
            ridge=float(alpha * (1 - self.l1_ratio)),
            lasso=float(alpha * self.l1_ratio),
            tol=self.tol,
            max_iter=self.max_iter,
            learning_rate=self.learning_rate if uses_learning_rule else None,
            has_momentum=self.solver == "auto",
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )


def with_one_penalty(estimator: Estimator) -> Estimator:
    """Return an unfitted copy in which ``alpha=None`` is the weak penalty.

    Resampling, EM and decimation compare fits, which must not each choose their own penalties.
    """
    parameters = estimator.get_params().items()
    unset = [
        name for name, value in parameters if name.split("__")[-1] == "alpha" and value is None
    ]
    return cast(Estimator, clone(estimator).set_params(**dict.fromkeys(unset, WEAK_ALPHA)))


def under_the_weak_penalty(fitted: Estimator, data: object) -> Estimator:
    """Return the fit that the tests are made on, so that the estimates beside them are from it."""
    if fitted.alpha is None and getattr(fitted, "alpha_", WEAK_ALPHA) != WEAK_ALPHA:
        fitted = copy(fitted)
        fitted.alpha = WEAK_ALPHA
        fitted._fit(data)
    return fitted


def _with_subjects(terms: Terms, keys: Array, problem: Problem, solution: Solution) -> Terms:
    """Add the subjects' offsets, and move their mean into the intercept."""
    bounds = problem.design.subject_bounds
    if bounds is None:  # A single subject has the intercept as its field.
        return replace(terms, by_subject=np.zeros((1, problem.n_spins)), subject_keys=keys)
    # A subject with no transition, or no weight, is later treated as a new one.
    weight_so_far = np.r_[0, np.cumsum(problem.design.weights > 0)]
    was_fitted = np.diff(weight_so_far[bounds]) > 0
    offsets = solution.offsets.T
    mean_offset = offsets[was_fitted].mean(axis=0)
    return replace(
        terms,
        intercept=terms.intercept + mean_offset,
        by_subject=(offsets - mean_offset) * was_fitted[:, None],
        subject_keys=np.where(was_fitted, keys, ""),
    )


def read_support(support: ArrayLike | None, trials: Trials, n_lags: int) -> Array:
    """Return a mask of shape (n_lags, n_spins, n_spins), in the order of the data's units."""
    allowed = np.ones((n_lags, trials.n_spins, trials.n_spins), bool)
    if support is None:
        return allowed
    mask = np.asarray(by_label(support, trials.names, "support"))
    if mask.shape not in (allowed.shape, allowed.shape[1:]) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"support must be a boolean mask of shape {allowed.shape[1:]}; got "
            f"{mask.dtype} of shape {mask.shape}."
        )
    allowed &= mask.astype(bool)
    return allowed

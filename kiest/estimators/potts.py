"""Units with any number of states."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from kiest.data.states import StateSeries
from kiest.data.subjects import SubjectChoice
from kiest.estimators import diagnostics
from kiest.estimators.attributes import SubjectIntercepts, TermAttribute
from kiest.estimators.base import NOT_A_LIKELIHOOD, IsingEstimator
from kiest.estimators.confounding.states import allow_for_confounders_of_states
from kiest.estimators.edges import EdgeQuery, Edges, Scores
from kiest.estimators.hyperparameters import Auto, either, one_of, store_parameters
from kiest.estimators.likelihood import WEAK_ALPHA, under_the_weak_penalty
from kiest.estimators.readers.states import StateReader
from kiest.models.potts import PottsModel, PottsTerms
from kiest.models.refutation import NOT_CHECKED, ModelCheck, how_trials_differ_in_states
from kiest.models.simulation_input import SimulationInput
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.potts.default_fit import with_two_penalties
from kiest.solvers.potts.fitting import with_one_penalty
from kiest.solvers.potts.problem import COUPLING_PER_PARAMETER, PottsProblem
from kiest.solvers.potts.significance import assess_pairs
from kiest.solvers.reflection import Reflections, Rule, reflect
from kiest.solvers.regression.problem import Settings, Solution, Stop

_MOST_PASSES = 1000  # What max_iter="auto" means for the likelihood.
# With two states, a parameter of the solver is this many times the Ising coupling. So ``tol`` means
# the same here as in the estimators of spins.
_PARAMETER_PER_ISING_COUPLING = 0.5**0.5


class KineticPotts(IsingEstimator[StateSeries]):
    """The kinetic model of units that each take one of several states.

    Choose it for votes, ratings, or rises and falls, where two states would throw too much away.
    Unit i takes state a with a probability proportional to exp(b[i, a] + Σ_j W[i, a, j, s_j]),
    where s_j is the state of unit j one step before. The states may be numbers, text or categories,
    and may differ between units. Their order plays no part. A transition that a missing value
    touches is skipped.

    Hoang, Song, Periwal & Jo, Phys. Rev. E 99, 023311 (2019), note that reflection takes any number
    of states, but give it for two. The weight of its step for more states is kiest's own.

    Parameters
    ----------
    method : {"likelihood", "reflection"}
        "likelihood" minimises -Σ log P + alpha ‖W‖² / 2, and has a test of edges. "reflection" is
        expectation reflection, which has no penalty or subjects, and
        stops when its squared error rises.
    alpha : float or None
        The strength of the penalty. With three or more states, it is 1 / C of scikit-learn's
        ``LogisticRegression`` on one-hot inputs. With two, ``MaximumLikelihood`` gives the same fit
        with four times the alpha. None is 1 on ample data. On short data, only the clear pairs have
        1, and the evidence chooses ``alpha_`` for the rest.
    subjects
        As in ``MaximumLikelihood``.
    tol : float
        Stop when no coupling is further than about this from the optimum, or changes by this much.
    max_iter : int or "auto"
        The most passes over the data. "auto" is 1,000 for the likelihood, and for reflection the
        same as in ``ExpectationReflection``.
    n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    states_ : array of shape (n_states,)
        The states of all the units together, sorted.
    state_coef_ : array of shape (n_units, n_states, n_units, n_states)
        ``[i, a, j, b]`` is the effect of unit j in state b on the log odds that unit i then takes
        state a. It sums to zero over a and over b, and is zero for a state that a unit never took.
    coef_ : array of shape (n_units, n_units)
        The strength of each pair: the root mean square of its couplings. It has no sign.
    intercept_ : array of shape (n_units, n_states)
        The fields. A state that a unit never took has a very low one, so its score stays finite.
    subject_intercept_, subjects_ : arrays of shape (n_subjects, n_units, n_states), (n_subjects,)
        With subjects: the fields of each, and their labels.
    mean_ : array of shape (n_units, n_states)
        The share of the steps that each unit spent in each state.
    n_iter_ : int
        The passes that the slowest unit took.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_potts
    >>> states, state_coef, _ = make_kinetic_potts(20_000, 6, n_states=3, random_state=0)
    >>> model = KineticPotts().fit(states)
    >>> bool(abs(model.state_coef_ - state_coef).max() < 0.1)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("states_", "n_iter_", "alpha_", "subjects_")
    _checks: ClassVar = {
        "method": one_of("likelihood", "reflection"),
        "alpha": either(None, check_number),
        "max_iter": either("auto", check_count),
    }
    _how_to_test: ClassVar[str] = "For a test, fit it with method='likelihood'."

    method: str
    alpha: float | None
    subjects: SubjectChoice
    tol: float
    max_iter: int | Auto
    n_jobs: int | None
    verbose: bool
    terms_: PottsTerms
    state_coef_ = TermAttribute("by_state")
    subject_intercept_ = SubjectIntercepts()

    def __init__(
        self,
        *,
        method: str = "likelihood",
        alpha: float | None = None,
        subjects: SubjectChoice = None,
        tol: float = 1e-4,
        max_iter: int | Auto = "auto",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    @property
    def classes_(self) -> Array:
        raise AttributeError("KineticPotts has states_, and no classes_.")

    def predict_proba(self, spins: object) -> Array | list[Array]:
        """Return each unit's probability of each of ``states_``, one step after each row.

        The result is shaped like ``spins``, with a further axis for the states.
        """
        series = self._read(spins)
        return series.shaped_like_input(self._make_model().next_step_proba(series))

    def predict(self, spins: object) -> Array | list[Array]:
        """Return each unit's likeliest state one step after each row."""
        series = self._read(spins)
        codes = self._make_model().next_step_proba(series).argmax(axis=2)
        return series.shaped_like_input(self.states_[codes])

    def sample(
        self,
        n_steps: int,
        random_state: Seed = None,
        *,
        initial: object = None,
        covariates: object = None,
    ) -> Array:
        """Simulate the fitted model, and return states of shape (n_steps, n_units).

        Parameters
        ----------
        initial : rows like those of ``fit``, optional
            The simulation gives the steps that follow these. By default it starts after a burn-in.
        covariates : None
            This model has none.
        """
        check_is_fitted(self)
        check_count("n_steps", n_steps)
        if covariates is not None:
            raise ValueError("KineticPotts has no covariates, so sample takes none.")
        given = SimulationInput(past=None if initial is None else self._initial_codes(initial))
        # A simulation never takes a state that the unit did not show.
        model = replace(
            self._make_model(), intercept=np.where(self.mean_ > 0, self.intercept_, -np.inf)
        )
        states: Array = self.states_[
            model.sample(n_steps, make_generator(random_state), given=given)
        ]
        return states

    def _make_reader(self) -> StateReader:
        return StateReader(type(self).__name__, self.method == "likelihood" and self.subjects)

    def _make_model(self) -> PottsModel:
        terms = self.terms_
        return PottsModel(
            terms.by_state,
            terms.intercept,
            self.mean_,
            terms.unseen_proba,
            terms.by_subject,
            terms.subject_keys,
        )

    def why_untestable(self) -> str | None:
        return NOT_A_LIKELIHOOD if self.method == "reflection" else None

    def _why_not_resampled(self) -> str:
        return "a pair's strength has no sign, and noise alone keeps it above zero: use edge_table"

    def _test_edges(self, series: StateSeries, query: EdgeQuery, /) -> Edges:
        has_no_sign = "the test of a pair over all its states has no sign"
        query.refuse(
            self,
            null=has_no_sign,
            alternative=has_no_sign,
            same_step="that test is for binary units",
            covariates="it takes none",
            pool_lags="it has only one lag",
        )
        problem = PottsProblem(series)
        if len(problem.subject_of_row):
            problem.set_offsets(self.terms_.by_subject)
        std_error, z = assess_pairs(problem, problem.parameters(self.terms_), self._settings())
        listed = np.ones(z.shape, bool)
        scores = Scores(self.coef_, std_error, z)
        edges = Edges.from_scores(scores, listed, series.names, query.self_couplings)
        edges = replace(edges, signed=False)
        if query.null == "auto" or not len(problem.subject_of_row):
            return edges
        # The subjects' fields were fitted to the very outcomes, which any test must heed.
        z = allow_for_confounders_of_states(edges, series, self.n_jobs).columns["predictive_z"]
        return replace(edges, columns=edges.columns | {"z": z})

    def _fitted_to(self, data: StateSeries) -> Self:
        return under_the_weak_penalty(super()._fitted_to(data), data)

    def _allow_for_confounders(self, series: StateSeries, edges: Edges, _: EdgeQuery, /) -> Edges:
        return allow_for_confounders_of_states(edges, series, self.n_jobs)

    def _check_model(self, series: StateSeries, /, allowed: float = 1.0) -> ModelCheck:
        reason = how_trials_differ_in_states(self._make_model(), series)
        return ModelCheck(True, reason) if reason else NOT_CHECKED

    def _ignored_parameters(self) -> dict[str, str]:
        ignored = {"alpha": "reflection has no penalty", "subjects": "reflection pools them"}
        if self.subjects is False:
            del ignored["subjects"]
        return ignored if self.method == "reflection" else {}

    def _fit(self, series: StateSeries) -> None:
        problem = PottsProblem(series)
        settings = self._settings()
        if self.method == "likelihood":
            if self.alpha is None:
                solution, ridge = with_two_penalties(problem, series, settings)
                self.alpha_ = ridge / COUPLING_PER_PARAMETER**2
            else:
                solution = with_one_penalty(problem, series, settings)
            diagnostics.warn_stops(series, solution.stop, settings.max_iter)
        else:
            rule = Rule.of(by_cost=True, threshold=settings.tol, max_iter=self.max_iter)
            shared = problem.with_outcomes(Reflections(problem.outcomes)), rule
            blocks = spin_blocks(series.n_spins)
            solution = Solution.join(map_tasks(reflect, shared, blocks, self.n_jobs, self.verbose))
            _warn_of_reflection(series, solution.stop, rule)
        self.terms_ = problem.terms(solution.parameters)
        if (subjects := series.rows.subjects) is not None:
            self.terms_ = replace(
                self.terms_, by_subject=problem.by_subject, subject_keys=subjects.keys
            )
            self.subjects_ = subjects.labels
        self.states_ = series.states
        self.n_iter_ = int(solution.n_iter.max())

    def _settings(self) -> Settings:
        return Settings(
            ridge=COUPLING_PER_PARAMETER**2
            * (WEAK_ALPHA if self.alpha is None else float(self.alpha)),
            tol=self.tol * _PARAMETER_PER_ISING_COUPLING,
            max_iter=_MOST_PASSES if self.max_iter == "auto" else self.max_iter,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )

    def _initial_codes(self, initial: object) -> Array:
        if isinstance(initial, list | tuple | np.ndarray) and np.ndim(initial) == 1:
            initial = np.array([initial], object)
        elif hasattr(initial, "to_frame"):
            initial = initial.to_frame().T
        codes = self._read(initial).codes[-1:]
        if (codes == len(self.states_)).any():
            raise ValueError("initial must end in a row whose states are all among states_.")
        return codes

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        tags.input_tags.allow_nan = True
        return tags


def _warn_of_reflection(series: StateSeries, stop: Array, rule: Rule) -> None:
    cut_off = np.flatnonzero(stop == Stop.UNBOUNDED)
    if len(cut_off):
        diagnostics.warn_unconverged(
            f"The states of units {series.describe(cut_off)} can be foreseen (nearly) without "
            f"error, or are too rare, so their couplings diverge. They were cut off after "
            f"{rule.most_separable} rounds. Use method='likelihood', which has a penalty."
        )
    elif stop.any():
        diagnostics.warn_unfinished(rule.max_iter)

"""The synchronous model in which confounders are sought, and the couplings once it is widened."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.estimators.edges import Edges
from kiest.models.design import transitions
from kiest.models.kinetic import KineticModel
from kiest.models.refutation import PASSED, ModelCheck
from kiest.runtime.types import Array
from kiest.solvers.confounding.assessment import (
    Confounding,
    assess_confounded,
    leaves_something_out,
)
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve

_OWN_PAST = "subjects, drift, repeats and each unit's own past"
_SHARED_INPUT = "input that the units share"
_BURSTS = (
    "the population bursts, and any unit then predicts any other. Cut the bursts out with "
    "BurstRemover (--remove-bursts)"
)


class Widened(NamedTuple):
    """Couplings with confounders allowed for, in the shape (n_spins, n_lags · n_spins).

    Attributes
    ----------
    coef, std_error
        The estimates, less what a hidden shared input could explain, and their errors.
    least_error
        The errors if the steps were independent.
    is_stand_in
        Whether they are those of another family of models, whose scale differs.
    allowed_for
        What was found in the data.
    """

    coef: Array
    std_error: Array
    least_error: Array
    is_stand_in: bool
    allowed_for: tuple[str, ...]


class Widening(NamedTuple):
    """A synchronous model, with the data that it was fitted to.

    Attributes
    ----------
    filled
        The entries that were gaps, and so are no evidence.
    is_stand_in
        Whether the model stands in for one of another family, whose edges keep their own estimates.
    """

    model: KineticModel
    trials: Trials
    n_jobs: int | None
    filled: Bits | None = None
    is_stand_in: bool = False

    @classmethod
    def by_a_plain_fit(cls, trials: Trials, n_jobs: int | None) -> "Widening":
        """Fit the synchronous model of one lag, for an estimator that has no such fit itself."""
        predictors, problem = plain_problem(trials.with_rows(subjects=None))
        terms = predictors.terms(solve(problem, Settings(n_jobs=n_jobs)).parameters)
        return cls(KineticModel(terms, trials.mean()), trials, n_jobs)

    def is_needed(self, pairs: Array | None = None) -> bool:
        """Check the fit. By default it takes all ``pairs`` to be independent within a step."""
        return leaves_something_out(self.model, self.trials, self._all(pairs), self.n_jobs)

    def assess(self, filters: Array, pairs: Array | None = None) -> Confounding:
        """Test the couplings again, for each function of the lag."""
        model, trials, n_jobs, filled, _ = self
        return assess_confounded(model, trials, filters, self._all(pairs), n_jobs, filled)

    def couplings(self) -> Widened:
        model, trials, n_jobs, filled, _ = self
        lags = np.eye(len(model.terms.couplings))
        found = assess_confounded(
            model, trials, lags, self._all(None), n_jobs, filled, may_gain_power=False
        )
        effects = found.effects
        matrices = (
            effects.coef - found.traces * effects.std_error,
            found.spreads * effects.std_error,
            found.spreads * effects.least_error,
        )
        coef, std_error, least_error = (np.hstack(list(by_lag)) for by_lag in matrices)
        return Widened(coef, std_error, least_error, self.is_stand_in, _allowed_for(found))

    def _all(self, pairs: Array | None) -> Array:
        return ~np.eye(self.trials.n_spins, dtype=bool) if pairs is None else pairs


def plain_problem(trials: Trials) -> tuple[Predictors, Problem]:
    """Return the regressions of each step on the one before."""
    predictors = Predictors.of(trials, n_lags=1, n_basis=None, population=False, centred=True)
    design = predictors.design(trials, transitions(trials))
    return predictors, Problem(design, Draws(trials.states[1:]))


def as_they_are(edges: Edges) -> Edges:
    """Return edges whose plain test holds."""
    columns = edges.columns | {"predictive_z": edges.columns["z"]}
    return replace(edges, columns=columns, check=PASSED)


def with_findings(edges: Edges, found: Confounding) -> Edges:
    """Return edges that say what was allowed for, and why no test is valid if none is."""
    return replace(
        edges,
        check=ModelCheck(refuted=True),
        allowed_for=_allowed_for(found),
        reason=_BURSTS if found.has_shared_input and found.same_step.has_bursts else None,
    )


def _allowed_for(found: Confounding) -> tuple[str, ...]:
    return (_OWN_PAST, _SHARED_INPUT) if found.has_shared_input else (_OWN_PAST,)

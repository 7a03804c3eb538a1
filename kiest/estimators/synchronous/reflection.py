"""Expectation reflection."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.attributes import TermAttribute
from kiest.estimators.base import RasterEstimator
from kiest.estimators.hyperparameters import Auto, either, one_of, store_parameters
from kiest.models.design import Design
from kiest.models.moments import Moments
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_count
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.reflection import Reflections, Rule, optimal_threshold, reflect
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem, Solution, Stop


class ExpectationReflection(RasterEstimator):
    """Regress h on s(t), set h = s(t+1) H / tanh H from the fitted H, and repeat; stop early.

    Choose it for strong couplings and little data, or for couplings between three spins.

    Hoang, Song, Periwal & Jo, Phys. Rev. E 99, 023311 (2019).

    Parameters
    ----------
    stopping : {"auto", "cost", "threshold"}
        "cost" stops a spin when Σ (s(t+1) - tanh H)² rises, and keeps its best iterate.
        "threshold" stops it when its largest change falls below ``threshold``. "auto" is
        "threshold" if that is a number, and otherwise "cost".
    threshold : float or "auto"
        "auto" is the paper's Δ*, from the size of the data and its delayed covariance.
    order : {1, 2}
        2 adds Σ_jk Q[i, j, k] s_j s_k to the field.
    tol : float
        Unless ``threshold`` is a number, a spin also stops when its largest change is below this.
    max_iter : int or "auto"
        The most rounds. "auto" is 10,000, but cuts off separable spins, whose couplings diverge:
        after 100 rounds under "cost", which never rises for them, and after 300 under
        "threshold", since Δ* can come out close to zero.
    binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    quadratic_coef_ : array of shape (n_spins, n_spins, n_spins)
        With ``order=2``: Q, symmetric in its last two axes and zero where j = k.
    threshold_ : float
        The change below which a spin stopped.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, coef, _ = make_kinetic_ising(2000, 20, g=2.0, random_state=0)
    >>> model = ExpectationReflection().fit(spins)
    >>> bool(((model.coef_ - coef) ** 2).mean() < 0.01)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("threshold_", "n_iter_")
    _checks: ClassVar = {
        "stopping": one_of("auto", "cost", "threshold"),
        "order": one_of(1, 2),
        "max_iter": either("auto", check_count),
    }

    stopping: str
    threshold: float | Auto
    order: int
    tol: float
    max_iter: int | Auto
    n_jobs: int | None
    verbose: bool
    quadratic_coef_ = TermAttribute("quadratic")

    def __init__(
        self,
        *,
        stopping: str = "auto",
        threshold: float | Auto = "auto",
        order: int = 1,
        tol: float = 1e-4,
        max_iter: int | Auto = "auto",
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _fit(self, trials: Trials) -> None:
        n_spins = trials.n_spins
        design = Design.of_transitions(trials)
        rule = self._stopping_rule(trials, design)
        if self.order == 2:
            design = _with_pairs(design)
        problem = Problem(design, Reflections(Draws(trials.states[1:])))
        blocks = spin_blocks(n_spins)
        solutions = map_tasks(reflect, (problem, rule), blocks, self.n_jobs, self.verbose)
        solution = Solution.join(solutions)
        _warn_of_stops(trials, solution.stop, rule)

        # Each spin's parameters are its couplings, then the weights of any pairs, then its field.
        pair_columns = np.s_[n_spins:-1]
        self.terms_ = Terms.from_rows(np.delete(solution.parameters, pair_columns, axis=1))
        if self.order == 2:
            j, k = np.triu_indices(n_spins, 1)
            quadratic = np.zeros((n_spins, n_spins, n_spins))
            quadratic[:, j, k] = quadratic[:, k, j] = solution.parameters[:, pair_columns] / 2
            self.quadratic_coef_ = quadratic
        self.threshold_ = rule.threshold
        self.n_iter_ = int(solution.n_iter.max())

    def _ignored_parameters(self) -> dict[str, str]:
        if self._stops_by_cost():
            return {"threshold": "stopping is 'cost'"}
        return {} if self.threshold in ("auto", 0) else {"tol": "threshold takes its place"}

    def _stops_by_cost(self) -> bool:
        return self.stopping == "cost" or (self.stopping == "auto" and self.threshold == "auto")

    def _stopping_rule(self, trials: Trials, design: Design) -> Rule:
        by_cost = self._stops_by_cost()
        if by_cost:
            threshold = self.tol
        elif self.threshold == "auto":
            delayed = Moments.of(trials, design).delayed()
            threshold = max(optimal_threshold(delayed, trials.duration), self.tol)
        else:
            threshold = self.threshold or self.tol
        return Rule.of(by_cost, threshold, self.max_iter)


def _warn_of_stops(trials: Trials, stop: Array, rule: Rule) -> None:
    cut_off = np.flatnonzero(stop == Stop.UNBOUNDED)
    if len(cut_off):
        hint = "stopping='threshold'" if rule.by_cost else "a larger threshold"
        diagnostics.warn_unconverged(
            f"The outcomes of units {trials.describe(cut_off)} are (nearly) separable, so "
            f"their couplings diverge, and they were cut off after {rule.most_separable} "
            f"rounds. With so little data, use {hint} or BayesianIsing."
        )
    elif stop.any():
        hint = "Some spins were still changing. Raise max_iter, or use BayesianIsing."
        diagnostics.warn_unfinished(rule.max_iter, hint)


def _with_pairs(design: Design) -> Design:
    """Add the product of each pair of spins to the inputs."""
    n_spins = design.rows.n_columns
    j, k = np.triu_indices(n_spins, 1)
    # The solver holds a few square matrices over the pairs, and a few copies of the rows.
    n_bytes = len(j) * (64 * len(j) + 3 * len(design.rows))
    require_memory(n_bytes, f"order=2 on {n_spins} spins", "Use fewer units.")
    _, covariance = design.moments()
    varies = np.diag(covariance) > 0
    rows = design.rows.with_pairs()
    # A product with a constant spin would only repeat the other spin, so it is cleared.
    rows.packed[:] &= np.packbits(np.r_[varies, varies[j] & varies[k]], bitorder="little")
    return replace(design, rows=rows)

"""Which couplings to believe."""

from typing import Any

import numpy as np
from scipy import stats
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from kiest.estimators.asynchronous.likelihood import AsyncAVE
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.estimators.likelihood import LikelihoodEstimator
from kiest.estimators.synchronous.bayesian import BayesianIsing
from kiest.meta.decimation import Decimation
from kiest.meta.discrepancy import DiscrepancyStopping
from kiest.meta.missing_data import MissingDataEM
from kiest.preprocessing.spike_trains import natural_order
from kiest.runtime.checks import check_number
from kiest.runtime.extras import require
from kiest.solvers.regression.significance import assess_couplings

__all__ = ["edge_table", "to_networkx"]

_IMPUTED = "imputed entries would count as evidence for the couplings that drew them"


def why_untestable(model: Any) -> str | None:
    """Return the reason that a model's couplings have no valid test, if there is one."""
    if isinstance(model, MissingDataEM | DiscrepancyStopping) or "Imputer" in type(model).__name__:
        return _IMPUTED
    if isinstance(model, Decimation) or (
        getattr(model, "l1_ratio", 0) * getattr(model, "alpha", 1) > 0
    ):
        return "lasso and decimation select couplings on the same data that would test them"
    if isinstance(model, AsyncAVE) or not isinstance(model, LikelihoodEstimator | BayesianIsing):
        return "it does not maximise a likelihood of these data"
    return None


def edge_table(
    model: Any,
    spins: Any,
    update_times: Any = None,
    *,
    fdr: float = 0.05,
    self_couplings: bool = False,
) -> Any:
    """Test each coupling against zero, with Benjamini-Hochberg control of false discoveries.

    The test is a likelihood ratio with a continuity correction, which holds for rare spikes where
    ``coef / std_error`` does not. It costs a few passes over the data for each source unit.

    Parameters
    ----------
    model : fitted estimator
        ``MaximumLikelihood``, ``MaximumLikelihoodCV``, ``NonstationaryMaximumLikelihood``,
        ``AsyncSUH``, ``AsyncSHO``, ``PseudoLikelihood`` or ``BayesianIsing``, with no lasso; or a
        pipeline or a search that ends in one.
    spins, update_times
        The data that it was fitted on.
    fdr : float
        The expected share of false edges among those called significant.
    self_couplings : bool
        Whether to test the units' effects on themselves too.

    Returns
    -------
    DataFrame
        source, target, coef, std_error, z, p_value, q_value and significant, from the largest
        ``|z|``. With lags there is a column lag, from 1. An equilibrium pair has one row.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(2000, coef=[[0, 0], [0.5, 0]], random_state=0)
    >>> table = edge_table(MaximumLikelihood().fit(spins), spins)
    >>> table[table.significant][["source", "target"]].values.tolist()
    [[0, 1]]
    """
    pandas = require("pandas", "io")
    check_number("fdr", fdr, 0, 1, above=True)
    model, names = getattr(model, "best_estimator_", model), None
    if isinstance(model, Pipeline):
        steps, model = model[:-1], model[-1]
        imputers = [step for _, step in steps.steps if why_untestable(step) == _IMPUTED]
        if imputers:
            model = imputers[0]
        elif len(steps):
            spins, names = steps.transform(spins), _names_out(steps)
    if reason := why_untestable(model):
        raise ValueError(
            f"{type(model).__name__} has no valid test, because {reason}. Fit MaximumLikelihood, "
            "AsyncSHO or PseudoLikelihood, with l1_ratio=0, to data without gaps."
        )
    check_is_fitted(model)
    trials = model._read_more(spins, update_times)
    n_spins, problem, parameters = trials.n_spins, model._problem(trials), model._parameters()
    bayesian = isinstance(model, BayesianIsing)
    ridge = model.alpha_ if bayesian else model._settings().ridge
    errors, z = assess_couplings(problem, parameters, ridge, model.n_jobs, model.verbose)
    tested = problem.free[:, :-1]
    listed = np.ones(z.shape, bool) if bayesian else model._support(n_spins, z.shape[1] // n_spins)
    if isinstance(model, EquilibriumEstimator):
        # A pair is estimated twice. The mean of two correlated scores has a variance of at most 1.
        errors, z, listed = (errors + errors.T) / 2, (z + z.T) / 2, np.tril(listed & listed.T)
    target, column = np.nonzero(listed)
    keep = self_couplings | (target != column % n_spins)
    at = target[keep], column[keep]
    names = next(n for n in (trials.names, names, np.arange(n_spins)) if n is not None)
    table = pandas.DataFrame(
        {"source": names[at[1] % n_spins], "target": names[at[0]]}
    ).infer_objects()
    if z.shape[1] > n_spins:
        table["lag"] = at[1] // n_spins + 1
    table["coef"] = parameters[at]
    table["std_error"] = np.where(tested, model.coef_std_ if bayesian else errors, np.inf)[at]
    table["z"], table["p_value"] = z[at], 2 * stats.norm.sf(np.abs(z[at]))
    table["q_value"] = stats.false_discovery_control(table["p_value"]) if len(table) else 1.0
    table["significant"] = table["q_value"] <= fdr
    table.attrs["directed"] = not isinstance(model, EquilibriumEstimator)
    return table.sort_values("z", key=abs, ascending=False, kind="stable", ignore_index=True)


def _names_out(steps: Pipeline) -> Any:
    try:
        return steps.get_feature_names_out()
    except AttributeError:
        return None


def to_networkx(table: Any, *, significant_only: bool = True) -> Any:
    """Return an ``edge_table`` as a graph of all its units, with edges from source to target.

    Each edge has the table's columns, and ``weight``, which is its coupling. Lags give a
    ``MultiDiGraph`` keyed by lag, and an equilibrium model an undirected ``Graph``.
    """
    networkx = require("networkx", "plot")
    if not {"source", "target", "coef", "significant"} <= set(getattr(table, "columns", ())):
        raise TypeError("to_networkx takes the table that edge_table(model, spins) returns.")
    kind = networkx.DiGraph if table.attrs.get("directed", True) else networkx.Graph
    graph = networkx.MultiDiGraph() if "lag" in table else kind()
    graph.add_nodes_from(sorted({*table["source"], *table["target"]}, key=natural_order))
    for edge in (table[table["significant"]] if significant_only else table).to_dict("records"):
        ends = edge.pop("source"), edge.pop("target"), *([edge["lag"]] if "lag" in edge else [])
        graph.add_edge(*ends, weight=edge["coef"], **edge)
    return graph

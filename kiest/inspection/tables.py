"""Tested edges as a table, and as a graph."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.unit_labels import are_numbered, natural_order
from kiest.estimators.edges import EdgeQuery, Edges
from kiest.estimators.findings import as_html, describe_table, validity_of
from kiest.meta.composites import transform_with_labels, unwrap
from kiest.runtime.arguments import check_number
from kiest.runtime.extras import require
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from networkx import Graph
    from pandas import DataFrame


class RefutedWarning(UserWarning):
    """The data contradict the model that a test of edges rests on."""


def why_untestable(model: BaseEstimator) -> str | None:
    """Return the reason that a model's couplings have no valid test, if there is one."""
    _, estimator = unwrap(model)
    return estimator.why_untestable()


def edge_table(
    model: BaseEstimator,
    spins: Any,
    update_times: Any = None,
    *,
    fdr: float = 0.05,
    self_couplings: bool = False,
    pool_lags: bool = False,
    same_step: bool = False,
    covariates: bool | Mapping[str, ArrayLike] = False,
    null: str = "auto",
    alternative: str = "two-sided",
    sample_weight: ArrayLike | None = None,
) -> "DataFrame":
    """Test each coupling against zero, with control of false discoveries.

    ``SynapticIsing`` gives posterior probabilities. An edge's q-value is then the mean probability
    of being false, among the edges down to that one.

    The other models give a likelihood ratio with a continuity correction, and the q-values of
    Benjamini and Hochberg. That test holds for rare spikes, where ``coef / std_error`` does not. It
    costs a few passes over the data for each source unit. A model with ``subjects`` must also pass
    a test across them, which allows the couplings to vary from one subject to the next.

    Parameters
    ----------
    model : fitted estimator
        ``SynapticIsing``;
        ``MaximumLikelihood``, ``MaximumLikelihoodCV``, ``NonstationaryMaximumLikelihood``,
        ``AsyncSUH``, ``AsyncSHO``, ``PseudoLikelihood`` or ``BayesianIsing``, with no lasso;
        ``KineticPotts``, whose pairs are each tested once over all their states;
        ``MissingDataEM(posterior=True)``; or a nest of pipelines and searches that ends in one.
    spins, update_times
        The data that it was fitted on. On other data a copy is fitted with the same settings, and
        the whole table describes that copy.
    fdr : float
        The expected share of false edges among those called significant.
    self_couplings : bool
        Whether to test the units' effects on themselves too.
    pool_lags : bool
        Whether to test each pair once over all its lags, as is always done with ``n_basis``. The
        row then gives ``peak_lag``, the lag with the strongest evidence, and its coefficient.
    same_step : bool
        Whether to test dependence within a step too, given the past. That adds a row at lag 0 for
        each pair, which has no direction. With ``pool_lags`` it enters each ordered pair's one test
        instead. A direction that only this evidence supports is then no more than predictive.
    covariates : bool, or mapping from names to lists of covariates
        Whether to add a row for the effect of each covariate on each unit. The splines of one are
        tested together, and so is each group of a mapping, such as ``{"place": ["x", "y"]}``. The
        coef of a group is the standard deviation of what it adds to the field, and has no error.
        ``fdr`` holds among these rows, and among the others, each by themselves.
    null : {"auto", "theoretical", "empirical"}
        "auto" allows for whatever the data show of subjects, drift, repeats, each unit's own past,
        shared input and shortness. Where they show none, it is the plain test, "theoretical".
        "empirical" centres and scales the plain z by the median and the spread of all the pairs,
        which assumes that most are unconnected. Those two give a ``RefutedWarning`` if the data
        contradict the model.
    alternative : {"two-sided", "greater", "less"}
        "greater" looks only for positive couplings, and "less" only for negative ones.
    sample_weight : array, optional
        The weights of the fit. They count as repeats, so they must not overstate the data.

    Returns
    -------
    DataFrame
        source, target, coef, std_error, z, p_value, q_value and significant, from the most credible
        edge down. With lags there is a column lag, from 1. An equilibrium pair has one row.
        With ``null="auto"``, predictive marks the edges that are significant, or would be but for a
        hidden shared input that could explain them.
        ``SynapticIsing`` adds proba, delay, transmission, transmission_error, flag, artefact,
        verdict, detectable, source_spikes, target_spikes, distance and shared_spikes. Its z is the
        normal score of the p-value. The verdict is "synapse", "none", "synchrony" (as through a gap
        junction), "shared drive", "indirect", "duplicates" or "split cell". The last two advise
        merging the units. ``detectable`` is about the smallest transmission that would have been
        found, and ``shared_spikes`` the share of the smaller unit's spikes that the other has too.

        The column validity says how far the test can be trusted, also after ``pd.concat`` or in a
        CSV. It is "passed", "unchecked" or "refuted", by the check of the model. Or else it begins
        with "allows for" or "no valid test", and then ``attrs["allowed_for"]`` or
        ``attrs["reason"]`` has the rest. Without a valid test, nothing is significant.
        ``attrs["refuted"]`` says whether the data contradict the model, and is None if no check
        could run. ``attrs["z_centre"]`` and ``attrs["z_spread"]`` describe the bulk of the pairs
        before any scaling. They are near 0 and at most about 1 if most pairs are unconnected.
        ``attrs["n_empirical"]`` is the number of edges that the empirical null calls.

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
    query = EdgeQuery(self_couplings, pool_lags, same_step, covariates, null, alternative)
    steps, estimator = unwrap(model)
    spins, names = transform_with_labels(steps, spins)
    edges = estimator._assess_edges(spins, update_times, query, sample_weight)
    table = tabulate_tests(edges, estimator._unit_labels(names), fdr)
    table.attrs["refuted"] = edges.check.refuted
    if edges.bulk is not None and edges.empirical_q_values is not None:
        table.attrs["z_centre"], table.attrs["z_spread"] = edges.bulk
        table.attrs["n_empirical"] = int(np.count_nonzero(edges.empirical_q_values <= fdr))
    table.attrs["allowed_for"] = list(edges.allowed_for)
    table.attrs["reason"] = edges.reason
    if "predictive" in table:
        table["predictive"] = table.pop("predictive") <= fdr
    elif edges.check.refuted:
        warn("refuted", edges.check.reason, RefutedWarning)
    table["validity"] = pandas.Categorical.from_codes(
        np.zeros(len(table), np.int8), [validity_of(edges)]
    )
    return table


def describe_edges(table: "DataFrame", fdr: float | None = None) -> str:
    """Sum up a table from ``edge_table`` or ``compare_edges``, as the commands do.

    ``fdr`` is the rate at which it was made. A table knows that, unless it was joined or read.
    """
    fdr = table.attrs.get("fdr") if fdr is None else fdr
    return describe_table({name: table[name].to_numpy() for name in table}, table.attrs, fdr)


def with_summary(table: "DataFrame") -> "DataFrame":
    """Let a notebook show this table's summary above its rows. It stays a plain DataFrame."""

    def show() -> str | None:
        rows: str | None = type(table)._repr_html_(table)
        try:
            return rows and as_html(describe_edges(table)) + rows
        except KeyError:  # The user has dropped a column that the summary needs.
            return rows

    object.__setattr__(table, "_repr_html_", show)
    return table


def tabulate_tests(edges: Edges, pipeline_names: Array | None, fdr: float) -> "DataFrame":
    """Return edges that have q-values as a DataFrame, with the column "significant"."""
    table = tabulate(edges, pipeline_names)
    significant = (table["q_value"] <= fdr) & edges.eligible
    table.insert(table.columns.get_loc("q_value") + 1, "significant", significant)
    table.attrs["fdr"] = fdr
    return with_summary(table)


def tabulate(edges: Edges, pipeline_names: Array | None) -> "DataFrame":
    """Return edges as a DataFrame. Units without labels get those that a pipeline saw."""
    pandas = require("pandas", "io")
    names = edges.names
    if pipeline_names is not None and are_numbered(names):
        names = pipeline_names
    ends = {"source": edges.source, "target": edges.target}
    covariates = edges.covariates or {}
    if names is not None or covariates:
        unit_labels = range(min(covariates)) if names is None else names
        labels = np.fromiter([*unit_labels, *covariates.values()], object)
        typed_labels = pandas.Series(labels).infer_objects().array
        ends = {end: typed_labels.take(indices) for end, indices in ends.items()}
    table = pandas.DataFrame(ends | edges.columns).infer_objects()
    table.attrs["directed"] = edges.directed
    table.attrs["units"] = None if names is None else list(names)
    if covariates:
        table.attrs["covariates"] = list(covariates.values())
    return table


def to_networkx(table: "DataFrame", *, significant_only: bool = True) -> "Graph":
    """Return an ``edge_table`` as a graph of all its units, with edges from source to target.

    Each edge has the table's columns, and ``weight``, which is its coupling. Lags give a
    ``MultiDiGraph`` keyed by lag, in which a row at lag 0 runs both ways. An equilibrium model
    gives an undirected ``Graph``.
    """
    networkx = require("networkx", "plot")
    if not {"source", "target", "coef", "significant"} <= set(getattr(table, "columns", ())):
        raise TypeError("to_networkx takes the table that edge_table(model, spins) returns.")
    if "lag" in table:
        graph = networkx.MultiDiGraph()
    elif table.attrs.get("directed", True):
        graph = networkx.DiGraph()
    else:
        graph = networkx.Graph()
    graph.add_nodes_from(sorted({*table["source"], *table["target"]}, key=natural_order))
    shown = table[table["significant"]] if significant_only else table
    for edge in shown.to_dict("records"):
        source = edge.pop("source")
        target = edge.pop("target")
        if "lag" in edge:
            graph.add_edge(source, target, edge["lag"], weight=edge["coef"], **edge)
            if edge["lag"] == 0:
                graph.add_edge(target, source, 0, weight=edge["coef"], **edge)
        else:
            graph.add_edge(source, target, weight=edge["coef"], **edge)
    return graph

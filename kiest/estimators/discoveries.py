"""From z scores to p-values and q-values, under a theoretical or an empirical null."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from kiest.estimators.edges import Bulk, EdgeQuery, Edges
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.confounding.same_step import FEWEST_PAIRS_FOR_A_BULK


def with_q_values(edges: Edges, query: EdgeQuery) -> Edges:
    """Add p-values and the q-values of Benjamini and Hochberg, and put the edges in their order.

    A column "predictive_z" gives way to "predictive", which holds its q-values. The rows of
    covariates are a family of their own, or else many tuned units would let in more false edges.
    """
    z = edges.columns["z"]
    is_of_covariate = np.isin(edges.source, list(edges.covariates or ()))
    joins_two_units = (edges.source != edges.target) & ~is_of_covariate

    def adjusted(p_values: Array) -> Array:
        by_family = np.empty(len(p_values))
        for family in is_of_covariate, ~is_of_covariate:
            by_family[family] = q_values(p_values[family])
        return by_family

    # A pair with a constant unit has a z of exactly 0, and says nothing about the null.
    is_of_bulk = joins_two_units & np.isfinite(edges.columns["std_error"])
    lags = edges.columns.get("lag", np.ones(len(z), int))
    bulk = bulk_of(z[is_of_bulk & (lags > 0)])
    rescaled = _under_empirical_null(z, lags, is_of_bulk, bulk)
    empirical_q_values = adjusted(p_values_of(rescaled, query.alternative))
    if query.null == "empirical":
        z = rescaled
        _warn_if_few(int(np.count_nonzero(is_of_bulk & (lags == lags.max(initial=1)))))

    p_value = np.ones(len(z)) if edges.reason else p_values_of(z, query.alternative)
    columns = edges.columns | {"z": z, "p_value": p_value, "q_value": adjusted(p_value)}
    ranks = [-_evidence(z, query.alternative)]
    if "predictive_z" in columns:
        predictive_z = columns.pop("predictive_z")
        ranks.insert(0, -_evidence(predictive_z, query.alternative))
        columns["predictive"] = adjusted(
            p_values_of(predictive_z * edges.are_predictive, query.alternative)
        )
    edges = replace(edges, columns=columns)
    if edges.signed:
        edges = replace(edges, bulk=bulk, empirical_q_values=empirical_q_values)
    return edges.in_order(np.lexsort(ranks))


def _evidence(z: Array, alternative: str) -> Array:
    """Return how far each z lies in the direction of the alternative."""
    if alternative == "two-sided":
        return np.abs(z)
    return z if alternative == "greater" else -z


def p_values_of(z: Array, alternative: str) -> Array:
    n_tails = 2 if alternative == "two-sided" else 1
    p_values: Array = n_tails * special.ndtr(-_evidence(z, alternative))
    return p_values


def q_values(p_values: Array) -> Array:
    """Return the adjustment of Benjamini and Hochberg, for any number of p-values."""
    adjusted: Array = stats.false_discovery_control(p_values) if len(p_values) else p_values
    return adjusted


def bulk_of(z: Array) -> Bulk:
    """Return the median, and the median absolute deviation on the scale of a standard deviation."""
    if not len(z):
        return Bulk(centre=0.0, spread=1.0)
    return Bulk(float(np.median(z)), float(stats.median_abs_deviation(z, scale="normal")))


def _under_empirical_null(z: Array, lags: Array, is_of_bulk: Array, bulk: Bulk) -> Array:
    """Return (z - centre) / spread, with the bulk of the pairs at the same lag.

    The spread is never taken below 1. Self-couplings and covariates have no bulk of their own, so
    they are only divided by the spread of the pairs.
    """
    adjusted = z / max(bulk.spread, 1)
    for lag in np.unique(lags[is_of_bulk]):
        rows = is_of_bulk & (lags == lag)
        centre, spread = bulk_of(z[rows])
        adjusted[rows] = (z[rows] - centre) / max(spread, 1)
    return adjusted


def _warn_if_few(n_pairs: int) -> None:
    if n_pairs < FEWEST_PAIRS_FOR_A_BULK:
        warn(
            "few pairs",
            f"The empirical null rests on only {n_pairs} pairs, and needs at least "
            f"{FEWEST_PAIRS_FOR_A_BULK}, most of them unconnected. Use null='theoretical'.",
        )

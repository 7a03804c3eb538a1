"""The estimates of a model as tables, and writing those so that they are safe in a spreadsheet."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from functools import cache
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator

from kiest.inspection import to_networkx
from kiest.io.writing import atomically
from kiest.meta.composites import fitted_model
from kiest.runtime.extras import require

if TYPE_CHECKING:
    from pandas import DataFrame

    from kiest import SynapticIsing

# A table of every pair is large, and no estimate in it is more exact than so many digits.
_EDGE_DIGITS = 6
_CONTROL_CHARACTER = re.compile("[\\x00-\\x08\\x0b\\x0c\\x0e-\\x1f]")


def parameter_tables(estimator: BaseEstimator) -> dict[str, DataFrame]:
    """Return the "couplings" of a fitted model, and any other estimates that it has.

    Those are "covariates", "subjects", "hidden" and "state_couplings".
    """
    frame = require("pandas", "plot").DataFrame
    model, units = fitted_model(estimator)
    tables = {"couplings": frame(model.coef_, units, units).rename_axis("target \\ source")}
    if len(columns := model.covariate_columns_):
        names = getattr(model, "feature_names_in_", np.arange(model.n_features_in_))[columns]
        tables["covariates"] = frame(model.covariate_coef_, units, names).rename_axis("target")
    if hasattr(model, "subjects_"):
        fields = model.subject_intercept_.reshape(len(model.subjects_), -1)
        names = range(len(model.coef_)) if units is None else units
        if hasattr(model, "states_"):
            names = [f"{unit}: {state}" for unit in names for state in model.states_]
        fields = frame(fields, model.subjects_, names)
        tables["subjects"] = fields.rename_axis("subject")
    if getattr(model, "n_hidden", 0):
        tables["hidden"] = frame(np.vstack(list(model.hidden_proba_))).add_prefix("hidden ")
    if hasattr(model, "state_coef_"):
        labels = np.arange(len(model.coef_)) if units is None else units
        is_taken = model.mean_ > 0
        entries = np.nonzero(np.multiply.outer(is_taken, is_taken))
        targets, target_states, sources, source_states = entries
        by_state = {
            "source": labels[sources],
            "source_state": model.states_[source_states],
            "target": labels[targets],
            "target_state": model.states_[target_states],
            "coef": model.state_coef_[entries],
        }
        tables["state_couplings"] = frame(by_state)
    return tables


def write_table(table: DataFrame, path: str | PathLike[str]) -> None:
    """Write a CSV in which a spreadsheet shows every name as text.

    The index is written if it has a name. A table of tested edges keeps six significant digits.
    """
    escaped = table.rename(index=escape_formula, columns=escape_formula)
    for column in escaped.select_dtypes(exclude=["number", "bool"]):
        escaped[column] = escaped[column].map(cache(escape_formula))
    if "significant" in table:
        for column in escaped.select_dtypes("floating").columns.difference(["source", "target"]):
            values = escaped[column].tolist()
            escaped[column] = [f"{x:.{_EDGE_DIGITS}g}" if math.isfinite(x) else x for x in values]
    # Python's floats are written in a third of the time of NumPy's, with the same digits.
    escaped = escaped.astype(dict.fromkeys(escaped.select_dtypes("float64"), object))
    with atomically(path) as stream:
        escaped.to_csv(stream, index=table.index.name is not None)


def escape_formula(label: Hashable) -> Hashable:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    is_formula = isinstance(label, str) and label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if is_formula else label


def write_network(estimator: SynapticIsing, edges: DataFrame, path: str | PathLike[str]) -> None:
    """Write the significant synapses as GraphML, with each unit's chance of being excitatory."""
    networkx = require("networkx", "plot")
    graph = to_networkx(edges)
    proba = dict(zip(estimator.units_, estimator.excitatory_proba_.tolist(), strict=True))
    networkx.set_node_attributes(graph, proba, "excitatory_proba")
    # XML has no way to write a control character.
    spoilt = [unit for unit in graph if isinstance(unit, str) and _CONTROL_CHARACTER.search(unit)]
    escaped = {unit: unit.encode("unicode_escape").decode() for unit in spoilt}
    with atomically(path) as stream:
        networkx.write_graphml(networkx.relabel_nodes(graph, escaped), stream)

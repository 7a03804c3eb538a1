"""How close inferred couplings, detected edges and restored entries are to the truth."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.metrics import average_precision_score, matthews_corrcoef, roc_auc_score

from kiest.data.trials import Trials
from kiest.data.unit_labels import by_label, natural_order
from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput
from kiest.validation.parameters import finite_array, read_couplings
from kiest.validation.rasters import read_trials

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pandas import DataFrame

# The coding of a recording is judged from its first rows, which saves a pass over all of it.
_N_ROWS_TO_DETECT_CODING = 100


def coupling_mse(true: Any, inferred: ArrayLike) -> float:
    """Return the mean squared difference between two arrays of couplings.

    If both are labelled, as DataFrames are, their units are matched by label.

    Examples
    --------
    >>> coupling_mse([[0, 1], [1, 0]], [[0, 0], [1, 0]])
    0.25
    """
    if is_instance(true, "xarray", "DataArray") and true.ndim == 2:
        true = true.to_pandas()
    if is_frame(true):
        units = true.columns
        true = by_label(true, units, "inferred")  # Its rows may be in another order.
        inferred = by_label(inferred, units, "inferred")
    true_values = finite_array("true", true, np.shape(true))
    inferred_values = finite_array("inferred", inferred, true_values.shape)
    return float(np.mean((true_values - inferred_values) ** 2))


def coupling_rmse(true: ArrayLike, inferred: ArrayLike) -> float:
    """Return the root mean squared difference, which is the square root of ``coupling_mse``."""
    rmse: float = coupling_mse(true, inferred) ** 0.5
    return rmse


def relative_error(true: ArrayLike, inferred: ArrayLike) -> float:
    """Return ‖inferred - true‖ / ‖true‖, in the Frobenius norm."""
    true_rms = coupling_rmse(true, np.zeros(np.shape(true)))
    if true_rms == 0:
        raise ValueError("The true couplings are all zero, so use coupling_rmse instead.")
    return coupling_rmse(true, inferred) / true_rms


class Recovery(NamedTuple):
    """How well a table of edges ranks the true edges, and how well its significant rows match them.

    Attributes
    ----------
    auc, average_precision : float
        The area under the ROC curve, and the average precision, of the ranking.
    mcc : float
        The Matthews correlation between being significant and being a true edge.
    power : float
        The fraction of the true edges that are significant.
    false_discovery_rate : float
        The fraction of the significant edges that are false, or 0 if none is significant.
    """

    auc: float
    average_precision: float
    mcc: float
    power: float
    false_discovery_rate: float


def edge_recovery(
    true: Any, table: DataFrame, *, units: Collection[Hashable] | None = None
) -> Recovery:
    """Score an ``edge_table`` against the true couplings, over all ordered pairs of distinct units.

    Parameters
    ----------
    true : array or DataFrame of shape (n_units, n_units)
        The true couplings. ``true[i, j]`` is nonzero if unit j acts on unit i.
    table : DataFrame
        The result of ``edge_table``. A pair is ranked by its first row in the table, and counts as
        detected if any of its rows is significant.
    units : sequence, optional
        The labels of the rows of ``true``, if that is an array. By default they are the model's
        units, in the order of ``coef_``.

    Returns
    -------
    Recovery
        A named tuple of ``auc``, ``average_precision``, ``mcc``, ``power`` and
        ``false_discovery_rate``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"source": [0, 1], "target": [1, 0], "significant": [True, False]})
    >>> edge_recovery([[0, 0], [0.3, 0]], table).mcc
    1.0
    """
    columns = set(getattr(table, "columns", ()))
    if not columns.issuperset({"source", "target", "significant"}):
        raise TypeError("edge_recovery takes the true couplings, then what edge_table returns.")
    if units is None:
        units = true.columns if is_frame(true) else _units_of_table(table)
    is_edge = read_couplings(by_label(true, units, "true")) != 0
    n_units = len(is_edge)
    scores, is_detected = _table_as_matrices(table, units, n_units)
    if not table.attrs.get("directed", True):
        is_edge = is_edge | is_edge.T
        scores = np.maximum(scores, scores.T)
        is_detected = is_detected | is_detected.T

    off_diagonal = ~np.eye(n_units, dtype=bool)
    is_edge = is_edge[off_diagonal]
    scores = scores[off_diagonal]
    is_detected = is_detected[off_diagonal]
    if is_edge.all() or not is_edge.any():
        raise ValueError(
            "A ranking needs pairs with an edge and pairs without, and true lacks one."
        )
    n_false_detections = (is_detected & ~is_edge).sum()
    return Recovery(
        auc=float(roc_auc_score(is_edge, scores)),
        average_precision=float(average_precision_score(is_edge, scores)),
        mcc=float(matthews_corrcoef(is_edge, is_detected)),
        power=float(is_detected[is_edge].mean()),
        false_discovery_rate=float(n_false_detections / max(is_detected.sum(), 1)),
    )


def _units_of_table(table: DataFrame) -> Collection[Hashable]:
    """Return the model's units if the table records them, or else the labels in its rows."""
    recorded_units: list[Hashable] | None = table.attrs.get("units")
    if recorded_units:
        return recorded_units
    labels = {*table["source"], *table["target"]} - set(table.attrs.get("covariates", ()))
    return sorted(labels, key=natural_order)


def _table_as_matrices(
    table: DataFrame, units: Collection[Hashable], n_units: int
) -> tuple[Array, Array]:
    """Return each pair's score and whether it is significant, indexed by [target, source].

    A pair scores more the earlier it first appears in the table, and 0 if it does not appear.
    """
    covariates = table.attrs.get("covariates", [])
    table = table[~table["source"].isin(covariates)]
    indices = {str(unit): index for index, unit in enumerate(units)}
    has_unknown_source = any(str(unit) not in indices for unit in table["source"])
    if len(indices) != n_units or has_unknown_source:
        raise ValueError(f"true has {n_units} units, which are not the table's: pass units=.")
    targets = np.array([indices[str(unit)] for unit in table["target"]])
    sources = np.array([indices[str(unit)] for unit in table["source"]])

    # A row at lag 0 has no direction, and counts for both.
    rows = np.arange(len(table))
    mirrored = rows[table["lag"] == 0] if "lag" in table else rows[:0]
    pairs = np.r_[targets, sources[mirrored]], np.r_[sources, targets[mirrored]]
    rows = np.r_[rows, mirrored]

    scores = np.zeros((n_units, n_units))
    np.maximum.at(scores, pairs, len(table) - rows)
    is_detected = np.zeros((n_units, n_units), bool)
    np.logical_or.at(is_detected, pairs, np.asarray(table["significant"])[rows])
    return scores, is_detected


def restoration_accuracy(
    true: Any, restored: Any, masked: Any, *, binarize: float | None = None
) -> float:
    """Return the fraction of the missing entries that were restored correctly.

    Parameters
    ----------
    true, restored : recordings of the same shape, in any form that the estimators take
        The complete data, and the data after their gaps were filled.
    masked : recording of the same shape
        The data with NaN in their gaps, or booleans that are True in the gaps.
    binarize : float, optional
        Entries above this threshold count as active. It is not applied to a recording that already
        holds booleans or ±1.
    """
    names = RasterInput.of(true).names
    masked_trials, is_boolean = _read_aligned(masked, "masked", names, binarize, allow_missing=True)
    true_trials, _ = _read_aligned(true, "true", names, binarize)
    restored_trials, _ = _read_aligned(restored, "restored", names, binarize)

    gaps = masked_trials.missing
    if gaps is None and is_boolean:
        gaps = masked_trials.states
    if gaps is None or not gaps.packed.any():
        raise ValueError("Nothing is missing in masked, so there is nothing to restore.")
    gaps = masked_trials.rows.in_input_order(gaps)
    true_states = true_trials.rows.in_input_order(true_trials.states)
    restored_states = restored_trials.rows.in_input_order(restored_trials.states)
    shapes = {(len(bits), bits.n_columns) for bits in (true_states, restored_states, gaps)}
    if len(shapes) > 1:
        raise ValueError("true, restored and masked must have the same shape.")

    mistakes = (true_states ^ restored_states) & gaps
    return float(1 - mistakes.counts().sum() / gaps.counts().sum())


def _read_aligned(
    spins: object,
    argument_name: str,
    unit_names: Array | None,
    binarize: float | None,
    allow_missing: bool = False,
) -> tuple[Trials, bool]:
    """Read data with their units in the order of ``unit_names``, and say if they are booleans."""
    recordings = RasterInput.of(spins, argument_name).aligned(unit_names, argument_name)
    first_rows = recordings.parts[0].read(slice(_N_ROWS_TO_DETECT_CODING))
    is_boolean = first_rows.dtype == bool
    is_binary = is_boolean or np.isin(first_rows, (-1, 1)).all()
    threshold = None if is_binary else binarize
    trials = read_trials(recordings, binarize=threshold, allow_missing=allow_missing)
    return trials, is_boolean

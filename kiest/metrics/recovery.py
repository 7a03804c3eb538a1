"""How close couplings, edges and restored entries are to the truth."""

from typing import Any, NamedTuple

import numpy as np
from sklearn import metrics as scores

from kiest.data.parameters import finite_array, read_couplings
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import read_trials
from kiest.data.unit_labels import by_label, natural_order
from kiest.runtime.extras import is_frame, is_instance


def coupling_mse(true: Any, inferred: Any) -> float:
    """Return the mean squared difference between two arrays of couplings.

    Examples
    --------
    >>> coupling_mse([[0, 1], [1, 0]], [[0, 0], [1, 0]])
    0.25
    """
    true = true.to_pandas() if is_instance(true, "xarray", "DataArray") and true.ndim == 2 else true
    if is_frame(true):
        true, inferred = (by_label(x, true.columns, "inferred") for x in (true, inferred))
    true = finite_array("true", true, np.shape(true))
    return float(np.mean((true - finite_array("inferred", inferred, true.shape)) ** 2))


def coupling_rmse(true: Any, inferred: Any) -> float:
    """Return the square root of ``coupling_mse``."""
    return coupling_mse(true, inferred) ** 0.5


def relative_error(true: Any, inferred: Any) -> float:
    """Return ‖inferred - true‖ / ‖true‖."""
    size = coupling_rmse(true, np.zeros(np.shape(true)))
    if not size:
        raise ValueError("The true couplings are all zero, so use coupling_rmse instead.")
    return coupling_rmse(true, inferred) / size


class Recovery(NamedTuple):
    """How well edges are ranked (``auc``, ``average_precision``), and how well they are called.

    ``mcc`` is the Matthews correlation, ``power`` the share of true edges that were called, and
    ``false_discovery_rate`` the share of those called that are false.
    """

    auc: float
    average_precision: float
    mcc: float
    power: float
    false_discovery_rate: float


def edge_recovery(true: Any, table: Any, *, units: Any = None) -> Recovery:
    """Score an ``edge_table`` against the true couplings, over the ordered pairs of two units.

    Parameters
    ----------
    true : array or DataFrame of shape (n_units, n_units)
        ``[i, j]`` is not zero if j acts on i.
    table : DataFrame
        Pairs are ranked by their first row in it, and called if any of their rows is significant.
    units : sequence, optional
        The labels of the rows of an array. By default they are the model's, as in ``coef_``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"source": [0, 1], "target": [1, 0], "significant": [True, False]})
    >>> edge_recovery([[0, 0], [0.3, 0]], table).mcc
    1.0
    """
    if not {"source", "target", "significant"} <= set(getattr(table, "columns", ())):
        raise TypeError("edge_recovery takes the true couplings, then what edge_table returns.")
    if units is None:
        found = sorted({*table["source"], *table["target"]}, key=natural_order)
        units = true.columns if is_frame(true) else table.attrs.get("units") or found
    real = read_couplings(by_label(true, units, "true")) != 0
    indices = {str(unit): place for place, unit in enumerate(units)}
    if len(indices) != len(real) or not {*map(str, table["source"])} <= indices.keys():
        raise ValueError(f"true has {len(real)} units, which are not the table's: pass units=.")
    at = tuple(
        np.array([indices[str(unit)] for unit in table[end]]) for end in ("target", "source")
    )
    rank, called = np.zeros(real.shape), np.zeros(real.shape, bool)
    np.maximum.at(rank, at, np.arange(len(table), 0, -1))
    np.logical_or.at(called, at, np.asarray(table["significant"]))
    if not table.attrs.get("directed", True):
        real, rank, called = real | real.T, np.maximum(rank, rank.T), called | called.T
    real, rank, called = (x[~np.eye(len(x), dtype=bool)] for x in (real, rank, called))
    if real.all() or not real.any():
        raise ValueError(
            "A ranking needs pairs with an edge and pairs without, and true lacks one."
        )
    return Recovery(
        float(scores.roc_auc_score(real, rank)),
        float(scores.average_precision_score(real, rank)),
        float(scores.matthews_corrcoef(real, called)),
        float(called[real].mean()),
        float((called & ~real).sum() / max(called.sum(), 1)),
    )


def restoration_accuracy(
    true: Any, restored: Any, masked: Any, *, binarize: float | None = None
) -> float:
    """Return the share of missing entries that were restored correctly.

    ``masked`` is the data with NaN in its gaps, or booleans that are true in the gaps. ``binarize``
    is as in the estimators, here and below; data that are ±1 or booleans need none.
    """
    names = RasterInput.of(true).names

    def read(spins: Any, name: str, allow_missing: bool = False) -> tuple[Trials, bool]:
        recordings = RasterInput.of(spins, name).aligned(names, name)
        head = recordings.parts[0].read(slice(100))
        threshold = None if head.dtype == bool or np.isin(head, (-1, 1)).all() else binarize
        trials = read_trials(recordings, binarize=threshold, allow_missing=allow_missing)
        return trials, head.dtype == bool

    (marked, is_mask), *both = (
        read(masked, "masked", True),
        read(true, "true"),
        read(restored, "restored"),
    )
    truth, guess = (trials.in_input_order(trials.states) for trials, _ in both)
    gaps = marked.states if is_mask and marked.missing is None else marked.missing
    gaps = gaps and marked.in_input_order(gaps)
    if gaps is None or not gaps.packed.any():
        raise ValueError("Nothing is missing in masked, so there is nothing to restore.")
    if len({(len(bits), bits.n_columns) for bits in (truth, guess, gaps)}) > 1:
        raise ValueError("true, restored and masked must have the same shape.")
    return float(1 - ((truth ^ guess) & gaps).counts().sum() / gaps.counts().sum())

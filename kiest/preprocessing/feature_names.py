"""scikit-learn's record of the columns that an estimator takes and gives."""

import sys

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from kiest.data.unit_labels import are_numbered
from kiest.runtime.extras import require
from kiest.runtime.types import Array


def refuse_trials_as_a_table(transformer: BaseEstimator, output: object) -> None:
    """Refuse trials if ``set_output`` asks for one table, which would join them."""
    config = getattr(transformer, "_sklearn_output_config", {})
    wants_table = config.get("transform", get_config()["transform_output"]) != "default"
    if wants_table and (isinstance(output, list) or getattr(output, "ndim", 2) == 3):
        raise ValueError(
            "set_output asks for one table, but these are several trials. Leave it out, or join "
            "DataFrames with pd.concat(trials, keys=range(len(trials)))."
        )


def check_features(
    estimator: BaseEstimator, names: Array | None, n_spins: int, reset: bool
) -> None:
    """Check data against ``n_features_in_`` and ``feature_names_in_``, or ``reset`` those.

    scikit-learn does that only for a 2-D table, so it is shown one row with the data's columns.
    """
    if names is None or are_numbered(names):
        validate_data(estimator, np.empty((1, n_spins)), reset=reset, skip_check_array=True)
        return
    is_renumbered = set(names) == set(range(n_spins))
    if is_renumbered and not reset and not hasattr(estimator, "feature_names_in_"):
        raise ValueError(
            "The feature names should match those that were passed during fit: the columns "
            "are numbered, and must be in the same order."
        )
    validate_data(estimator, _named_row(names), reset=reset, skip_check_array=True)


def _named_row(names: Array) -> object:
    """Return a frame of one row, from Polars if that is loaded and pandas is not."""
    row = np.empty((1, len(names)))
    columns = [str(name) for name in names]
    if "polars" in sys.modules and "pandas" not in sys.modules:
        return sys.modules["polars"].DataFrame(row, schema=columns, orient="row")
    return require("pandas", "io").DataFrame(row, columns=columns)

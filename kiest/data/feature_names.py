"""scikit-learn's record of the columns that an estimator was fitted on."""

import sys
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from kiest.data.unit_labels import are_numbered
from kiest.runtime.extras import require
from kiest.runtime.types import Array


def check_features(estimator: Any, names: Array | None, n_spins: int, reset: bool) -> None:
    """Set or check ``n_features_in_`` and ``feature_names_in_``, whatever the data's shape."""
    columns = np.empty((1, n_spins))
    if names is not None and not are_numbered(names):
        if (
            not reset
            and not hasattr(estimator, "feature_names_in_")
            and set(names) == set(range(n_spins))
        ):
            raise ValueError(
                "The feature names should match those that were passed during fit: the columns "
                "are numbered, and must be in the same order."
            )
        text = [str(name) for name in names]
        if "polars" in sys.modules and "pandas" not in sys.modules:
            columns = sys.modules["polars"].DataFrame(columns, schema=text, orient="row")
        else:
            columns = require("pandas", "io").DataFrame(columns, columns=text)
    validate_data(estimator, columns, reset=reset, skip_check_array=True)

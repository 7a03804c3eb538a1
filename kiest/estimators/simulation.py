"""Reading what the user tells a simulation: the rows to go on from, and the covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kiest.data.feature_names import check_features
from kiest.data.parameters import finite_array
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.covariates import column_indices, real_values
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import read_trials
from kiest.data.unit_labels import are_numbered
from kiest.models.simulation_input import SimulationInput
from kiest.runtime.extras import require
from kiest.runtime.types import Array


def read_given(estimator: Any, n_steps: int, initial: Any, covariates: Any) -> SimulationInput:
    """Check the arguments of ``sample`` against a fitted estimator."""
    values = _covariates(estimator, n_steps, covariates)
    past = None if initial is None else _initial(estimator, initial)
    if values is not None and estimator._delay:
        first = (
            values[:1]
            if past is None or past.covariate_values is None
            else past.covariate_values[-1:]
        )
        values = np.vstack([first, values[:-1]])
    if past is None:
        return SimulationInput(covariates=values)
    return SimulationInput(
        past.states[past.bounds[-2] :].signs(np.int8), values, int(past.lengths[-1]) - 1
    )


def _initial(estimator: Any, initial: Any) -> Trials:
    if isinstance(initial, Mapping):
        raise ValueError("initial takes rows of spins. Put spike times in bins with bin_spikes.")
    if len(getattr(initial, "shape", None) or np.shape(initial[:1])) == 1:
        initial = initial.to_frame().T if hasattr(initial, "to_frame") else [initial]
    recordings, n_spins = RasterInput.of(initial, "initial"), len(estimator.coef_)
    if len(recordings.parts) > 1:
        raise ValueError(f"initial must be the rows of one trial; got {len(recordings.parts)}.")
    if len(estimator.covariate_columns_) and recordings.n_units == n_spins:
        names = estimator.unit_labels(getattr(estimator, "feature_names_in_", None))
        recordings = recordings.aligned(names, "initial")
    else:
        names, n_columns = (recordings := estimator._columns_of(initial)).features
        if names is not None or n_columns != estimator.n_features_in_:  # A sample has no names.
            check_features(estimator, names, n_columns, reset=False)
    past = read_trials(recordings, binarize=estimator._threshold(), allow_missing=True)
    n_lags = len(estimator.terms_.couplings)
    if past.lengths[-1] < n_lags or (past.missing and past.missing[-n_lags:].first_set()):
        raise ValueError(f"initial must end in {n_lags} consecutive row(s) with no missing value.")
    return past


def _covariates(estimator: Any, n_steps: int, covariates: Any) -> Array | None:
    indices = estimator.covariate_columns_
    if not len(indices):
        if covariates is not None:
            raise ValueError("This model was fitted without covariates, so sample takes none.")
        return None
    if covariates is None:
        raise ValueError(
            f"This model needs covariates= of shape {(n_steps, len(indices))} to sample."
        )
    if isinstance(covariates, Mapping):
        covariates = require("pandas", "io").DataFrame(covariates)
    if len(getattr(covariates, "shape", None) or np.shape(covariates)) == 1:
        covariates = np.asarray(covariates)[:, None]
    given = RasterInput.of(covariates, "covariates")
    if hasattr(estimator, "feature_names_in_") and not are_numbered(given.parts[0].columns):
        wanted, columns = estimator.feature_names_in_[indices], given.parts[0].columns or []
        pieces = (
            given.parts[0].split_columns(column_indices(name, columns, 0))[1] for name in wanted
        )
        values = np.hstack([real_values(piece.read(slice(None)), wanted) for piece in pieces])
    else:
        values = covariates
    return finite_array("covariates", values, (n_steps, len(indices)))

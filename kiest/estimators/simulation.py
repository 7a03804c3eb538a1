"""Reading what the user tells a simulation: the rows to go on from, and the covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from kiest.data.trials import Trials
from kiest.data.unit_labels import are_numbered
from kiest.estimators.readers.rasters import RasterReader, split_as_in_fit
from kiest.models.simulation_input import SimulationInput
from kiest.preprocessing.feature_names import check_features
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput
from kiest.validation.covariates import column_indices, real_values
from kiest.validation.parameters import finite_array
from kiest.validation.rasters import read_trials


def read_simulation_input(
    estimator: BaseEstimator,
    reader: RasterReader,
    n_steps: int,
    initial: object,
    covariates: object,
) -> SimulationInput:
    """Check the arguments of ``sample`` against a fitted estimator."""
    values = _read_covariates(estimator, n_steps, covariates)
    past = None if initial is None else _read_initial(estimator, reader, initial)
    if values is not None and reader.dynamics.covariate_delay:
        # The user's row t acts on step t + 1, but a model's acts on step t.
        if past is None or past.rows.covariate_values is None:
            first_row = values[:1]
        else:
            first_row = past.rows.covariate_values[-1:]
        values = np.vstack([first_row, values[:-1]])
    if past is None:
        return SimulationInput(covariates=values)
    last_trial = past.states[past.rows.bounds[-2] :].signs(np.int8)
    return SimulationInput(last_trial, values, step=len(last_trial) - 1)


def _read_initial(estimator: BaseEstimator, reader: RasterReader, initial: Any) -> Trials:
    if isinstance(initial, Mapping):
        raise ValueError("initial takes rows of spins. Put spike times in bins with bin_spikes.")
    is_one_state = len(getattr(initial, "shape", None) or np.shape(initial[:1])) == 1
    if is_one_state:
        initial = initial.to_frame().T if hasattr(initial, "to_frame") else [initial]
    rasters = RasterInput.of(initial, "initial", subjects=reader.subjects)
    if len(rasters.parts) > 1:
        raise ValueError(f"initial must be the rows of one trial; got {len(rasters.parts)}.")

    lacks_covariates = len(estimator.covariate_columns_) and rasters.n_units == len(estimator.coef_)
    if lacks_covariates:
        units = estimator._unit_labels(getattr(estimator, "feature_names_in_", None))
        rasters = rasters.aligned(units, "initial")
    else:
        rasters = split_as_in_fit(estimator, initial, reader.subjects)
        names, n_columns = rasters.features
        # An earlier sample has no names, and may be passed back without a warning.
        if names is not None or n_columns != estimator.n_features_in_:
            check_features(estimator, names, n_columns, reset=False)

    past = read_trials(rasters, binarize=reader.binarize, allow_missing=True)
    n_lags = len(estimator.terms_.couplings)
    ends_in_gap = past.missing is not None and past.missing[-n_lags:].first_set() is not None
    if past.rows.lengths[-1] < n_lags or ends_in_gap:
        raise ValueError(f"initial must end in {n_lags} consecutive row(s) with no missing value.")
    return past


def _read_covariates(estimator: BaseEstimator, n_steps: int, covariates: Any) -> Array | None:
    indices = estimator.covariate_columns_
    shape = n_steps, len(indices)
    if not len(indices):
        if covariates is not None:
            raise ValueError("This model was fitted without covariates, so sample takes none.")
        return None
    if covariates is None:
        raise ValueError(f"This model needs covariates= of shape {shape} to sample.")
    if isinstance(covariates, Mapping):
        covariates = require("pandas", "io").DataFrame(covariates)
    is_one_column = len(getattr(covariates, "shape", None) or np.shape(covariates)) == 1
    if is_one_column:
        covariates = np.asarray(covariates)[:, None]

    table = RasterInput.of(covariates, "covariates").parts[0]
    if hasattr(estimator, "feature_names_in_") and not are_numbered(table.columns):
        # Both have names, so the columns are taken by name, in the order of the fit.
        names = estimator.feature_names_in_[indices]
        columns = []
        for name in names:
            _, column, _ = table.split_columns(column_indices(name, table.columns, 0))
            columns.append(real_values(column.read(slice(None)), names))
        covariates = np.hstack(columns)
    return finite_array("covariates", covariates, shape)

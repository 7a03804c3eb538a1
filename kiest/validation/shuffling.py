"""Noticing that rows without labels were shuffled, as some of scikit-learn's splitters do.

The thresholds are judgements, which trade missed mistakes against false alarms. The sample sizes
trade sensitivity against time in every fit.
"""

import numpy as np

from kiest.data.trials import Trials
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread

# Trials must be longer than this on average for their entries to be tested for order.
_MIN_TRIAL_LENGTH = 20
# The quick test of order reads so many rows. Its z score is high as it is the largest of 64.
_QUICK_TEST_ROWS = 4000
_QUICK_TEST_Z = 5
# This floor on the variance of a number of coincidences keeps rare units from passing by accident.
_MIN_COINCIDENCE_VARIANCE = 20
# The full test of order reads at most so many units, rows and lags.
_MAX_UNITS = 24
_MAX_ROWS = 200_000
_MAX_LAGS = 50
_MIN_ROWS_PER_LAG = 10
# With fewer expected coincidences, the correlation of two units is too far from Gaussian to test.
_MIN_EXPECTED_COINCIDENCES = 10
# The z score that shows an order in time. Shuffled rows reach it about once in a thousand.
_ORDER_Z = 4.0
# Equal-time correlations are clear if their squared z scores are significant at this level, and on
# average at least so many times those of independent units.
_CORRELATION_Z = 6.0
_MIN_MEAN_SQUARED_Z = 2
# Two units that are correlated more strongly than this are copies, which say nothing about order.
_COPY_CORRELATION = 0.999
# Whitening drops the directions with less variance than this, such as those that copies leave.
_MIN_EIGENVALUE = 1e-3
# These floors on standard deviations keep a constant unit or series from being scaled up.
_MIN_UNIT_DEVIATION = 1e-6
_MIN_SERIES_DEVIATION = 1e-3

_SHUFFLING_HINT = (
    "Shuffle whole trials instead: cut a recording into them with "
    "kiest.preprocessing.split_into_trials."
)


def warn_if_shuffled(trials: Trials) -> None:
    """Warn if the entries show that the rows were shuffled."""
    is_testable = trials.dwell is None and trials.n_rows > _MIN_TRIAL_LENGTH * trials.rows.n_trials
    # A covariate correlates the units within a row, and need leave no trace in the next.
    if is_testable and trials.covariates is None and _entries_look_shuffled(trials):
        warn(
            "shuffled",
            "The rows look shuffled: the units are correlated within a row, but no row says "
            "anything about the next, so the fit is to noise. train_test_split and the halving "
            f"searches shuffle. {_SHUFFLING_HINT} If the rows are in order, the bins are too "
            "wide for a kinetic model: use narrower ones, or PseudoLikelihood.",
        )


def _entries_look_shuffled(trials: Trials) -> bool:
    """Test for clear equal-time correlations, with no trace of any dependence across time."""
    units = _most_variable_units(trials)
    if len(units) < 2 or _is_clearly_ordered(trials):
        return False

    values = _standardised_spins(trials, units, _MAX_ROWS)
    with single_blas_thread():  # BLAS threads that wait for more work would slow the fit.
        correlations = values.T @ values / len(values)
        whitened = _whiten(values, correlations)
        if not whitened.size:
            return False
        # In shuffled rows, each whitened product one step apart sums to a Gaussian of variance n.
        delayed_squared_z = (whitened[1:].T @ whitened[:-1]) ** 2 / len(whitened)
        if _chi_square_z(delayed_squared_z) > _ORDER_Z:
            return False
    if not _are_clearly_correlated(correlations, len(values)):
        return False

    # Prices have no delayed correlation either, but their volatility persists. So the squares are
    # tested too, with the leading principal component itself.
    leading_component = whitened[:, -1]
    all_series = (leading_component, leading_component**2, (whitened**2).sum(axis=1))
    return max(_autocorrelation_z(series) for series in all_series) < _ORDER_Z


def _most_variable_units(trials: Trials) -> Array:
    """Return the units that spend the most time in their rarer state, if enough for a test."""
    n_silent = trials.n_observed() - trials.n_active
    minority_fraction = np.minimum(trials.n_active, n_silent) / trials.rows.total_weight
    units = np.argsort(-minority_fraction, kind="stable")[:_MAX_UNITS]
    expected_coincidences = minority_fraction[units] ** 2 * min(trials.n_rows, _MAX_ROWS)
    testable_units: Array = units[expected_coincidences >= _MIN_EXPECTED_COINCIDENCES]
    return testable_units


def _is_clearly_ordered(trials: Trials) -> bool:
    """Test quickly for a strong correlation one step apart, among the first eight units.

    If unit i is active in n_i of n shuffled rows, the coincidences of i with j one step earlier
    number about n_i n_j / n, with variance v_i v_j / n, where v_i = n_i (1 - n_i / n).
    """
    first_bytes = trials.states.packed[:_QUICK_TEST_ROWS, 0]
    active = np.unpackbits(first_bytes).reshape(-1, 8).astype(np.float32)
    n_rows = len(active)
    n_active = np.ones(n_rows, np.float32) @ active
    unit_variances = n_active * (1 - n_active / n_rows)
    variances = np.outer(unit_variances, unit_variances) / n_rows
    variances = np.maximum(variances, _MIN_COINCIDENCE_VARIANCE)
    excess = active[1:].T @ active[:-1] - np.outer(n_active, n_active) / n_rows
    return bool((excess**2 > _QUICK_TEST_Z**2 * variances).any())


def _standardised_spins(trials: Trials, units: Array, n_rows: int) -> Array:
    """Return the first rows of the ``units`` with mean 0 and variance 1, and with 0 in gaps."""
    values = trials.states[:n_rows].columns(units).signs(np.float32)
    if trials.missing is None:
        values -= values.mean(axis=0)
    else:
        observed = ~trials.missing[:n_rows].columns(units).flags()
        means = (values * observed).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
        values = (values - means) * observed
    standardised: Array = values / np.maximum(values.std(axis=0), _MIN_UNIT_DEVIATION)
    return standardised


def _whiten(values: Array, correlations: Array) -> Array:
    """Return the principal components of ``values``, scaled to variance 1, the leading one last."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    kept = eigenvalues > _MIN_EIGENVALUE
    whitened: Array = values @ (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))
    return whitened


def _are_clearly_correlated(correlations: Array, n_rows: int) -> bool:
    """Test a correlation matrix against independent units, for which r √n is a standard normal."""
    pair_correlations = correlations[np.triu_indices(len(correlations), 1)]
    without_copies = pair_correlations[np.abs(pair_correlations) < _COPY_CORRELATION]
    squared_z = n_rows * without_copies**2
    if not len(squared_z) or squared_z.mean() < _MIN_MEAN_SQUARED_Z:
        return False
    return _chi_square_z(squared_z) >= _CORRELATION_Z


def _chi_square_z(squared_z: Array) -> float:
    """Return the z score of a sum of k squared standard normals.

    In the Wilson-Hilferty approximation, (χ² / k)^(1/3) is Gaussian with variance σ² = 2 / (9 k)
    and mean 1 - σ².
    """
    sigma = (2 / (9 * squared_z.size)) ** 0.5
    return float((squared_z.mean() ** (1 / 3) - 1 + sigma**2) / sigma)


def _autocorrelation_z(series: Array) -> float:
    """Return the larger of two z scores: for the autocorrelation at lag 1, and summed over lags."""
    series = (series - series.mean()) / max(series.std(), _MIN_SERIES_DEVIATION)
    n_lags = min(_MAX_LAGS, len(series) // _MIN_ROWS_PER_LAG)
    lagged_products = np.array([series[lag:] @ series[:-lag] for lag in range(1, n_lags + 1)])
    z_by_lag = lagged_products / len(series) ** 0.5
    return float(max(abs(z_by_lag[0]), z_by_lag.sum() / n_lags**0.5))

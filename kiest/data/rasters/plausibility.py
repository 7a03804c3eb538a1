"""Signs that valid input is not what the user takes it for."""

import numpy as np

from kiest.data.rasters.coding import gaps_as_nan
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.trials import Trials
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread

_SAMPLED_ENTRIES = 2**16
_UNITS, _GLANCE, _ROWS, _LAGS = 24, 4000, 200_000, 50
_SURE = 4.0  # Standard deviations. Shuffled rows pass for ordered about once in a thousand.
_WHOLE_TRIALS = (
    "Shuffle whole trials instead: cut a recording into them with "
    "kiest.preprocessing.split_into_trials."
)


def warn_of_labels(recordings: RasterInput) -> None:
    """Say which columns were not taken for units."""
    if columns := next(filter(None, (part.label_columns for part in recordings.parts)), None):
        warn(
            "labels",
            f"The columns {columns} label the rows, by time or by trial, and are not units. To "
            "say so yourself, move them into the index, or pass a list of trials without them.",
        )


def warn_of_values(recordings: RasterInput, trials: Trials) -> None:
    """Warn of whole numbers that were read as spike counts, and do not look like them."""
    part = max(recordings.parts, key=lambda part: part.shape[0])
    n_rows = max(_SAMPLED_ENTRIES // trials.n_spins, 30)
    head = part.read(slice(n_rows))
    if head.dtype == bool:
        return
    spread = part.read(slice(None, None, max(1, part.shape[0] // n_rows)))
    head, spread = gaps_as_nan(head), gaps_as_nan(spread)
    if not max(np.fmax.reduce(x.astype(np.float32), axis=None) for x in (head, spread)) > 1:
        return
    head, spread = np.nan_to_num(head.astype(float)), np.nan_to_num(spread.astype(float))
    steps = np.diff(spread, axis=0)
    climbs = (steps >= 0).all(axis=0) & ((steps > 0).sum(axis=0) > 1)
    counters = (
        (climbs | ((np.diff(head, axis=0) == 1).mean(axis=0) > 0.7)) if len(head) >= 20 else []
    )
    if np.any(counters):
        warn(
            "not units",
            f"Columns {trials.describe(np.flatnonzero(counters))} count upwards, like the numbers "
            "of rows or trials, but were read as units. Drop them, or move them into an index.",
        )
    elif _are_codes(spread):
        shown = ", ".join(f"{value:g}" for value in np.unique(spread)[:8])
        warn(
            "codes",
            f"The values ({shown}) look like codes and not like spike counts, but every one above "
            "0 was read as active. Recode them as 1, 0 and NaN, or pass binarize=threshold.",
        )


def _are_codes(values: Array) -> bool:
    """Test for no silence at all, or for a common value well above the next one down."""
    levels, counts = np.unique(values[values > 0].astype(np.int64), return_counts=True)
    if values.min() > 0:
        return True
    steps = np.diff(levels) // np.gcd.reduce(levels)  # Rates are counts times a constant.
    return bool(((steps > 2) & (counts[1:] >= max(10, counts.sum() / 50))).any())


def warn_if_shuffled(trials: Trials) -> None:
    """Warn if the labels show that the rows were shuffled, or if the entries do."""
    if trials.shuffled:
        fate = (
            "could not be put back in order, so the fit is to noise"
            if trials.order is None
            else "were put back in order, and only those that are neighbours in time were used"
        )
        warn(
            "shuffled", f"The rows are shuffled, as their labels show. They {fate}. {_WHOLE_TRIALS}"
        )
    elif trials.dwell is None and trials.n_rows > 20 * trials.n_trials and _has_no_order(trials):
        warn(
            "shuffled",
            "The rows look shuffled: the units are correlated within a row, but no row says "
            "anything about the next, so the fit is to noise. train_test_split and the halving "
            f"searches shuffle. {_WHOLE_TRIALS} If the rows are in order, the bins are too "
            "wide for a kinetic model: use narrower ones, or PseudoLikelihood.",
        )


def _signs(trials: Trials, units: Array, n_rows: int) -> Array:
    """Return the first rows of some units with a mean of 0 and a variance of 1, and 0 in gaps."""
    values = trials.states[:n_rows].columns(units).signs(np.float32)
    if trials.missing is None:
        values -= values.mean(axis=0)
    else:
        seen = ~trials.missing[:n_rows].columns(units).flags()
        values = (values - (values * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
    return values / np.maximum(values.std(axis=0), 1e-6)


def _is_plainly_ordered(trials: Trials) -> bool:
    """Test, at a glance, for a delayed correlation of five standard errors among eight units."""
    active = np.unpackbits(trials.states.packed[:_GLANCE, 0]).reshape(-1, 8).astype(np.float32)
    counts = np.ones(len(active), np.float32) @ active
    variances = np.outer(*[counts * (1 - counts / len(active))] * 2) / len(active)
    excess = active[1:].T @ active[:-1] - np.outer(counts, counts) / len(active)
    return bool((excess**2 > 25 * np.maximum(variances, 20)).any())


def _has_no_order(trials: Trials) -> bool:
    """Test for clear equal-time correlations, with no trace of any across time."""
    share = np.minimum(trials.n_active, trials.n_observed() - trials.n_active) / trials.total_weight
    units = np.argsort(-share, kind="stable")[:_UNITS]
    # The correlations of rarer units are too far from Gaussian to be judged.
    units = units[share[units] ** 2 * min(trials.n_rows, _ROWS) >= 10]
    if len(units) < 2 or _is_plainly_ordered(trials):
        return False
    values = _signs(trials, units, _ROWS)
    with single_blas_thread():  # Threads that wait for more work would slow the fit.
        correlations = values.T @ values / len(values)
        sizes, axes = np.linalg.eigh(correlations)
        white = values @ (axes[:, sizes > 1e-3] / np.sqrt(sizes[sizes > 1e-3]))
        if not white.size or _excess((white[1:].T @ white[:-1]) ** 2 / len(white)) > _SURE:
            return False
    pairs = correlations[np.triu_indices(len(units), 1)]
    squares = len(values) * pairs[np.abs(pairs) < 0.999] ** 2  # Copies of a unit show nothing.
    if not len(squares) or squares.mean() < 2 or _excess(squares) < 1.5 * _SURE:
        return False
    # Prices have no delayed correlation either, but calm and wild days come in spells.
    series = white[:, -1], white[:, -1] ** 2, (white**2).sum(axis=1)
    return max(map(_persistence, series)) < _SURE


def _excess(squares: Array) -> float:
    """Return by how many standard deviations a sum of squared z scores exceeds chance."""
    spread = (2 / (9 * squares.size)) ** 0.5  # The cube root of χ² is close to Gaussian.
    return float((squares.mean() ** (1 / 3) - 1 + spread**2) / spread)


def _persistence(series: Array) -> float:
    """Return the z score of the autocorrelation at one step or summed over many, if more."""
    series = (series - series.mean()) / max(series.std(), 1e-3)
    lags = range(1, min(_LAGS, len(series) // 10) + 1)
    scores = np.array([series[lag:] @ series[:-lag] for lag in lags]) / len(series) ** 0.5
    return float(max(abs(scores[0]), scores.sum() / len(scores) ** 0.5))

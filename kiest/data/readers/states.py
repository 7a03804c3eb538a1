"""The reader of series with any number of states, which may be numbers or text."""

import unicodedata
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.feature_names import check_features
from kiest.data.rasters.bits import Bits
from kiest.data.rasters.coding import gaps_as_nan
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.plausibility import warn_if_shuffled, warn_of_labels
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.updates import is_vector, with_lengths
from kiest.data.rasters.validation import apply_row_labels, blank_trials, check_size
from kiest.data.readers.rasters import RasterReader, warn_of_swapped_axes
from kiest.data.states import StateSeries
from kiest.runtime.extras import is_instance
from kiest.runtime.memory import require_memory
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

# A unit with more values than this is taken for a measurement. Each pair would need over a thousand
# couplings.
MOST_STATES = 32
# Values with fractions are states only if they are few, as on a scale of half stars, and recur.
_MOST_STATES_WITH_FRACTIONS = 12
# If more of the entries than this are in states that the model never saw, their coding has probably
# changed.
_NOTABLE_SHARE_UNSEEN = 0.1
_BYTES_PER_ENTRY = 30  # The entries, their codes, and the indices that sorting them takes.


@dataclass(frozen=True)
class StateReader:
    """Reads any container of rasters into a ``StateSeries``, with its entries as they are."""

    estimator_name: str

    @property
    def rasters(self) -> RasterReader:
        raise ValueError(
            f"This takes an estimator of binary units, which {self.estimator_name} is not."
        )

    def from_trials(self, trials: Trials) -> StateSeries:
        """Convert a raster, whose states are silent and active."""
        return StateSeries(trials, trials.states.flags().astype(np.int16), np.array([-1, 1]))

    def for_fit(
        self, spins: object, update_times: object, sample_weight: ArrayLike | None
    ) -> StateSeries:
        """Return training data. Refuse those with nothing to fit, and warn of likely mistakes."""
        series = self.read(spins, update_times).weighted(sample_weight)
        self.check_for_refit(series)
        return series

    def for_model(
        self, estimator: BaseEstimator, spins: object, update_times: object
    ) -> StateSeries:
        """Return data in the codes of a fitted estimator. They must have the columns of its fit."""
        series = self.read(spins, update_times)
        check_features(estimator, *series.features, reset=False)
        return in_codes_of(estimator.states_, series)

    def check_for_refit(self, data: StateSeries) -> None:
        """Refuse data that cannot be fitted, and warn of likely mistakes."""
        rows = data.rows
        if rows.n_rows < 2:
            raise ValueError("Fitting takes at least two rows; got 1 sample.")
        if not rows.total_weight:
            raise ValueError("sample_weight is zero throughout these data.")
        if (data.codes == data.n_states).any():
            raise ValueError("These data have states that the model has not. Fit it to them first.")
        warn_of_swapped_axes(rows)
        is_constant = np.count_nonzero(data.mean(), axis=1) == 1
        if is_constant.all():
            raise ValueError("Every unit stays in one state, so there is nothing to fit.")
        if is_constant.any():
            warn(
                "constant",
                f"Units {rows.describe(np.flatnonzero(is_constant))} are constant, so the "
                "couplings to and from them are zero.",
            )
        _warn_of_spellings(data.states)
        if rows.shuffled:
            warn_if_shuffled(rows)

    def read(self, spins: object, update_times: object = None) -> StateSeries:
        """Validate the input, without asking whether it is enough for a fit."""
        series = spins if isinstance(spins, StateSeries) else _read_series(RasterInput.of(spins))
        if update_times is None:
            return series
        if not is_vector(update_times, series.rows):
            raise ValueError(
                f"{self.estimator_name} redraws all units at every step, and takes no update_times."
            )
        return replace(series, rows=with_lengths(series.rows, np.asarray(update_times)))


def in_codes_of(states: Array, series: StateSeries) -> StateSeries:
    """Return a series with its codes as places in other ``states``."""
    place_of = {state: place for place, state in enumerate(states.tolist())}
    places = np.array([place_of.get(state, len(states)) for state in series.states.tolist()])
    if (places == len(states)).all():
        raise ValueError(
            f"None of the states in these data, such as {series.states.tolist()[0]!r}, is among "
            f"the model's, {states.tolist()[:MOST_STATES]}."
        )
    codes = places.astype(np.int32)[series.codes]
    share_unseen = np.mean(codes == len(states))
    if share_unseen > _NOTABLE_SHARE_UNSEEN:
        unseen = series.states[places == len(states)].tolist()
        warn(
            "unseen states",
            f"{share_unseen:.0%} of the entries are in states that the model never saw, such as "
            f"{unseen[0]!r}. Are they written as in the fit, {states.tolist()[:MOST_STATES]}?",
        )
    return replace(series, codes=codes, states=states)


def _warn_of_spellings(states: Array) -> None:
    """Warn of states that differ only in their case, their spaces or a full stop."""
    spellings: dict[str, list[str]] = {}
    for state in map(str, states.tolist()):
        plain = unicodedata.normalize("NFKC", state).casefold().strip(" .")
        spellings.setdefault(plain, []).append(state)
    alike = [words for words in spellings.values() if len(words) > 1]
    if alike:
        warn(
            "spellings",
            f"The states {alike[0]} were taken for different states. If they mean the same, "
            "spell them in one way.",
        )


def _read_series(recordings: RasterInput) -> StateSeries:
    n_rows = sum(part.shape[0] for part in recordings.parts)
    check_size(n_rows, recordings.n_units)
    n_bytes = _BYTES_PER_ENTRY * n_rows * recordings.n_units
    require_memory(n_bytes, f"Reading {n_rows:,} rows of states", "Use fewer units or steps.")
    rows = blank_trials(recordings)
    parts = [part.read(slice(None)) for part in recordings.parts]
    if any(part.dtype.kind in "cmM" for part in parts):
        raise ValueError("States must be real numbers or text. Move any dates into the index.")
    if len({part.dtype.kind in "biuf" for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]  # NumPy would turn the numbers into text.
    entries = gaps_as_nan(np.concatenate(parts))
    _refuse_gaps(entries, rows)
    states, codes = _factorised(entries, rows)
    _refuse_measurements(states, codes, rows)

    rows = apply_row_labels(rows, recordings)
    warn_of_labels(recordings, subjects=None)
    return StateSeries(rows, codes if rows.order is None else codes[rows.order], states)


def _refuse_gaps(entries: Array, rows: Trials) -> None:
    is_gap = (
        np.isinf(entries) | np.isnan(entries) if entries.dtype.kind == "f" else entries != entries
    )
    first_gap = Bits.pack(np.asarray(is_gap, bool)).first_set()
    if first_gap is not None:
        raise ValueError(
            f"Found a missing or infinite value ({entries[first_gap]}) at "
            f"{rows.locate(*first_gap)}. Make the gaps a state of their own, such as 'absent', or "
            "remove their rows and keep the rows' labels, so that no step crosses a gap. dropna() "
            "does that for a DataFrame."
        )


def _factorised(entries: Array, rows: Trials) -> tuple[Array, Array]:
    """Return the sorted states, with numbers before text, and the place of each entry in them."""
    if entries.dtype != object:
        states = np.unique(entries)
        return states, np.searchsorted(states, entries).astype(np.int32)
    flat = entries.ravel().tolist()
    # The categories that pandas.cut makes are known by their text.
    state_of = {
        entry: str(entry) if is_instance(entry, "pandas", "Interval") else entry
        for entry in set(flat)
    }
    for entry, state in state_of.items():
        if not isinstance(state, str | Real | np.bool_):
            place = rows.locate(*divmod(flat.index(entry), entries.shape[1]))
            raise TypeError(f"A state must be a string or a real number; got {state!r} at {place}.")
    in_order = sorted(set(state_of.values()), key=lambda state: (isinstance(state, str), state))
    place_of = {state: place for place, state in enumerate(in_order)}
    codes = np.array([place_of[state_of[entry]] for entry in flat], np.int32).reshape(entries.shape)
    is_mixed = isinstance(in_order[0], str) != isinstance(in_order[-1], str)
    return np.array(in_order, object if is_mixed else None), codes


def _refuse_measurements(states: Array, codes: Array, rows: Trials) -> None:
    is_fraction = np.array([isinstance(each, float) and each % 1 > 0 for each in states.tolist()])
    most_with_fractions = min(_MOST_STATES_WITH_FRACTIONS, max(len(codes) // 2, 2))
    if len(states) <= most_with_fractions:
        return
    for unit, unit_codes in enumerate(codes.T):
        taken = np.unique(unit_codes)
        n_values = len(taken)
        if n_values > (most_with_fractions if is_fraction[taken].any() else MOST_STATES):
            raise ValueError(
                f"Unit {rows.describe([unit])} takes {n_values:,} different values, so it is a "
                "measurement or a label, and not a few states. Cut measurements into states with "
                "scikit-learn's KBinsDiscretizer(n_bins=3, encode='ordinal')."
            )

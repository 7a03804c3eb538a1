"""The one entry point for series with any number of states, which may be numbers or text."""

from dataclasses import replace
from numbers import Real

import numpy as np

from kiest.data.bits import Bits
from kiest.data.states import StateSeries
from kiest.data.subjects import SubjectChoice
from kiest.runtime.extras import is_instance
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.validation.coding import gaps_as_nan
from kiest.validation.containers import RasterInput
from kiest.validation.rasters import check_size, read_rows

# A unit with more values than this is taken for a measurement. Each pair would need over a thousand
# couplings.
MOST_STATES = 32
# Values with fractions are states only if they are few, as on a scale of half stars, and recur.
_MOST_STATES_WITH_FRACTIONS = 12
_BYTES_PER_ENTRY = 30  # The entries, their codes, and the indices that sorting them takes.


def read_states(spins: object, subjects: SubjectChoice = False) -> StateSeries:
    """Validate any container of rasters, with its entries as they are."""
    recordings = RasterInput.of(spins, subjects=subjects, keeps_words=True)
    n_rows = sum(part.shape[0] for part in recordings.parts)
    check_size(n_rows, recordings.n_units)
    n_bytes = _BYTES_PER_ENTRY * n_rows * recordings.n_units
    require_memory(n_bytes, f"Reading {n_rows:,} rows of states", "Use fewer units or steps.")
    rows = read_rows(recordings, subjects)
    parts = [part.read(slice(None)) for part in recordings.parts]
    if any(part.dtype.kind in "cmM" for part in parts):
        raise ValueError("States must be real numbers or text. Move any dates into the index.")
    if len({part.dtype.kind in "biuf" for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]  # NumPy would turn the numbers into text.
    entries = rows.in_time_order(gaps_as_nan(np.concatenate(parts)))
    series = StateSeries(rows=rows, names=recordings.names, codes=entries, states=np.empty(0))
    missing = _gaps(entries, series)
    if missing.any():  # For now, a gap holds some state that was observed of its unit.
        firsts = entries[missing.argmin(axis=0), np.arange(entries.shape[1])]
        entries = np.where(missing, firsts, entries)
    states, codes = _factorised(entries, series)
    _refuse_measurements(states, codes, series)
    if not missing.any():
        return replace(series, codes=codes, states=states)
    codes[missing] = len(states)
    gaps = np.flatnonzero(missing.any(axis=1))
    rows = rows.cut_at(np.r_[gaps, gaps + 1])
    return replace(series, rows=rows, codes=codes, states=states, missing=missing)


def _gaps(entries: Array, series: StateSeries) -> Array:
    """Flag the missing entries. Refuse infinite ones, and units that have no others."""
    if entries.dtype.kind == "f" and (first := Bits.pack(np.isinf(entries)).first_set()):
        raise ValueError(f"Found an infinite value ({entries[first]}) at {series.locate(*first)}.")
    missing = np.asarray(entries != entries, bool)
    unobserved = np.flatnonzero(missing.all(axis=0))
    if len(unobserved):
        raise ValueError(f"Units {series.describe(unobserved)} are missing (NaN) in every row.")
    return missing


def _factorised(entries: Array, series: StateSeries) -> tuple[Array, Array]:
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
            place = series.locate(*divmod(flat.index(entry), entries.shape[1]))
            raise TypeError(f"A state must be a string or a real number; got {state!r} at {place}.")
    in_order = sorted(set(state_of.values()), key=lambda state: (isinstance(state, str), state))
    place_of = {state: place for place, state in enumerate(in_order)}
    codes = np.array([place_of[state_of[entry]] for entry in flat], np.int32).reshape(entries.shape)
    is_mixed = isinstance(in_order[0], str) != isinstance(in_order[-1], str)
    return np.array(in_order, object if is_mixed else None), codes


def _refuse_measurements(states: Array, codes: Array, series: StateSeries) -> None:
    is_fraction = np.array([isinstance(each, float) and each % 1 > 0 for each in states.tolist()])
    most_with_fractions = min(_MOST_STATES_WITH_FRACTIONS, max(len(codes) // 2, 2))
    if len(states) <= most_with_fractions:
        return
    for unit, unit_codes in enumerate(codes.T):
        taken = np.unique(unit_codes)
        n_values = len(taken)
        if n_values > (most_with_fractions if is_fraction[taken].any() else MOST_STATES):
            raise ValueError(
                f"Unit {series.describe([unit])} takes {n_values:,} different values, so it is a "
                "measurement or a label, and not a few states. Cut measurements into states with "
                "scikit-learn's KBinsDiscretizer(n_bins=3, encode='ordinal')."
            )

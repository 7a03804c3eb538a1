"""Histories in continuous time, and their conversion to ``Trials``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kiest.data.bits import Bits
from kiest.data.rows import Rows
from kiest.data.time_spans import in_seconds
from kiest.data.trials import Trials
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.validation.coding import Decoder
from kiest.validation.containers import adapt

# A time within this fraction of a step from a multiple of the step counts as that multiple. In
# floating point, 0.3 / 0.1 is just under 3.
_STEP_TOLERANCE = 1e-9
# Unpacking bits to ±1 holds up to three arrays of one byte for each entry.
_BYTES_PER_UNPACKED_ENTRY = 3


@dataclass(frozen=True, eq=False, repr=False)
class FlipEvents:
    """A history in continuous time: the state at time 0, then who flipped when.

    Parameters
    ----------
    initial : array of shape (n_spins,)
        The state at time 0, as ±1, 0/1 or booleans. It is stored as ±1.
    times : array of shape (n_flips,)
        The times of the flips, in order, from 0 to ``duration``. Flips at equal times happen
        together, each in response to the state before them.
    units : array of shape (n_flips,)
        The spin that flips at each time.
    duration : float
        How long the spins were observed.

    Examples
    --------
    >>> events = FlipEvents([1, -1], times=[0.5, 1.5], units=[1, 0], duration=2.0)
    >>> events.to_array(step=1.0).tolist()
    [[1, -1], [1, 1], [-1, 1]]
    """

    initial: Array
    times: Array
    units: Array
    duration: float

    def __post_init__(self) -> None:
        initial = np.asarray(self.initial)
        times = np.array(in_seconds(self.times), float)
        duration = in_seconds(self.duration)
        units = np.asarray(self.units)
        if initial.ndim != 1 or not len(initial):
            raise ValueError(f"initial must have shape (n_spins,); got {initial.shape}.")
        if times.ndim != 1 or times.shape != units.shape:
            raise ValueError(
                f"times and units need one entry for each flip; got shapes {times.shape} and "
                f"{units.shape}."
            )
        if not 0 < duration < np.inf:
            raise ValueError(f"duration must be positive and finite; got {duration}.")
        initially_active = _decode(initial[None])[0]
        _check_flips(times, units, duration, n_spins=len(initial))

        # The dataclass is frozen, so the converted values cannot be assigned in the usual way.
        object.__setattr__(self, "initial", np.where(initially_active, 1, -1).astype(np.int8))
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "units", units.astype(np.int32))
        object.__setattr__(self, "duration", float(duration))

    def __repr__(self) -> str:
        return f"FlipEvents({self.n_spins} spins, {len(self.times)} flips in {self.duration:g})"

    @property
    def n_spins(self) -> int:
        """The number of spins."""
        return len(self.initial)

    @classmethod
    def from_array(cls, spins: object, step: float = 1.0) -> "FlipEvents":
        """Return the flips of one recording whose row t is the state at time ``t * step``."""
        recording = adapt(spins)
        step = in_seconds(step)
        if len(recording.shape) != 2 or recording.shape[0] < 2:
            raise ValueError(
                f"spins must be one recording of two rows or more; got {recording.shape}."
            )
        if len(recording.timeline.starts) > 1 or recording.timeline.order is not None:
            raise ValueError(
                "The labels of the rows jump, so spins is not one recording. Convert each trial."
            )
        active = _decode(recording.read(slice(None)))
        rows_before_flips, units = np.nonzero(active[1:] != active[:-1])
        times = (rows_before_flips + 1) * step
        return cls(active[0], times, units, duration=(len(active) - 1) * step)

    def to_array(self, step: float) -> Array:
        """Return the ±1 states at the times 0, ``step``, 2 ``step``, … up to the duration."""
        step = in_seconds(step)
        if not step > 0:
            raise ValueError(f"step must be positive; got {step}.")
        n_rows = int(self.duration / step + _STEP_TOLERANCE) + 1
        n_bytes = _BYTES_PER_UNPACKED_ENTRY * n_rows * self.n_spins
        require_memory(n_bytes, f"An array of shape {(n_rows, self.n_spins)}", "Raise step.")

        # A flip first shows in the row at or after its time.
        rows = np.ceil(self.times / step - _STEP_TOLERANCE).astype(int)
        in_range = rows < n_rows
        flips = _toggle_bits(rows[in_range], self.units[in_range], n_rows, self.n_spins)
        return _accumulate_flips(self.initial, flips).signs(np.int8)

    def split(self, n: int) -> list["FlipEvents"]:
        """Cut the history into ``n`` of equal duration, for cross-validation."""
        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n must be a whole number of at least 1; got {n!r}.")
        edges = np.linspace(0, self.duration, n + 1)
        first_flips = np.r_[0, np.searchsorted(self.times, edges[1:], side="right")]
        pieces = []
        state = self.initial
        for k in range(n):
            flips = slice(first_flips[k], first_flips[k + 1])
            times = self.times[flips] - edges[k]
            units = self.units[flips]
            pieces.append(FlipEvents(state, times, units, duration=edges[k + 1] - edges[k]))
            n_flips = np.bincount(units, minlength=self.n_spins)
            state = np.where(n_flips % 2, -state, state)
        return pieces


def _decode(values: Array) -> Array:
    """Return which entries of a matrix of spins are active. None may be missing."""
    decoder = Decoder(binarize=None, locate=lambda row, spin: f"row {row}, spin {spin}")
    active, missing = decoder.read(values, first_row=0)
    if missing is not None:
        raise ValueError("FlipEvents cannot hold missing values (NaN).")
    return active


def _check_flips(times: Array, units: Array, duration: float, n_spins: int) -> None:
    """Require flips that are in order, within the duration, of known spins, and not repeated."""
    in_range = (times >= 0) & (times <= duration)
    _require_all(in_range, "times", times, f"outside 0 to the duration, {duration}")
    in_order = np.diff(times, prepend=0) >= 0
    _require_all(in_order, "times", times, "too early: sort the flips by time")
    is_spin = np.isin(units, np.arange(n_spins))
    _require_all(is_spin, "units", units, f"not a spin from 0 to {n_spins - 1}")
    if (np.diff(times) == 0).any():
        order = np.lexsort((units, times))
        is_new = np.ones(len(times), bool)
        is_new[order[1:]] = (np.diff(times[order]) != 0) | (np.diff(units[order]) != 0)
        _require_all(is_new, "units", units, "a spin that flips twice at one time")


def _require_all(valid: Array, name: str, values: Array, problem: str) -> None:
    """Raise a ``ValueError`` that quotes the first of the ``values`` that is not ``valid``."""
    if not valid.all():
        index = int(valid.argmin())
        raise ValueError(f"{name}[{index}] is {values[index]}, which is {problem}.")


def _toggle_bits(rows: Array, units: Array, n_rows: int, n_spins: int) -> Bits:
    """Return a matrix of zeros in which the bit ``[rows[k], units[k]]`` is toggled for each k."""
    bits = Bits.zeros(n_rows, n_spins)
    byte_of_unit = units >> 3
    bit_of_unit = (1 << (units & 7)).astype(np.uint8)
    np.bitwise_xor.at(bits.packed, (rows, byte_of_unit), bit_of_unit)
    return bits


def _accumulate_flips(initial: Array, flips: Bits) -> Bits:
    """Return the states, whose row t is ``initial`` after the ``flips`` in rows 0 to t."""
    initial_bits = Bits.pack(initial[None] > 0)
    packed = np.bitwise_xor.accumulate(flips.packed, axis=0) ^ initial_bits.packed
    return Bits(packed, flips.n_columns)


def holds_events(spins: object) -> bool:
    """Test for ``FlipEvents``, or for a list that starts with them."""
    if isinstance(spins, list | tuple) and spins:
        return isinstance(spins[0], FlipEvents)
    return isinstance(spins, FlipEvents)


def read_events(spins: FlipEvents | Sequence[FlipEvents], update_times: Any) -> Trials:
    """Return a trial for each history, with a row for each stretch of time between two events.

    For one history, ``update_times`` is None or an array of times for each spin. For a list of
    histories it is None or a list of those. A label for each history in a list is ignored.
    """
    if update_times is not None and np.isscalar(next(iter(update_times), 0)):
        if isinstance(spins, FlipEvents) or len(update_times) != len(spins):
            raise ValueError(
                "With FlipEvents, update_times is a list with an array of times for each spin; "
                f"got a vector of {len(update_times)} numbers."
            )
        update_times = None
    has_updates = update_times is not None

    if isinstance(spins, FlipEvents):
        histories: Sequence[FlipEvents] = [spins]
        times_by_history = [update_times]
    else:
        histories = spins
        times_by_history = update_times if has_updates else [None] * len(histories)
    n_spins = histories[0].n_spins
    if not all(isinstance(each, FlipEvents) and each.n_spins == n_spins for each in histories):
        raise ValueError("A list of histories must hold only FlipEvents, all of the same spins.")
    if len(times_by_history) != len(histories):
        raise ValueError(
            f"update_times needs one entry for each of the {len(histories)} histories."
        )

    parts = [
        _stretches(history, _read_update_times(times, history))
        for history, times in zip(histories, times_by_history, strict=True)
    ]
    bounds = np.cumsum([0, *(len(part.states) for part in parts)])
    updates = None
    if has_updates:
        updates = Bits(np.vstack([part.updates.packed for part in parts]), n_spins)
    return Trials(
        states=Bits(np.vstack([part.states.packed for part in parts]), n_spins),
        rows=Rows(bounds, bounds, "list"),
        updates=updates,
        dwell=np.concatenate([part.dwell for part in parts])[:-1],
    )


def _read_update_times(update_times: object, events: FlipEvents) -> list[Array]:
    """Return the sorted times at which each spin was redrawn, or an empty list if not given."""
    if update_times is None:
        return []
    times_by_spin = [np.unique(times) for times in in_seconds(update_times)]
    if len(times_by_spin) != events.n_spins:
        raise ValueError(
            f"With FlipEvents, update_times is a list of {events.n_spins} arrays of times, one "
            f"for each spin; got {len(times_by_spin)}."
        )
    for spin, times in enumerate(times_by_spin):
        in_range = (times >= 0) & (times <= events.duration)
        _require_all(in_range, f"update_times[{spin}]", times, "outside the history")
        flip_times = events.times[events.units == spin]
        is_update = np.isin(flip_times, times)
        _require_all(is_update, f"Spin {spin}'s flips", flip_times, "not in its update_times")
    return times_by_spin


class _Stretches(NamedTuple):
    """The rows of one history: the state in each, its duration, and the updates that end it."""

    states: Bits
    dwell: Array
    updates: Bits


def _stretches(events: FlipEvents, update_times: list[Array]) -> _Stretches:
    """Cut a history at every flip and update, so that row k ends at the k-th time of an event."""
    event_times = np.unique(np.concatenate([events.times, *update_times]))
    # One more row runs from the last event to the end, and a last one of no duration closes it.
    n_rows = len(event_times) + 2
    dwell = np.diff(np.r_[0, event_times, events.duration, events.duration])

    rows_after_flips = np.searchsorted(event_times, events.times) + 1
    flips = _toggle_bits(rows_after_flips, events.units, n_rows, events.n_spins)

    n_updates = [len(times) for times in update_times]
    updated_units = np.repeat(np.arange(len(update_times)), n_updates)
    rows_before_updates = np.searchsorted(event_times, np.concatenate([[], *update_times]))
    updates = _toggle_bits(rows_before_updates, updated_units, n_rows, events.n_spins)
    return _Stretches(_accumulate_flips(events.initial, flips), dwell, updates)

"""Histories in continuous time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.coding import Decoder
from kiest.data.rasters.containers import adapt
from kiest.data.rasters.trials import Trials
from kiest.data.time_spans import in_seconds
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array

_ROUNDING = 1e-9  # In steps: a flip this close to a step counts as being on it.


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
        initial, times = np.asarray(self.initial), np.array(in_seconds(self.times), float)
        object.__setattr__(self, "duration", in_seconds(self.duration))
        units = np.asarray(self.units)
        if initial.ndim != 1 or not len(initial):
            raise ValueError(f"initial must have shape (n_spins,); got {initial.shape}.")
        if times.ndim != 1 or times.shape != units.shape:
            raise ValueError(
                f"times and units need one entry for each flip; got shapes {times.shape} and "
                f"{units.shape}."
            )
        if not 0 < self.duration < np.inf:
            raise ValueError(f"duration must be positive and finite; got {self.duration}.")
        active = _decode(initial[None])[0]
        inside = (times >= 0) & (times <= self.duration)
        _require(inside, "times", times, f"outside 0 to the duration, {self.duration}")
        _require(
            np.diff(times, prepend=0) >= 0, "times", times, "too early: sort the flips by time"
        )
        known = np.isin(units, np.arange(len(initial)))
        _require(known, "units", units, f"not a spin from 0 to {len(initial) - 1}")
        if (np.diff(times) == 0).any():
            order = np.lexsort((units, times))
            once = np.ones(len(times), bool)
            once[order[1:]] = (np.diff(times[order]) != 0) | (np.diff(units[order]) != 0)
            _require(once, "units", units, "a spin that flips twice at one time")
        object.__setattr__(self, "initial", np.where(active, 1, -1).astype(np.int8))
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "units", units.astype(np.int32))
        object.__setattr__(self, "duration", float(self.duration))

    def __repr__(self) -> str:
        return f"FlipEvents({self.n_spins} spins, {len(self.times)} flips in {self.duration:g})"

    @property
    def n_spins(self) -> int:
        """The number of spins."""
        return len(self.initial)

    @classmethod
    def from_array(cls, spins: Any, step: float = 1.0) -> "FlipEvents":
        """Return the flips of one recording whose row t is the state at time ``t * step``."""
        recording, step = adapt(spins), in_seconds(step)
        if len(recording.shape) != 2 or recording.shape[0] < 2:
            raise ValueError(
                f"spins must be one recording of two rows or more; got {recording.shape}."
            )
        if len(recording.timeline.starts) > 1 or recording.timeline.order is not None:
            raise ValueError(
                "The labels of the rows jump, so spins is not one recording. Convert each trial."
            )
        active = _decode(recording.read(slice(None)))
        rows, units = np.nonzero(active[1:] != active[:-1])
        return cls(active[0], (rows + 1) * step, units, (len(active) - 1) * step)

    def to_array(self, step: float) -> Array:
        """Return the ±1 states at the times 0, ``step``, 2 ``step``, … up to the duration."""
        if not (step := in_seconds(step)) > 0:
            raise ValueError(f"step must be positive; got {step}.")
        n_rows = int(self.duration / step + _ROUNDING) + 1
        require_memory(
            3 * n_rows * self.n_spins, f"An array of shape {(n_rows, self.n_spins)}", "Raise step."
        )
        rows = np.ceil(self.times / step - _ROUNDING).astype(int)
        seen = rows < n_rows
        return _states(self.initial, _marks(rows[seen], self.units[seen], n_rows, self)).signs(
            np.int8
        )

    def split(self, n: int) -> list["FlipEvents"]:
        """Cut the history into ``n`` of equal duration, for cross-validation."""
        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n must be a whole number of at least 1; got {n!r}.")
        edges = np.linspace(0, self.duration, n + 1)
        cuts = np.r_[0, np.searchsorted(self.times, edges[1:], side="right")]
        pieces, state = [], self.initial
        for k in range(n):
            times, units = self.times[cuts[k] : cuts[k + 1]], self.units[cuts[k] : cuts[k + 1]]
            pieces.append(FlipEvents(state, times - edges[k], units, edges[k + 1] - edges[k]))
            state = np.where(np.bincount(units, minlength=self.n_spins) % 2, -state, state)
        return pieces


def _decode(values: Array) -> Array:
    active, missing = Decoder(None, lambda row, spin: f"row {row}, spin {spin}").read(values, 0)
    if missing is not None:
        raise ValueError("FlipEvents cannot hold missing values (NaN).")
    return active


def _require(valid: Array, name: str, values: Array, fault: str) -> None:
    if not valid.all():
        index = int(valid.argmin())
        raise ValueError(f"{name}[{index}] is {values[index]}, which is {fault}.")


def _marks(rows: Array, units: Array, n_rows: int, events: FlipEvents) -> Bits:
    """Toggle one bit for each pair of a row and a unit."""
    marks = Bits.zeros(n_rows, events.n_spins)
    np.bitwise_xor.at(marks.packed, (rows, units >> 3), (1 << (units & 7)).astype(np.uint8))
    return marks


def _states(initial: Array, flips: Bits) -> Bits:
    packed = np.bitwise_xor.accumulate(flips.packed, axis=0) ^ Bits.pack(initial[None] > 0).packed
    return Bits(packed, flips.n_columns)


def holds_events(spins: Any) -> bool:
    """Test for ``FlipEvents`` or a list of them."""
    first = spins[0] if isinstance(spins, list | tuple) and spins else spins
    return isinstance(first, FlipEvents)


def read_events(spins: Any, update_times: Any) -> Trials:
    """Return trials with one row for each stretch of time in which nothing happened."""
    if update_times is not None and np.isscalar(next(iter(update_times), 0)):
        if isinstance(spins, FlipEvents) or len(update_times) != len(spins):
            raise ValueError(
                "With FlipEvents, update_times is a list with an array of times for each spin; "
                f"got a vector of {len(update_times)} numbers."
            )
        update_times = None  # A label for each history, which is only passing through.
    if isinstance(spins, FlipEvents):
        spins, update_times = [spins], None if update_times is None else [update_times]
    if not all(isinstance(e, FlipEvents) and e.n_spins == spins[0].n_spins for e in spins):
        raise ValueError("A list of histories must hold only FlipEvents, all of the same spins.")
    if update_times is not None and len(update_times) != len(spins):
        raise ValueError(f"update_times needs one entry for each of the {len(spins)} histories.")
    pairs = zip(spins, [None] * len(spins) if update_times is None else update_times, strict=True)
    states, dwell, updates = zip(*(_rows(*pair) for pair in pairs), strict=True)
    bounds, n_spins = np.cumsum([0, *map(len, states)]), spins[0].n_spins
    return Trials(
        Bits(np.vstack(states), n_spins),
        bounds,
        "list",
        bounds,
        updates=None if update_times is None else Bits(np.vstack(updates), n_spins),
        dwell=np.concatenate(dwell)[:-1],
    )


def _rows(events: FlipEvents, update_times: Any) -> tuple[Array, Array, Array]:
    redrawn = [] if update_times is None else [np.unique(t) for t in in_seconds(update_times)]
    if update_times is not None and len(redrawn) != events.n_spins:
        raise ValueError(
            f"With FlipEvents, update_times is a list of {events.n_spins} arrays of times, one "
            f"for each spin; got {len(redrawn)}."
        )
    for spin, times in enumerate(redrawn):
        inside = (times >= 0) & (times <= events.duration)
        _require(inside, f"update_times[{spin}]", times, "outside the history")
        flips = events.times[events.units == spin]
        _require(np.isin(flips, times), f"Spin {spin}'s flips", flips, "not in its update_times")
    moments = np.unique(np.concatenate([events.times, *redrawn]))
    n_rows = len(moments) + 2  # A last row closes the final stretch.
    changes = _marks(np.searchsorted(moments, events.times) + 1, events.units, n_rows, events)
    units = np.repeat(np.arange(len(redrawn)), list(map(len, redrawn)))
    updates = _marks(
        np.searchsorted(moments, np.concatenate([[], *redrawn])), units, n_rows, events
    )
    dwell = np.diff(np.r_[0, moments, events.duration, events.duration])
    return _states(events.initial, changes).packed, dwell, updates.packed

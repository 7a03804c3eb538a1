"""The step of a clock, and the gaps between its readings that are no single step.

The thresholds are judgements. They trade cutting a stretch that is whole against fitting a
transition across a hole.
"""

import numpy as np

from kiest.runtime.types import Array

DAY = 24 * 3600 * 10**9  # In nanoseconds.

_LEAST_SHARE_OF_ONES = 0.01  # Whole numbers count steps if so many of them rise by just 1.
# The shortest gaps are taken for single steps, but for so many per cent that may be accidents.
_SHORTEST_PERCENT = 5
_SINGLE_STEP_SPREAD = 1.5  # Single steps are at most this many times the shortest.
# A clock is regular if nearly all its gaps of a few steps lie within a quarter of a step of a
# whole number of them. Random gaps do so half the time.
_MOST_STEPS_JUDGED = 4.5
_JITTER = 0.25
_LEAST_SHARE_REGULAR = 0.9

# A clock with no tick, such as the times of a diary's random beeps, pauses where a gap is this many
# times the median. Gaps by day seldom reach that, and a night does if a day has five beeps or more.
_PAUSE = 3

_DAY_TOLERANCE = 0.05  # A clock is daily if its tick is this near a day, as under summer time.
_LEAST_SHARE_OF_WEEKDAYS = 0.95  # In a calendar of working days.
# Skipped working days are holidays if at most this share of the steps skip any, and if a step spans
# at most so many working days. More frequent skips are rows that were dropped.
_MOST_SHARE_OF_HOLIDAYS = 0.08
_LONGEST_HOLIDAY = 7


def tick_of(gaps: Array) -> float:
    """Return a clock's sampling interval from the gaps between its readings, or else NaN."""
    forward = gaps[gaps > 0].astype(float)
    if not len(forward):
        return np.nan
    shortest = np.percentile(forward, _SHORTEST_PERCENT, method="lower")
    tick = float(forward[forward <= _SINGLE_STEP_SPREAD * shortest].mean())
    # Late and early readings lie on both sides of the tick, and the shortest on only one.
    is_near = np.abs(forward - tick) <= tick / 2
    tick = float(forward[is_near].mean()) if is_near.any() else tick
    steps = forward[forward < _MOST_STEPS_JUDGED * tick] / tick
    is_regular = (np.abs(steps - np.rint(steps)) <= _JITTER).mean() >= _LEAST_SHARE_REGULAR
    return tick if is_regular else np.nan


def is_hole(gaps: Array | float, tick: float) -> Array | np.bool_:
    """Flag the gaps that do not round to one tick. If the tick is NaN, none is flagged."""
    flags: Array | np.bool_ = np.abs(gaps - tick) > tick / 2
    return flags


def find_holes(clock: Array, is_within: Array, counts: bool) -> tuple[Array, float]:
    """Flag the steps of a clock that are not one tick forward, and return the tick too.

    Only the steps that ``is_within`` flags lie within a trial. A clock that ``counts`` rows has the
    tick 1, unless it rises regularly by more.
    """
    gaps = np.diff(readings(clock))
    forward = gaps[is_within & (gaps > 0)]
    is_whole = clock.dtype.kind == "i"
    has_ones = is_whole and np.count_nonzero(forward == 1) > _LEAST_SHARE_OF_ONES * len(forward)
    tick = 1.0 if has_ones else tick_of(forward)
    if np.isnan(tick) and is_whole and (counts or not len(forward)):
        tick = 1.0
    if clock.dtype.kind == "M" and abs(tick / DAY - 1) < _DAY_TOLERANCE:
        return _skipped_days(clock, is_within), np.nan  # A calendar has no one tick.
    if np.isnan(tick):
        usual = np.median(forward) if len(forward) else np.inf
        return (gaps <= 0) | (gaps > _PAUSE * usual), tick
    return np.asarray(is_hole(gaps, tick)), tick


def readings(clock: Array) -> Array:
    """Return a clock's readings, with dates and durations in nanoseconds."""
    return clock.view(np.int64) if clock.dtype.kind in "mM" else clock


def _skipped_days(dates: Array, is_within: Array) -> Array:
    """Flag the steps that skip days. A calendar of working days may skip weekends and holidays."""
    # Each date is rounded to the nearest day, after taking away the first one's time of day.
    nanoseconds = readings(dates)
    days = ((nanoseconds - nanoseconds[0] % DAY + DAY // 2) // DAY).astype("M8[D]")
    gaps = np.diff(days).astype(int)
    if np.is_busday(days).mean() < _LEAST_SHARE_OF_WEEKDAYS:
        return np.asarray(gaps != 1)
    working_days = np.busday_count(days[:-1], days[1:])
    skips_often = (working_days[is_within] > 1).sum() > _MOST_SHARE_OF_HOLIDAYS * is_within.sum()
    return np.asarray((gaps < 1) | (working_days > (1 if skips_often else _LONGEST_HOLIDAY)))

"""Turning the labels of rows, from any container, into the boundaries of trials.

A column of labels either names the trial, and then any change is a boundary, or it is a clock, and
then anything but one tick forward is a boundary. The tick is the clock's sampling interval.

The tick and the order of the rows are inferred by heuristics. Their thresholds are judgements:
they trade cutting a trial that is whole against fitting a transition across a hole.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.rasters.dates import as_dates, compact_dates
from kiest.runtime.types import Array

# The normalised names of a column that gives the trial, the subject, or the time.
TRIAL = re.compile(
    r"(trial|repeat|sweep|session|block|epoch|segment|episode)s?( (id|idx|index|no|nr|num|number))?"
)
SUBJECT = re.compile(
    r"(subj|subject|participant|person|patient|user|respondent|animal|mouse|rat|pp)"
    r" ?(id|no|nr|num|number|code)?|p?id"
)
STEP = re.compile(r"(unnamed|index|idx|row|bin|step|frame|sample|t|time(stamp|step)?|date)s?( .*)?")
# The counters of a diary or a panel.
COUNTER = re.compile(
    r"(year|quarter|month|week|day|wave|visit|period|occasion|beep|prompt|notification|obs"
    r"|observation) ?(id|no|nr|num|number|var)?"
)

# Under these names, or none, a number such as 20240101 is a date.
_DATE = re.compile(r"^$|date|day|time|yyyymmdd|datum")

_DAY_NANOSECONDS = 24 * 3600 * 10**9
# Unix time passed this many seconds in 2001, and the numbers of rows seldom start so high.
_EARLIEST_UNIX_TIME = 10**9
# A clock of dates is daily if its tick is this close to a day. This allows for summer time.
_DAY_TOLERANCE = 0.05
# The difference of two late times has rounding errors beyond so many significant digits.
_DIGITS_OF_A_WIDTH = 6
# A calendar holds working days if at least this fraction of its dates are Monday to Friday.
_MIN_WEEKDAY_FRACTION = 0.95
# Skipped working days are holidays if at most this fraction of steps skip any, and if a step spans
# at most so many working days. More frequent skips are rows that were dropped.
_MAX_HOLIDAY_FRACTION = 0.08
_MAX_HOLIDAY_STEP = 7

# The smallest gap is the tick if all the gaps are whole multiples of it, within this tolerance. As
# the error of that gap adds up, the tolerance grows by one tick in every so many.
_MULTIPLE_TOLERANCE = 0.02
_MULTIPLES_PER_TICK_OF_ERROR = 1000
# If the median gap is this many times the smallest, the smallest is only the clock's resolution.
_MAX_MEDIAN_MULTIPLE = 200
# The median gap is the tick of a jittered clock if most gaps are close to it, in these terms.
_JITTER_TOLERANCE = 0.25
_MIN_FRACTION_NEAR_MEDIAN = 0.7
# In a jittered clock with many holes, single ticks are the gaps below this multiple of the
# smallest. They define the tick if they make up more than this fraction of the gaps.
_MAX_SINGLE_TICK_MULTIPLE = 1.3
_MIN_SINGLE_TICK_FRACTION = 0.1
# A clock with no tick, such as the times of a diary's random beeps, pauses where a gap is this many
# times the median. Gaps by day seldom reach that, and a night does if a day has five beeps or more.
_MIN_PAUSE_MULTIPLE = 3

# Trials are interleaved if less than this fraction of neighbouring rows share a trial. Consecutive
# trials of two steps would give a half. With few pairs of rows, the fraction is not trusted.
_MAX_SAME_TRIAL_FRACTION = 0.4
_MAX_PAIRS_NEVER_INTERLEAVED = 8
# A clock is scattered if it runs backwards in more than this fraction of steps, by more than so
# many different amounts. Very short trials step back often too, but by few different amounts.
_SCATTERED_BACKWARD_FRACTION = 0.25
_MAX_REGULAR_GAP_SIZES = 5
# Rows are left as they are if sorting would only move whole stretches, which is so if it makes
# fewer cuts than this, or fewer than one for every so many rows.
_MIN_CUTS_TO_SORT = 3
_MIN_STRETCH_LENGTH = 5


def normalised_name(name: object) -> str:
    """Reduce a name to lower-case words, so that "trialID" and "Trial_id" give "trial id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def mostly_repeats(values: Array) -> bool:
    """Test for labels that stay the same from most rows to the next."""
    n_changes = int(np.count_nonzero(values[1:] != values[:-1]))
    return 2 * n_changes < len(values) - 1


@dataclass(frozen=True)
class Labels:
    """One label for each row.

    Attributes
    ----------
    values
        The labels, as int64, floats, dates or durations in nanoseconds, or text.
    names_trials
        Whether they name each row's trial. If not, they are a clock, unless they are text.
    seconds_per_unit
        The seconds that a difference of 1 in the ``readings`` stands for, if that is known.
    """

    values: Array
    names_trials: bool
    seconds_per_unit: float | None = None

    @classmethod
    def of(cls, values: ArrayLike, name: object = "", names_trials: bool | None = None) -> "Labels":
        """Take a column or a level of an index.

        Unless ``names_trials`` says what it labels, that is decided from its name and its values.
        """
        labels = _with_standard_dtype(np.asarray(values))
        is_text = labels.dtype.kind == "U"
        plain_name = normalised_name(name)
        if names_trials is None:
            is_named_trial = bool(TRIAL.fullmatch(plain_name)) or plain_name == "subject"
            is_named_clock = (not is_text or plain_name == "date") and STEP.fullmatch(plain_name)
            names_trials = is_named_trial or (not is_named_clock and mostly_repeats(labels))

        if is_text and len(labels) and not names_trials:
            dates = as_dates(labels)
            if dates is not None:
                labels = dates
        elif labels.dtype.kind in "if" and _DATE.search(plain_name) and not names_trials:
            dates = compact_dates(labels)
            if dates is not None:
                labels = dates
        is_in_nanoseconds = labels.dtype.kind in "mM"
        return cls(labels, names_trials, 1e-9 if is_in_nanoseconds else None)

    @classmethod
    def of_seconds(cls, seconds: ArrayLike) -> "Labels":
        """Take the time of each row from a container that keeps it in seconds."""
        return replace(cls.of(seconds), seconds_per_unit=1.0)

    @property
    def is_clock(self) -> bool:
        """Whether the labels tell the time of each row."""
        return not self.names_trials and self.values.dtype.kind != "U"

    @property
    def is_timestamp(self) -> bool:
        """Whether the labels are dates that span more than a day, or are in Unix time."""
        if self.values.dtype.kind == "M":
            return bool(np.ptp(self.readings) > _DAY_NANOSECONDS)
        return self.values.dtype.kind in "if" and bool(self.values.min() >= _EARLIEST_UNIX_TIME)

    @property
    def counts_steps(self) -> bool:
        """Whether the labels are whole numbers in which a difference of 1 may be one step."""
        return self.values.dtype.kind == "i" and not self.is_timestamp

    @property
    def readings(self) -> Array:
        """The labels, with dates and durations as whole numbers of nanoseconds."""
        return self.values.view(np.int64) if self.values.dtype.kind in "mM" else self.values


def _with_standard_dtype(values: Array) -> Array:
    """Convert labels to one of the types of ``Labels.values``. Floats with NaN become text."""
    kind = values.dtype.kind
    if kind in "mM":
        return values.astype(f"{kind}8[ns]")
    if kind in "iub":
        return values.astype(np.int64, copy=False)
    if kind == "f" and not np.isnan(values).any():
        return values
    return values.astype(str)


class Mark(NamedTuple):
    """A row's label, and the clock's tick: 0 for the name of a trial, NaN if it is not known."""

    label: str | float
    tick: float


@dataclass(frozen=True)
class Timeline:
    """What the labels of one recording say about its rows.

    Attributes
    ----------
    starts
        The rows at which trials start.
    origins
        Those of the starts at which time begins again, as opposed to skipping a stretch.
    order
        The indices that sort the rows by time, or None if they are to stay as they are. The other
        attributes refer to the sorted rows.
    shuffled
        Whether the rows came in no systematic order.
    first, last
        The marks of the first and the last row, one for each column of labels. They show whether
        one chunk of a stream continues another.
    bin_width
        The seconds from one row to the next, if a clock with a known unit shows them.
    """

    starts: Array
    origins: Array
    order: Array | None = None
    shuffled: bool = False
    first: tuple[Mark, ...] = ()
    last: tuple[Mark, ...] = ()
    bin_width: float | None = None

    @classmethod
    def of(cls, columns: list[Labels], n_rows: int) -> "Timeline":
        """Combine the columns of labels of a recording. A boundary in any of them counts."""
        columns = [labels for labels in columns if labels.is_clock or labels.names_trials]
        if not columns or not n_rows:
            only_start = np.zeros(min(n_rows, 1), int)
            return cls(starts=only_start, origins=only_start)

        order, shuffled = _time_order(columns)
        # Entry t of these two describes the step from row t to row t + 1.
        jumps = np.zeros(n_rows - 1, bool)
        restarts = np.zeros(n_rows - 1, bool)
        first_marks = []
        last_marks = []
        bin_width = None
        for labels in columns:
            readings = labels.readings if order is None else labels.readings[order]
            if labels.names_trials or mostly_repeats(readings):
                restarts |= readings[1:] != readings[:-1]
                tick = 0.0
            else:
                gaps = np.diff(readings)
                tick = _infer_tick(gaps, labels.counts_steps)
                restarts |= gaps < 0
                if labels.values.dtype.kind == "M" and _is_daily(tick):
                    jumps |= _calendar_holes(readings)
                    tick = np.nan  # A calendar may skip days, so it has no one tick.
                else:
                    jumps |= _pauses(gaps) if np.isnan(tick) else _is_jump(gaps, tick)
            if labels.seconds_per_unit is not None and tick > 0:
                bin_width = float(f"{tick * labels.seconds_per_unit:.{_DIGITS_OF_A_WIDTH}g}")
            first_marks.append(Mark(readings[0].item(), tick))
            last_marks.append(Mark(readings[-1].item(), tick))

        starts = np.flatnonzero(np.r_[True, jumps | restarts])
        origins = np.flatnonzero(np.r_[True, restarts])
        trial_lengths = np.diff(starts, append=n_rows)
        if len(set(trial_lengths)) == 1:  # Stretches of one length are taken for repeated trials.
            origins = starts
        return cls(
            starts, origins, order, shuffled, tuple(first_marks), tuple(last_marks), bin_width
        )


def continues(last: Sequence[Mark], first: Sequence[Mark]) -> bool:
    """Test whether the row with the marks ``first`` can directly follow the row with ``last``."""
    for (before, tick_before), (after, tick_after) in zip(last, first, strict=False):
        # Equal labels name one trial, which a chunk of a single row has no other way to show.
        if before == after:
            continue
        if tick_before == 0 or tick_after == 0 or isinstance(before, str) or isinstance(after, str):
            return False
        if after < before or _is_jump(after - before, np.fmin(tick_before, tick_after)):
            return False
    return True


def _is_jump(gaps: Array | float, tick: float) -> Array | np.bool_:
    """Flag the gaps that do not round to one tick. If the tick is NaN, none is flagged."""
    is_jump: Array | np.bool_ = np.abs(gaps - tick) > tick / 2
    return is_jump


def _pauses(gaps: Array) -> Array:
    """Flag the gaps of an irregular clock that are far longer than its usual one."""
    forward_gaps = gaps[gaps > 0]
    usual = np.median(forward_gaps) if len(forward_gaps) else np.inf
    is_pause: Array = gaps > _MIN_PAUSE_MULTIPLE * usual
    return is_pause


def _is_daily(tick: float) -> bool:
    return abs(tick / _DAY_NANOSECONDS - 1) < _DAY_TOLERANCE


def _calendar_holes(nanoseconds: Array) -> Array:
    """Flag the steps that skip days. A calendar of working days may skip weekends and holidays."""
    # Each date is rounded to the nearest day, after taking away the first one's time of day.
    time_of_day = nanoseconds[0] % _DAY_NANOSECONDS
    day_numbers = (nanoseconds - time_of_day + _DAY_NANOSECONDS // 2) // _DAY_NANOSECONDS
    days = day_numbers.astype("datetime64[D]")
    if np.is_busday(days).mean() < _MIN_WEEKDAY_FRACTION:
        holes: Array = np.diff(days).astype(int) != 1
        return holes
    working_days: Array = np.busday_count(days[:-1], days[1:])
    skips_too_often = (working_days > 1).mean() > _MAX_HOLIDAY_FRACTION
    return working_days > (1 if skips_too_often else _MAX_HOLIDAY_STEP)


def _infer_tick(gaps: Array, counts_steps: bool) -> float:
    """Return a clock's sampling interval, from the ``gaps`` between its readings.

    If no regular interval shows, it is 1 for a clock that counts steps, and NaN for any other.
    """
    default_tick = 1.0 if counts_steps else np.nan
    forward_gaps = gaps[gaps > 0]
    if not len(forward_gaps):
        return default_tick
    smallest = float(forward_gaps.min())
    if counts_steps and smallest == 1:
        return default_tick

    # An exact clock, with any number of holes.
    median = float(np.median(forward_gaps))
    multiples = forward_gaps / smallest
    if median < _MAX_MEDIAN_MULTIPLE * smallest:
        tolerance = _MULTIPLE_TOLERANCE + multiples / _MULTIPLES_PER_TICK_OF_ERROR
        if (np.abs(multiples - np.rint(multiples)) < tolerance).all():
            return smallest

    # A clock that jitters or was rounded, with few holes.
    is_near_median = np.abs(forward_gaps - median) < _JITTER_TOLERANCE * median
    if is_near_median.mean() > _MIN_FRACTION_NEAR_MEDIAN:
        return median

    # The same with many holes.
    is_single_tick = multiples < _MAX_SINGLE_TICK_MULTIPLE
    if not counts_steps and is_single_tick.mean() > _MIN_SINGLE_TICK_FRACTION:
        return float(np.median(forward_gaps[is_single_tick]))
    return default_tick


def _time_order(columns: list[Labels]) -> tuple[Array | None, bool]:
    """Return the indices that sort the rows by trial and time, and whether they were shuffled.

    The indices are None if sorting is not needed, or not possible. Interleaved trials, and dates
    with the newest first, are sorted but do not count as shuffled.
    """
    trial_names = [labels.readings for labels in columns if labels.names_trials]
    n_pairs = len(columns[0].values) - 1
    same_trial = np.ones(n_pairs, bool)
    for names in trial_names:
        same_trial &= names[1:] == names[:-1]
    clocks = _clocks_by_rank(columns, same_trial)
    steps_back = np.zeros(n_pairs, bool)
    for clock in clocks:
        steps_back |= (np.diff(clock) < 0) & same_trial
    interleaved = n_pairs > _MAX_PAIRS_NEVER_INTERLEAVED and (
        same_trial.mean() < _MAX_SAME_TRIAL_FRACTION
    )
    if not interleaved and not steps_back.any():
        return None, False

    keys = [*reversed(clocks), *reversed(trial_names)]  # lexsort sorts by its last key first.
    scattered = any(_is_scattered(clock) for clock in clocks)
    order = np.lexsort(keys)
    if _has_ties(keys, order):
        return None, bool(interleaved or scattered)
    n_cuts = np.count_nonzero(np.diff(order) != 1)
    if n_cuts < max(len(order) / _MIN_STRETCH_LENGTH, _MIN_CUTS_TO_SORT):
        return None, False

    # A falling index of plain integers does not count as a recording with the newest row first.
    newest_first = steps_back.all() and any(labels.values.dtype.kind != "i" for labels in columns)
    is_systematic = interleaved or newest_first
    return order, bool(scattered or not is_systematic)


def _clocks_by_rank(columns: list[Labels], same_trial: Array) -> list[Array]:
    """Return the readings of the clocks, from the one that counts most in sorting.

    Timestamps come first, and then clocks that run on through a trial, such as the seconds since it
    began. Both outrank a counter that starts again, such as the beep within a day.
    """

    def rank(labels: Labels) -> tuple[bool, bool]:
        gaps = np.diff(labels.readings)[same_trial]
        # Row numbers rise too, but they say nothing of time.
        runs_on = bool((gaps > 0).all() and (gaps != 1).any())
        return labels.is_timestamp, runs_on

    clocks = [labels for labels in columns if labels.is_clock]
    return [labels.readings for labels in sorted(clocks, key=rank, reverse=True)]


def _is_scattered(clock: Array) -> bool:
    gaps = np.diff(clock)
    steps_back_often = (gaps < 0).mean() > _SCATTERED_BACKWARD_FRACTION
    return bool(steps_back_often and len(set(gaps)) > _MAX_REGULAR_GAP_SIZES)


def tell_rows_apart(columns: Sequence[Array]) -> bool:
    """Test that no two rows agree in every column, which would leave their order unknown."""
    return not _has_ties(columns, np.lexsort(columns))


def _has_ties(columns: Sequence[Array], order: Array) -> bool:
    """Test whether two rows that are neighbours in ``order`` agree in every column."""
    equals_next = [column[order[1:]] == column[order[:-1]] for column in columns]
    return bool(np.logical_and.reduce(equals_next).any())

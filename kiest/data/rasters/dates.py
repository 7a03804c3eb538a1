"""Recognising row labels that are dates written as text."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from kiest.runtime.types import Array

Parser = Callable[[str], datetime]

# The formats are written with spaces, which replace every run of separators in the text.
_SEPARATORS = re.compile(r"[-/., ]+")
_NUMERIC_FORMATS = ("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m")
_MONTH_NAME_FORMATS = ("%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%b %Y")
_TIME_FORMATS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S %f", " %I:%M %p", " %I:%M:%S %p")
# Text with neither a plausible year nor three separated fields is spared trying all the formats.
_LIKE_A_DATE = re.compile(r"\b(1[7-9]|2[0-2])\d\d\b|\d\W\w+\W\d")

_WEEKDAY = re.compile(r"\(?\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?\)?", re.IGNORECASE)

# A quarter is written as 2024Q4, 2024-Q4 or Q4 2024.
_QUARTER = re.compile(r"(?:(\d{4})\W?)?q([1-4])(?:\W?(\d{4}))?", re.IGNORECASE)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# Dates are returned as datetime64[ns], whose range is little wider than these years.
_MIN_YEAR = 1700
_MAX_YEAR = 2250

# The formats are first tried on about this many labels, since parsing all of them is slow.
_N_SAMPLED_LABELS = 5
# The fraction of the labels that must be dates. A lower one would repair more damaged labels, at
# the risk of accepting a wrong format.
_MIN_PARSED_FRACTION = 0.9


class _Interpretation(NamedTuple):
    """The labels as one format reads them, with interpolated times where it fails."""

    microseconds: Array
    failures: Array
    largest_step: float


def as_dates(labels: Array) -> Array | None:
    """Return text labels as ``datetime64[ns]``, or None if they are not dates.

    A label that cannot be parsed gets a date between those of its neighbours. If several formats
    parse equally many labels, as when day and month could be either way round, the one whose
    largest step is smallest is taken.
    """
    best = _best_interpretation(labels)
    if best is None:
        return None
    return best.microseconds.astype("datetime64[us]").astype("datetime64[ns]")


def undated(labels: Array) -> Array:
    """Return the places of the labels that ``as_dates`` cannot parse."""
    best = _best_interpretation(labels)
    return np.arange(len(labels)) if best is None else best.failures


def compact_dates(numbers: Array) -> Array | None:
    """Return numbers such as 20240101 as dates, or None unless every one is a date."""
    is_in_range = (numbers > _MIN_YEAR * 10**4) & (numbers < _MAX_YEAR * 10**4)
    if not len(numbers) or not is_in_range.all() or (numbers % 1).any():
        return None
    years, months_and_days = np.divmod(numbers.astype(np.int64), 10**4)
    months, days = np.divmod(months_and_days, 100)
    first_days = ((years - 1970) * 12 + months - 1).astype("M8[M]")
    dates = first_days.astype("M8[D]") + days - 1
    is_valid = (months >= 1) & (months <= 12) & (dates.astype("M8[M]") == first_days)
    return dates.astype("M8[ns]") if is_valid.all() else None


def _best_interpretation(labels: Array) -> _Interpretation | None:
    texts = [_WEEKDAY.sub("", label).strip(" ,") for label in labels.tolist()]
    sample = texts[:: max(1, len(texts) // _N_SAMPLED_LABELS)]
    interpretations = []
    for parse in _candidate_parsers(sample):
        times = np.array([_microseconds(parse, text) for text in texts])
        has_failed = np.isnan(times)
        parsed = np.flatnonzero(~has_failed)
        if len(parsed) >= _MIN_PARSED_FRACTION * len(times):
            times = np.interp(np.arange(len(times)), parsed, times[parsed])
            largest_step = np.abs(np.diff(times)).max(initial=0)
            interpretations.append(_Interpretation(times, np.flatnonzero(has_failed), largest_step))
    return min(interpretations, key=lambda it: (len(it.failures), it.largest_step), default=None)


def _candidate_parsers(sample: list[str]) -> list[Parser]:
    """Return the parsers that read most of a sample. If ISO 8601 does, no other is tried."""

    def reads_most(parse: Parser) -> bool:
        n_parsed = sum(not np.isnan(_microseconds(parse, text)) for text in sample)
        return 2 * n_parsed > len(sample)

    for unambiguous in datetime.fromisoformat, _parse_quarter:
        if reads_most(unambiguous):
            return [unambiguous]
    if not any(_LIKE_A_DATE.search(text) for text in sample):
        return []
    formats = product(_NUMERIC_FORMATS + _MONTH_NAME_FORMATS, _TIME_FORMATS)
    parsers = (partial(_parse, day_format + time_format) for day_format, time_format in formats)
    return [parse for parse in parsers if reads_most(parse)]


def _parse_quarter(text: str) -> datetime:
    match = _QUARTER.fullmatch(text)
    if match is None or not (match[1] or match[3]):
        raise ValueError(f"{text!r} is no quarter.")
    return datetime(int(match[1] or match[3]), 3 * int(match[2]) - 2, 1)


def _parse(date_format: str, text: str) -> datetime:
    return datetime.strptime(_SEPARATORS.sub(" ", text), date_format)


def _microseconds(parse: Parser, text: str) -> float:
    """Return the time since 1970, or NaN for text that is no date. The default zone is UTC."""
    try:
        date = parse(text)
    except ValueError:
        return np.nan
    if not _MIN_YEAR < date.year < _MAX_YEAR:
        return np.nan
    if date.tzinfo is None:
        date = date.replace(tzinfo=UTC)
    return (date - _EPOCH) / _MICROSECOND

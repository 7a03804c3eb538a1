"""Recognising labels that are dates written as text."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import product

import numpy as np

from kiest.runtime.types import Array

Parser = Callable[[str], datetime]

_DAYS = "%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m"
_NAMED = "%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%b %Y"
_TIMES = "", " %H:%M", " %H:%M:%S", " %H:%M:%S %f", " %I:%M %p", " %I:%M:%S %p"
_SEPARATORS = re.compile(r"[-/., ]+")
_LIKE_A_DATE = re.compile(r"\b(1[7-9]|2[0-2])\d\d\b|\d\W\w+\W\d")
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_FIRST_YEAR, _LAST_YEAR = 1700, 2250  # Nanoseconds reach no further.
_LEGIBLE = 0.9  # The share of labels that must be dates; the rest are placed between neighbours.


def as_dates(words: Array) -> Array | None:
    """Return text as dates, or None if it is something else.

    Where day and month could be either way round, the reading with the most even steps holds.
    """
    found, texts = [], [word.strip() for word in words.tolist()]
    for parse in _parsers(texts[:: max(1, len(texts) // 5)]):
        ticks = np.array([_microseconds(parse, text) for text in texts])
        known = np.flatnonzero(~np.isnan(ticks))
        if len(known) >= _LEGIBLE * len(ticks):
            ticks = np.interp(np.arange(len(ticks)), known, ticks[known])
            found.append((-len(known), np.abs(np.diff(ticks)).max(initial=0), ticks))
    if not found:
        return None
    return min(found, key=lambda each: each[:2])[2].astype("M8[us]").astype("M8[ns]")


def _parsers(sample: list[str]) -> list[Parser]:
    """Return the ways of reading that suit most of a sample; ISO 8601 leaves no other."""

    def suits(parse: Parser) -> bool:
        return 2 * sum(not np.isnan(_microseconds(parse, text)) for text in sample) > len(sample)

    if suits(datetime.fromisoformat):
        return [datetime.fromisoformat]
    if not any(map(_LIKE_A_DATE.search, sample)):
        return []
    layouts = (partial(_parse, day + time) for day, time in product(_DAYS + _NAMED, _TIMES))
    return list(filter(suits, layouts))


def _parse(layout: str, text: str) -> datetime:
    return datetime.strptime(_SEPARATORS.sub(" ", text), layout)


def _microseconds(parse: Parser, text: str) -> float:
    try:
        date = parse(text)
    except ValueError:
        return np.nan
    if not _FIRST_YEAR < date.year < _LAST_YEAR:
        return np.nan
    return (date.replace(tzinfo=date.tzinfo or UTC) - _EPOCH) / _MICROSECOND

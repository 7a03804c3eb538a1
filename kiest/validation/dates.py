"""Reading labels that are text as the times that they spell."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import Series

# pandas takes neither a weekday in any place, nor the name of a zone. The order needs neither.
_WEEKDAY = re.compile(r"\(?\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?\)?", re.IGNORECASE)
_ZONE = re.compile(r"(?<=:\d\d) [A-Z]{2,4}[TC]$")
_SHORT_YEAR = re.compile(r"^(\d\d?[-/. ]\w+[-/. ]|[A-Za-z]{3,9}[-/. ])(\d\d)(?= |$)")
_RUN_TOGETHER = re.compile(r"^(\d\d?)([A-Za-z]{3})(\d\d)")  # Stata and SAS write 01jan2015.
_MONTH_AND_YEAR = re.compile(r"^([A-Za-z]{3})[a-z]*[-/. ]+(\d{4})$")
_LAST_YEAR_OF_THIS_CENTURY = 68  # As in POSIX.
_LIKE_A_DATE = re.compile(r"\b(1[6-9]|2[0-2])\d\d(\b|\d{4}T)")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")
_DURATION = re.compile(r"(-?\d+ days? \+?)?\d+:\d\d:\d\d(\.\d+)?")
_EARLIEST_YEAR = 1600
_N_SAMPLED = 5  # The layout of dates is guessed from so many, in case one is damaged.


def read_dates(words: Series) -> Array | None:
    """Return distinct words as dates or durations, or None if most of them are neither.

    A damaged date, and dates whose order depends on which of day and month comes first, are errors.
    """
    pandas = require("pandas", "io")
    sample = words.iloc[:: max(1, len(words) // _N_SAMPLED)]
    if all(map(_DURATION.fullmatch, sample)):
        readings = [pandas.to_timedelta(words, errors="coerce").to_numpy("m8[ns]")]
    elif all(map(_TIME_OF_DAY.fullmatch, sample)):
        dates = pandas.to_datetime("1970-01-01 " + words, format="mixed", errors="coerce")
        readings = [dates.to_numpy("M8[ns]").view("m8[ns]")]
    else:
        readings = [_parsed(words, layout) for layout in _layouts(sample)]
    n_failed = [np.isnat(reading).sum() for reading in readings]
    if not readings or 2 * min(n_failed) >= len(words):
        return None
    if min(n_failed):
        damaged = words[np.isnat(readings[np.argmin(n_failed)])]
        raise ValueError(f"holds {damaged.iloc[0]!r}, which is not a date like the others.")

    first, *others = (reading for reading in readings if not np.isnat(reading).any())
    if any(not np.array_equal(np.argsort(first), np.argsort(other)) for other in others):
        raise ValueError(
            f"holds dates such as {words.iloc[0]!r}, whose order depends on whether the day or the "
            "month comes first. Write them as 2024-01-31."
        )
    # The wrong way round, the steps within a month or a year are followed by a long jump.
    return np.asarray(min([first, *others], key=lambda x: np.diff(np.sort(x)).max(initial=0)))


def _standard(text: str) -> str:
    """Drop the weekday and the zone's name, and give a full year and a day."""
    text = _ZONE.sub("", _WEEKDAY.sub("", text)).strip(" ,")
    text = _RUN_TOGETHER.sub(lambda match: " ".join(match.groups()).title(), text)
    match = _SHORT_YEAR.match(text)
    if match is not None:
        century = "20" if int(match[2]) <= _LAST_YEAR_OF_THIS_CENTURY else "19"
        text = match[1] + century + text[match.start(2) :]
    return _MONTH_AND_YEAR.sub(r"1 \1 \2", text)


def _layouts(sample: Series) -> list[str]:
    """Return the layouts that pandas sees in some words, with the day or the month first."""
    guess = require("pandas.tseries.api", "io").guess_datetime_format
    texts = [text for text in map(_standard, sample) if _LIKE_A_DATE.search(text)]
    with warnings.catch_warnings(action="ignore"):
        layouts = {guess(text, dayfirst) or "" for text in texts for dayfirst in (False, True)}
    # Nobody writes the day between the year and the month.
    layouts = {each for each in layouts if re.search("%[mbB]", each) and each[3:5] != "%d"} | {
        each for each in layouts if each[:2] != "%Y" and "%d" in each
    }
    if any(layout.startswith("%Y-%m-%d") for layout in layouts):
        return ["ISO8601"]
    # "May" is both the short and the long name of its month.
    return sorted(layouts | {re.sub("%[bB]", name, x) for x in layouts for name in ("%b", "%B")})


def _parsed(words: Series, layout: str) -> Array:
    def parse(texts: Series) -> Array:
        dates = require("pandas", "io").to_datetime(texts, format=layout, errors="coerce", utc=True)
        return np.asarray(dates.dt.tz_convert(None), "M8[ns]")

    is_standard = _standard(words.iloc[0]) == words.iloc[0]
    return parse(words if is_standard else words.map(_standard))


def compact_dates(numbers: Array) -> Array | None:
    """Return numbers such as 20240131 as dates, or None unless every one is a date."""
    if not (numbers.min() > 1700_00_00 and numbers.max() < 2250_00_00):
        return None
    pandas = require("pandas", "io")
    codes, distinct = pandas.factorize(numbers)
    dates = pandas.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
    return None if dates.hasnans else np.asarray(dates, "M8[ns]")[codes]


def read_counts(words: Series) -> Array | None:
    """Return the order of words that differ only in a number or two, or that name months.

    Of two numbers, as in "2005M01" and "Q1 2005", the year is the coarser.
    """
    months = require("pandas", "io").to_datetime(words.str[:3], format="%b", errors="coerce")
    if months.notna().all() and words.str.isalpha().all():
        return np.asarray(months.dt.month, np.int64)
    if words.str.replace(r"\d{1,9}", "0", regex=True).nunique() > 1:
        return None
    numbers = np.array(words.str.findall(r"\d{1,9}").tolist(), np.int64).T
    if len(numbers) != 2:
        return numbers[0] if len(numbers) == 1 else None
    # The finer count starts again from 0 or 1, and a year does not.
    starts_again = [part.min() <= 1 and part.max() > part.min() for part in numbers]
    is_year = numbers.min(axis=1) > _EARLIEST_YEAR
    if is_year.any():
        coarse, fine = numbers[::-1] if is_year[1] and not is_year[0] else numbers
    elif sum(starts_again) == 1:
        coarse, fine = numbers[::-1] if starts_again[0] else numbers
    else:
        return None
    if len(set(coarse)) == len(words):  # As in "1990/91".
        return np.asarray(coarse)
    return np.asarray(coarse * (fine.max() + (fine.min() == 0)) + fine)

"""A column or an index level that labels the rows, and what it takes to compare several."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kiest.data.joins import as_array, as_text
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.dates import compact_dates, read_counts, read_dates
from kiest.validation.names import Kind, kind_of
from kiest.validation.words import NO_LABEL, distinct_words, read_words

if TYPE_CHECKING:
    from pandas import Index

# Under these names, a number such as 20240131 is a date.
_MAY_BE_COMPACT_DATES = Kind.DAY, Kind.TIME, Kind.TIMELIKE, Kind.NAMELESS, Kind.UNKNOWN


class UnclearTableError(ValueError):
    """The labels of a table leave the order of its rows, or whose they are, in doubt.

    The message ends in the ``cure`` for a DataFrame. ``choices`` are the options of a reader that
    would settle the same ``problem`` in a file.
    """

    def __init__(self, problem: str, cure: str = "", *choices: Mapping[str, object]) -> None:
        super().__init__(f"{problem} {cure}".strip())
        self.problem = problem
        self.choices = choices


class Label:
    """One label for each row.

    Attributes
    ----------
    name, kind
        What it is called, and what that stands for unless the user has said otherwise.
    values
        The labels as an array. Periods give their starts, and dates are in UTC.
    """

    def __init__(self, name: Hashable, values: Any, kind: Kind | None = None) -> None:
        self.name = name
        self.kind = kind or kind_of(name)
        values = getattr(values, "array", values)
        values = values if hasattr(values, "dtype") else np.asarray(values)
        if getattr(values, "ordered", False) and values.categories.dtype.kind not in "iufmM":
            self.clock = values.codes.astype(np.int64)
        self._given = values
        self.joined: dict[tuple[Label, ...], Label] = {}

    @cached_property
    def values(self) -> Array:
        return as_array(self._given)

    @property
    def n_rows(self) -> int:
        return len(self._given)

    @classmethod
    def of_seconds(cls, seconds: Array) -> Label:
        """Take the times of a container that keeps them in seconds."""
        label = cls("time", seconds)
        label.clock = np.rint(1e9 * label.values).astype("m8[ns]")
        return label

    @classmethod
    def of_index(cls, index: Index, subjects: Sequence[Hashable] = ()) -> list[Label]:
        """Return the levels of an index, of which those named in ``subjects`` hold those."""
        kinds = [Kind.SUBJECT if name in subjects else None for name in index.names]
        return [cls(index.names[k], index.get_level_values(k), kinds[k]) for k in range(len(kinds))]

    def __repr__(self) -> str:
        return "the unnamed label" if self.kind is Kind.NAMELESS else repr(self.name)

    @property
    def is_text(self) -> bool:
        dtype = getattr(self._given, "categories", self._given).dtype
        return str(dtype) in ("str", "string") or self.values.dtype.kind not in "biufmM"

    @cached_property
    def words(self) -> tuple[Array, Any]:
        """The code of each row, and the text of each code."""
        return distinct_words(self._given)

    @cached_property
    def codes(self) -> Array:
        """A number from 0 for each distinct label, in their sorted order."""
        if self.is_text:
            codes, words = self.words
            return np.asarray(np.argsort(np.argsort(words.to_numpy()))[codes])
        is_whole = self.values.dtype.kind == "i" and self.values.min() >= 0
        if is_whole and (largest := self.values.max()) < self.n_rows:
            # Small numbers can be counted, which is far quicker than hashing them.
            occurs = np.zeros(largest + 1, bool)
            occurs[self.values] = True
            if occurs.all():
                return self.values.astype(np.int64, copy=False)
            return np.asarray(np.cumsum(occurs) - 1)[self.values]
        return np.asarray(require("pandas", "io").factorize(self.values, True, False)[0])

    @cached_property
    def n_codes(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def is_missing(self) -> Array:
        if self.is_text:
            codes, words = self.words
            are_countries = words[words != ""].str.fullmatch("[A-Z]{2}").all()  # NA is Namibia.
            return np.asarray(words.str.lower().isin([""] if are_countries else NO_LABEL))[codes]
        is_float = self.values.dtype.kind == "f"
        return np.asarray(~np.isfinite(self.values) if is_float else self.values != self.values)

    @cached_property
    def clock(self) -> Array | None:
        """The labels as int64, floats, dates or durations, or None if they have no order."""
        if self.is_text:
            return self._clock_of_words()
        values = self.values
        if values.dtype.kind in "mM":
            return values.astype(f"{values.dtype.kind}8[ns]")
        if values.dtype.kind == "f" and (values % 1 != 0).any():
            return values.astype(float)
        numbers = values.astype(np.int64, copy=False)
        dates = compact_dates(numbers) if self.kind in _MAY_BE_COMPACT_DATES else None
        return numbers if dates is None else dates

    def _clock_of_words(self) -> Array | None:
        codes, words = self.words
        is_filled = ~words.str.lower().isin(NO_LABEL).to_numpy()
        if not is_filled.any():
            return None
        words = words[is_filled]
        try:
            times = read_dates(words)
        except ValueError as error:
            raise UnclearTableError(f"The column {self} {error}") from None
        if times is None:
            numbers, is_bad = read_words(words)
            times = read_counts(words) if is_bad.any() else Label(self.name, numbers).clock
        # A row with no label borrows another's. It is refused if this label comes to be used.
        return None if times is None else times[np.cumsum(is_filled) - 1][codes]

    @property
    def has_zone(self) -> bool:
        return getattr(self._given, "tz", None) is not None

    @property
    def is_dated(self) -> bool:
        """Whether the labels are dates, or times of day."""
        return self.clock is not None and self.clock.dtype.kind in "mM"


def joint_codes(labels: Sequence[Label], n_rows: int) -> Array:
    """Return a number from 0 for each combination of some labels, in their sorted order."""
    return _joined(tuple(labels)).codes if labels else np.zeros(n_rows, int)


def joined_values(labels: Sequence[Label]) -> Array | None:
    """Return the values of one label, or those of several as one text for each row."""
    if len(labels) < 2:
        return labels[0].values if labels else None
    codes = joint_codes(labels, labels[0].n_rows)
    firsts = np.unique(codes, return_index=True)[1]
    texts = map(as_text, zip(*(label.values[firsts] for label in labels), strict=True))
    return np.array(list(texts), object)[codes]


def n_distinct(labels: Sequence[Label]) -> int:
    """Return the number of combinations of some labels."""
    return _joined(tuple(labels)).n_codes if labels else 1


def _joined(labels: tuple[Label, ...]) -> Label:
    """Return one label for several. Each is made once, since the same are asked for often."""
    *others, last = labels
    if others and labels not in last.joined:
        last.joined[labels] = Label(None, _joined(labels[:-1]).codes * last.n_codes + last.codes)
    return last.joined[labels] if others else last

"""Deciding which entries are active, whatever their coding."""

import math
from collections.abc import Callable

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array

_CODINGS = (
    "Spins must be coded as -1/1, 0/1, booleans or spike counts; for anything else pass "
    "binarize=threshold, and entries above the threshold count as active. Name the columns that "
    "are inputs, and not units, in covariates=."
)

Levels = tuple[float, float]


def levels_around(threshold: float | None) -> Levels:
    """Return ±1 if they lie on either side of ``threshold``, or else whole numbers that do."""
    if threshold is None or -1 <= threshold < 1:
        return -1, 1
    return math.floor(threshold), math.floor(threshold) + 1


def coded(active: Array, levels: Levels) -> Array:
    """Write flags as two levels, in one byte each if they fit."""
    small = all(isinstance(level, int) and abs(level) < 128 for level in levels)
    pair = np.array(levels, np.int8 if small else None)
    return np.where(active, pair[1], pair[0])


class Decoder:
    """Reads chunks of rows in order, and holds them all to one coding."""

    def __init__(self, binarize: float | None, place: Callable[[int, int], str]) -> None:
        self._binarize = binarize
        self._place = place
        self._first_negative: tuple[int, int, float] | None = None
        self._first_count: tuple[int, int, float] | None = None
        # With a threshold: the least and greatest silent value, then the same of the active ones.
        self._ranges = np.array([np.inf, -np.inf, np.inf, -np.inf])
        self._whole = True

    @property
    def levels(self) -> Levels | None:
        """The values that stand for a silent and an active entry, if the data have shown them."""
        if self._binarize is None:
            return (0, 1) if self._first_count else (-1, 1) if self._first_negative else None
        least, low, high, most = self._ranges.tolist()
        if not np.isfinite([low, high]).all():
            return None
        if self._whole:
            return int(low), int(high)
        return (low, high) if (least, most) == (low, high) else levels_around(self._binarize)

    def read(self, values: Array, first_row: int) -> tuple[Array, Array | None]:
        """Return which entries are active, and which are missing if any are."""
        values = self._as_numbers(values, first_row)
        missing = None
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            self._refuse(np.isinf(values), values, first_row, "Replace infinite values.")
            missing = np.isnan(values)
        if self._binarize is not None:
            as_they_are = values.dtype == bool and 0 <= self._binarize < 1
            if as_they_are:
                self._ranges[:] = 0, 0, 1, 1
                return values, missing
            active = values > self._binarize
            self._note_ranges(values, active)
            return active, missing
        self._check_coding(values if missing is None else np.where(missing, 1, values), first_row)
        return values if values.dtype == bool else values > 0, missing

    def _note_ranges(self, values: Array, active: Array) -> None:
        least, most = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        if values.dtype.kind == "f" and self._whole:
            self._whole = not (values > np.floor(values)).any()
        low = np.fmax.reduce(np.where(active, least, values), axis=None)
        high = np.where(active, values, most).min()
        if least <= self._binarize:
            self._ranges[:2] = min(self._ranges[0], least), max(self._ranges[1], low)
        if most > self._binarize:
            self._ranges[2:] = min(self._ranges[2], high), max(self._ranges[3], most)

    def _as_numbers(self, values: Array, first_row: int) -> Array:
        if values.dtype.kind in "biuf":
            return values
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported. {_CODINGS}")
        if values.dtype.kind in "mM":
            raise ValueError("Found dates or durations. Move the time column into the index.")
        entries = gaps_as_nan(values.astype(object))
        text = np.frompyfunc(lambda entry: isinstance(entry, str | bytes), 1, 1)(entries).astype(
            bool
        )
        self._refuse(text, entries, first_row, "Spins must be numbers or booleans.")
        try:
            return entries.astype(float)
        except TypeError as error:
            raise TypeError(f"Spins must be numbers or booleans: {error}.") from None

    def _check_coding(self, values: Array, first_row: int) -> None:
        if values.dtype == bool:
            self._first_count = self._first_count or (first_row, 0, 0.0)
            return
        lowest = values.min()
        if self._first_count and lowest >= 0 and values.dtype.kind != "f":
            return
        if lowest < -1 or (values.dtype.kind == "f" and (values != np.rint(values)).any()):
            self._refuse((values < -1) | (values != np.rint(values)), values, first_row, _CODINGS)
        if self._first_negative is None and lowest < 0:
            self._first_negative = _first(values < 0, values, first_row)
        if self._first_count is None and (
            values.max() > 1 or np.count_nonzero(values) < values.size
        ):
            self._first_count = _first((values == 0) | (values > 1), values, first_row)
        if self._first_negative and self._first_count:
            both = sorted([self._first_negative, self._first_count])
            found = " and ".join(f"{value:g} at {self._place(*at)}" for *at, value in both)
            raise ValueError(f"The data mix two codings: found {found}. {_CODINGS}")

    def _refuse(self, wrong: Array, values: Array, first_row: int, hint: str) -> None:
        if wrong.any():
            row, column, value = _first(wrong, values, first_row)
            shown = repr(value) if isinstance(value, str) else str(value)
            raise ValueError(f"Found {shown} at {self._place(row, column)}. {hint}")


def _first(flags: Array, values: Array, first_row: int) -> tuple[int, int, float]:
    row, column = divmod(int(flags.argmax()), flags.shape[1])
    return first_row + row, column, values[row, column]


def gaps_as_nan(values: Array) -> Array:
    """Put NaN for None and for pandas' NA, among objects."""
    if values.dtype != object:
        return values
    return np.where(np.vectorize(_is_gap, [bool])(values), np.nan, values)


def _is_gap(entry: object) -> bool:
    return entry is None or is_instance(entry, "pandas.api.typing", "NAType")

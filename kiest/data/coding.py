"""Deciding which entries are active, whatever their coding."""

from collections.abc import Callable

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array

_CODINGS = (
    "Spins must be coded as -1/1, 0/1, booleans or spike counts; for anything else pass "
    "binarize=threshold, and entries above the threshold count as active."
)


class Decoder:
    """Reads chunks of rows in order, and holds them all to one coding."""

    def __init__(self, binarize: float | None, place: Callable[[int, int], str]) -> None:
        self._binarize = binarize
        self._place = place
        self._first_negative: tuple[int, int, float] | None = None
        self._first_count: tuple[int, int, float] | None = None

    @property
    def signed(self) -> bool:
        """Whether nothing so far has shown the coding to be 0/1 or counts."""
        return self._first_count is None

    def read(self, values: Array, first_row: int) -> tuple[Array, Array | None]:
        """Return which entries are active, and which are missing if any are."""
        values = self._as_numbers(values, first_row)
        missing = None
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            self._refuse(np.isinf(values), values, first_row, "Replace infinite values.")
            missing = np.isnan(values)
        if self._binarize is not None:
            as_they_are = values.dtype == bool and 0 <= self._binarize < 1
            return values if as_they_are else values > self._binarize, missing
        self._check_coding(values if missing is None else np.where(missing, 1, values), first_row)
        return values if values.dtype == bool else values > 0, missing

    def _as_numbers(self, values: Array, first_row: int) -> Array:
        if values.dtype.kind in "biuf":
            return values
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported. {_CODINGS}")
        if values.dtype.kind in "mM":
            raise ValueError("Found dates or durations. Move the time column into the index.")
        entries = values.astype(object)
        gaps = np.frompyfunc(_is_gap, 1, 1)(entries).astype(bool)
        text = np.frompyfunc(lambda entry: isinstance(entry, str | bytes), 1, 1)(entries).astype(
            bool
        )
        self._refuse(text, entries, first_row, "Spins must be numbers or booleans.")
        entries[gaps] = np.nan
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

    def _refuse(self, wrong: Array, values: Array, first_row: int, cure: str) -> None:
        if wrong.any():
            row, column, value = _first(wrong, values, first_row)
            shown = repr(value) if isinstance(value, str) else str(value)
            raise ValueError(f"Found {shown} at {self._place(row, column)}. {cure}")


def _first(flags: Array, values: Array, first_row: int) -> tuple[int, int, float]:
    row, column = divmod(int(flags.argmax()), flags.shape[1])
    return first_row + row, column, values[row, column]


def _is_gap(entry: object) -> bool:
    return entry is None or is_instance(entry, "pandas.api.typing", "NAType")

"""Deciding which entries are active, whether they are ±1, 0/1, counts or values to threshold."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kiest.data.trials import Levels
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array

_CODING_HINT = (
    "Spins must be coded as -1/1, 0/1, booleans or spike counts; for anything else pass "
    "binarize=threshold, and entries above the threshold count as active. For calcium traces, the "
    "option --binarize-sd 3 gives each unit a threshold of its own. Name the columns that "
    "are inputs, and not units, in covariates=. For levels such as prices, read_spins takes their "
    "changes from step to step with changes=True. A code for a gap, such as -99, must be made "
    "NaN, as na_values= does. For units with more than two states, fit KineticPotts "
    "(--method potts)."
)


def levels_around(threshold: float | None) -> Levels:
    """Return ±1 if they lie on either side of ``threshold``, or else whole numbers that do."""
    if threshold is None or -1 <= threshold < 1:
        return -1, 1
    return math.floor(threshold), math.floor(threshold) + 1


def coded(active: Array, levels: Levels) -> Array:
    """Write booleans as the two ``levels``, as int8 if they fit."""
    fits_int8 = all(isinstance(level, int) and abs(level) < 128 for level in levels)
    typed_levels: Array = np.array(levels, np.int8 if fits_int8 else None)
    values: Array = np.where(active, typed_levels[1], typed_levels[0])
    return values


class _Entry(NamedTuple):
    """An entry of the data, to be quoted in an error message."""

    row: int
    column: int
    value: float


class Decoder:
    """Reads the chunks of a raster in order, and checks that they all use one coding.

    Parameters
    ----------
    binarize
        The threshold above which an entry is active, or None to infer the coding.
    locate
        Describes the entry at a row and a column, for error messages.
    """

    def __init__(self, binarize: float | None, locate: Callable[[int, int], str]) -> None:
        self._threshold = binarize
        self._locate = locate

        # Without a threshold, a 1 suits every coding. These are the first entries that show the
        # data to be ±1, and to be counts (which include 0/1 and booleans).
        self._first_negative: _Entry | None = None
        self._first_count: _Entry | None = None

        # With a threshold, these describe the values that have been seen on each side of it.
        self._min_silent = math.inf
        self._max_silent = -math.inf
        self._min_active = math.inf
        self._max_active = -math.inf
        self._all_whole_numbers = True
        self.extremes = 0.0, 0.0  # The least and the greatest value, or 0.

    @property
    def levels(self) -> Levels | None:
        """The values that stand for a silent and an active entry, if the data have shown them."""
        if self._threshold is None:
            if self._first_count is not None:
                return 0, 1
            if self._first_negative is not None:
                return -1, 1
            return None
        if not (math.isfinite(self._max_silent) and math.isfinite(self._min_active)):
            return None
        if self._all_whole_numbers:
            return int(self._max_silent), int(self._min_active)
        if self._min_silent == self._max_silent and self._min_active == self._max_active:
            return self._max_silent, self._min_active
        return levels_around(self._threshold)

    def read(self, values: Array, first_row: int) -> tuple[Array, Array | None]:
        """Return which entries of a chunk are active, and which are missing if any are.

        ``values`` has shape ``(n_rows, n_spins)``, and starts at ``first_row`` of the data.
        """
        values = self._as_numbers(values, first_row)
        missing = None
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            self._raise_if_any(np.isinf(values), values, first_row, "Replace infinite values.")
            missing = np.isnan(values)
        if values.dtype != bool:
            least, greatest = self.extremes
            self.extremes = (
                float(np.fmin(least, np.fmin.reduce(values, axis=None))),
                float(np.fmax(greatest, np.fmax.reduce(values, axis=None))),
            )
        if self._threshold is not None:
            return self._binarize(values, self._threshold), missing

        # A 1 stands in for each missing entry, because it suits every coding.
        self._check_coding(values if missing is None else np.where(missing, 1, values), first_row)
        active = values if values.dtype == bool else values > 0
        return active, missing

    def _binarize(self, values: Array, threshold: float) -> Array:
        """Return which entries lie above the threshold, and record the range on each side of it."""
        if values.dtype == bool and 0 <= threshold < 1:
            self._min_silent = self._max_silent = 0.0
            self._min_active = self._max_active = 1.0
            return values

        active = values > threshold
        if values.dtype.kind == "f" and self._all_whole_numbers:
            self._all_whole_numbers = not (values > np.floor(values)).any()
        # fmin and fmax ignore the NaN of missing entries.
        minimum = np.fmin.reduce(values, axis=None)
        maximum = np.fmax.reduce(values, axis=None)
        if minimum <= threshold:
            max_silent = np.fmax.reduce(np.where(active, minimum, values), axis=None)
            self._min_silent = min(self._min_silent, float(minimum))
            self._max_silent = max(self._max_silent, float(max_silent))
        if maximum > threshold:
            min_active = np.where(active, values, maximum).min()
            self._min_active = min(self._min_active, float(min_active))
            self._max_active = max(self._max_active, float(maximum))
        return active

    def _as_numbers(self, values: Array, first_row: int) -> Array:
        """Return the chunk with a real or boolean dtype, or raise an error that says why not."""
        if values.dtype.kind in "biuf":
            return values
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported. {_CODING_HINT}")
        if values.dtype.kind in "mM":
            raise ValueError("Found dates or durations. Move the time column into the index.")
        entries = gaps_as_nan(values.astype(object))
        is_text = np.asarray(np.frompyfunc(_is_text, 1, 1)(entries), bool)
        hint = (
            "Spins must be numbers or booleans. If this column labels the rows, as with subjects, "
            "move it into the index with set_index. For states that are words, fit KineticPotts."
        )
        self._raise_if_any(is_text, entries, first_row, hint)
        try:
            return entries.astype(float)
        except TypeError as error:
            raise TypeError(f"Spins must be numbers or booleans: {error}.") from None

    def _check_coding(self, values: Array, first_row: int) -> None:
        """Require whole numbers that are, with those of earlier chunks, all ±1 or all counts."""
        if values.dtype == bool:
            if self._first_count is None:
                self._first_count = _Entry(first_row, 0, 0.0)
            return

        is_float = values.dtype.kind == "f"
        if self._first_count is not None and self.extremes[0] >= 0 and not is_float:
            return  # The data are known to be counts, and so is this chunk.
        minimum = values.min()
        if minimum < -1 or (is_float and (values != np.rint(values)).any()):
            invalid = (values < -1) | (values != np.rint(values))
            self._raise_if_any(invalid, values, first_row, _CODING_HINT)

        if self._first_negative is None and minimum < 0:
            self._first_negative = _first_entry(values < 0, values, first_row)
        if self._first_count is None and _holds_count(values):
            self._first_count = _first_entry((values == 0) | (values > 1), values, first_row)
        if self._first_negative is not None and self._first_count is not None:
            conflict = " and ".join(
                f"{entry.value:g} at {self._locate(entry.row, entry.column)}"
                for entry in sorted([self._first_negative, self._first_count])
            )
            raise ValueError(f"The data mix two codings: found {conflict}. {_CODING_HINT}")

    def _raise_if_any(self, invalid: Array, values: Array, first_row: int, hint: str) -> None:
        """Raise a ``ValueError`` that quotes the first ``invalid`` entry, if there is one."""
        if invalid.any():
            row, column, value = _first_entry(invalid, values, first_row)
            shown = repr(value) if isinstance(value, str) else str(value)
            raise ValueError(f"Found {shown} at {self._locate(row, column)}. {hint}")


def _holds_count(values: Array) -> bool:
    """Test for a 0 or a value above 1, neither of which occurs in ±1 data."""
    return bool(values.max() > 1 or np.count_nonzero(values) < values.size)


def _first_entry(flags: Array, values: Array, first_row: int) -> _Entry:
    """Return the first flagged entry of a chunk that starts at ``first_row`` of the data."""
    row, column = divmod(int(flags.argmax()), flags.shape[1])
    return _Entry(first_row + row, column, values[row, column])


def gaps_as_nan(values: Array) -> Array:
    """Replace None and pandas' NA by NaN. Only an array of objects can hold those."""
    if values.dtype != object:
        return values
    is_missing = np.vectorize(_is_missing, otypes=[bool])(values)
    return np.where(is_missing, np.nan, values)


def _is_missing(entry: object) -> bool:
    return entry is None or is_instance(entry, "pandas.api.typing", "NAType")


def _is_text(entry: object) -> bool:
    return isinstance(entry, str | bytes)

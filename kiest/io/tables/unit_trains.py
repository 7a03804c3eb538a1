"""A table in which each line, or each column, holds the spike times of one unit."""

from __future__ import annotations

import re
from collections.abc import Hashable
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from kiest.io.file_names import file_stem
from kiest.io.options import as_list, rate_in_name
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.tables.text import Text, middle_lines
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.names import SPIKE_TIMES, SPIKE_UNITS, Kind, kind_of, named_as, plain
from kiest.validation.roles import Role
from kiest.validation.spikes.heuristics import as_train, as_trains
from kiest.validation.words import is_value, read_words, with_numbers

if TYPE_CHECKING:
    from pandas import DataFrame

_N_ROWS_TRIED_FIRST = 300  # Trying these first saves a pass over a long table of another layout.

# Lines are taken for units only if they do not look like the rows of an ordinary table: one must
# have more cells than a list of spikes usually has, and they must be of several lengths, or else
# be at least as long as they are many.
_MIN_LONGEST_LINE = 5
_MIN_DISTINCT_LENGTHS = 3
_MAX_LINES = 20_000  # More lines are taken for steps or spikes.
_N_LABELS_SHOWN = 5
_END_OF_AN_INTERVAL = re.compile(r"(?P<interval>.+) (start|stop|end)")


def trains_in_columns(source: Source, frame: DataFrame) -> Record | None:
    """Return the spikes if each column holds the rising times of one unit."""
    intervals = _interval_columns(source, frame)
    names = [x for x in frame if x not in intervals and kind_of(x) is not Kind.NAMELESS]
    n_time_names = len(named_as(names, *SPIKE_TIMES))
    # One column of times among others, or one of ids beside another, belongs to another layout.
    is_list = len(names) == 2 and len(named_as(names, *SPIKE_UNITS)) == 1
    if not names or is_list or (len(names) > 1 and n_time_names == 1):
        return None
    for rows in (slice(_N_ROWS_TRIED_FIRST), slice(None)):
        try:
            numbers = with_numbers(frame.iloc[rows][names], source.locate, source.option("decimal"))
        except ValueError as error:
            if "decimal=" in str(error):
                raise
            return None
        if any(dtype.kind not in "iuf" for dtype in numbers.dtypes):
            return None
        trains = as_trains(numbers.to_numpy(float, na_value=np.nan).T)
        if trains is None:
            return None

    source.assign(map(str, names), Role.UNITS)
    source.leave_out(intervals, "it holds the ends of intervals", is_guess=True)
    source.facts.append("Each column holds the spike times of one unit.")
    # A unit may be called "s" or "ms", so a name gives a rate only with brackets or beside times.
    rates = {rate_in_name(name) if n_time_names or "(" in str(name) else None for name in names}
    if len(names) == 1 and (n_time_names or names == [0]):
        names = [file_stem(source.path)]
    rate = rates.pop() if len(rates) == 1 else None
    return Record(dict(zip(names, trains or [], strict=True)), rate, "the header")


def _interval_columns(source: Source, frame: DataFrame) -> list[str]:
    """Return pairs of columns like Sweep_Start and Sweep_Stop, which NeuroExplorer exports too."""
    ends: dict[str, list[str]] = {}
    for name in frame:
        if match := _END_OF_AN_INTERVAL.fullmatch(plain(name)):
            ends.setdefault(match["interval"], []).append(name)
    names = [x for stem, pair in ends.items() if len(pair) == 2 or stem == "start" for x in pair]
    return [name for name in names if name not in as_list(source.options.get("units"))]


def trains_in_lines(source: Source, text: Text) -> Record | None:
    """Return the spikes if each line holds one unit's rising times, perhaps after its label."""
    if next(islice(text.lines(), _MAX_LINES, None), None):
        return None
    for cells in map(text.cells, middle_lines(text.content, 2, 0)):
        if any(cells) and _times(source, cells[1:]) is None:
            return None
    rows = [cells for cells in text.rows() if not (cells and cells[0].startswith("# "))]
    lengths = {sum(map(bool, cells)) for cells in rows} - {0}
    filled = [k for k, cells in enumerate(rows) if any(map(is_value, filter(None, cells[:2])))]
    is_ragged = len(lengths) >= _MIN_DISTINCT_LENGTHS
    if not filled or max(lengths) < (_MIN_LONGEST_LINE if is_ragged else max(len(filled), 5)):
        return None

    rows = rows[filled[0] :]
    while not any(rows[-1]):
        rows.pop()
    has_labels = _start_with_labels([[*cells, ""] for cells in rows if any(cells)])
    # Without labels, an empty line is a silent unit, so that the others keep their numbers.
    if has_labels or not any(map(any, rows[1::2])):
        rows = [cells for cells in rows if any(cells)]
    trains = [_times(source, cells[has_labels:]) for cells in rows]
    labels: list[Hashable] = [cells[0] if has_labels else k for k, cells in enumerate(rows)]
    found = {unit: train for unit, train in zip(labels, trains, strict=True) if train is not None}
    if len(found) < len(rows) or as_trains(list(found.values())) is None:
        return None
    if silent := [unit for unit, train in found.items() if not len(train)]:
        source.guesses.append(
            f"The lines {silent[:_N_LABELS_SHOWN]} have no times, and were taken for silent units."
        )
    source.assign("each line", Role.UNITS)
    source.facts.append("Each line holds the spike times of one unit.")
    return Record({file_stem(source.path): found[0]} if labels == [0] else found)


def _times(source: Source, cells: list[str]) -> Array | None:
    words = require("pandas", "io").Series(cells, dtype=object)
    values, is_bad = read_words(words, source.option("decimal"))
    return None if is_bad.any() else as_train(values)


def _start_with_labels(rows: list[list[str]]) -> bool:
    """Test whether the lines start with text, or with whole numbers before fractional times."""
    if not all(is_value(cells[0]) for cells in rows):
        return True
    has_fractions = any(cells[1] and not cells[1].isdecimal() for cells in rows)
    return has_fractions and all(cells[0].isdecimal() for cells in rows)

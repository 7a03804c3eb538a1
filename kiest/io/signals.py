"""A table of signals or events that go with a recording."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.row_labels import STEP, TRIAL
from kiest.io.formats.detection import recognise
from kiest.io.name_patterns import TIME, matching_indices, rate_in_name
from kiest.io.source import Source
from kiest.io.tables.dataframes import frame_table, read_parquet
from kiest.io.tables.layouts import read_text_or_excel
from kiest.io.tables.parsing import parse_table
from kiest.io.tables.table import Table, most_repeated
from kiest.runtime.types import Array


class Signals(NamedTuple):
    """The contents of a table of covariates. It has either ``columns`` or ``events``.

    Attributes
    ----------
    times
        The time of each row in seconds, or None if the table has no times.
    columns
        The values of each signal, by name.
    events
        The times of each kind of event in seconds, by name.
    """

    times: Array | None
    columns: dict[str, Array]
    events: dict[str, Array]


def read_signals(path: Path, in_seconds: bool) -> Signals:
    """Read numbers beside times, times alone, or times beside the name of each event.

    ``in_seconds`` says whether times whose header gives no unit may be taken for seconds.
    """
    source = Source(path)
    table = _read_table(source)
    names = [table.name(column) or f"{path.stem}_{column}" for column in range(table.n_columns)]
    if len(set(names)) < len(names):
        raise source.error(f"two columns are named {most_repeated(names)!r}.")
    time_columns = matching_indices(table.names or [], TIME)[:1]
    row_labels = {*time_columns, *matching_indices(names, STEP), *matching_indices(names, TRIAL)}
    value_columns = [column for column in table.filled_columns() if column not in row_labels]
    if table.names:
        value_columns = [column for column in value_columns if table.names[column]]

    times = None
    events = {}
    if time_columns:
        times = _seconds(table, time_columns[0], in_seconds)
        if not value_columns:
            events = {path.stem: times}
        elif len(value_columns) == 1 and table.is_text(value_columns[0]):
            codes, words = table.factorize(value_columns.pop())
            event_of_row = np.array(words)[codes]
            events = {word: times[event_of_row == word] for word in sorted(set(words))}
    source.warn_of_guesses()
    columns = {names[column]: table.numbers(column) for column in value_columns}
    return Signals(times, columns, events)


def _read_table(source: Source) -> Table:
    if recognise(source) == "Parquet":
        return frame_table(source, read_parquet(source))
    if source.format not in ("text", "Excel"):
        raise source.error(f"covariates must be in text, XLSX or Parquet, and not {source.format}.")
    return parse_table(source, read_text_or_excel(source))


def _seconds(table: Table, column: int, in_seconds: bool) -> Array:
    name = table.name(column)
    rate = rate_in_name(name)
    if rate is None and in_seconds:
        rate = 1.0
    if rate is None or math.isnan(rate):
        raise table.source.error(
            f"the unit of {name!r} is in doubt. Call it 'time (s)' or 'time (ms)'."
        )
    return table.numbers(column) / rate

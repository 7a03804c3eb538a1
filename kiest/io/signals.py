"""A table of signals or events that go with a recording."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.row_labels import STEP, TRIAL
from kiest.io.formats.detection import recognise
from kiest.io.name_patterns import TIME, matching, stated_rate
from kiest.io.source import Source
from kiest.io.tables.dataframes import frame_table, read_parquet
from kiest.io.tables.layouts import rows_of
from kiest.io.tables.table import Table, read_table
from kiest.runtime.types import Array


class Signals(NamedTuple):
    """The seconds of the rows, if any are given; and columns of numbers, or else events by name."""

    times: Array | None
    columns: dict[str, Array]
    events: dict[str, Array]


def read_signals(path: Path, in_seconds: bool) -> Signals:
    """Read numbers beside times, times alone, or times beside the name of each event.

    ``in_seconds`` says whether times whose header gives no unit may be taken for seconds.
    """
    table = _table(source := Source(path))
    used = [k for k in range(table.n_columns) if not table.is_blank(k)]
    names = [(table.names and table.names[k]) or f"{path.stem}_{k}" for k in range(table.n_columns)]
    if len(set(names)) < len(names):
        raise source.error(f"two columns are named {max(names, key=names.count)!r}.")
    clocks = matching(table.names or [], [TIME])[:1]
    labels = {*clocks, *matching(names, [STEP]), *matching(names, [TRIAL])}
    rest = [k for k in used if k not in labels and (not table.names or table.names[k])]
    times = None
    for k in clocks:
        if not (rate := stated_rate(names[k]) or float(in_seconds)) > 0:
            raise source.error(
                f"the unit of {names[k]!r} is in doubt. Call it 'time (s)' or 'time (ms)'."
            )
        times = table.numbers(k) / rate
    events = {} if times is None or rest else {path.stem: times}
    if times is not None and len(rest) == 1 and table.is_text(rest[0]):
        codes, words = table.words(rest.pop())
        events = {word: times[np.array(words)[codes] == word] for word in sorted(set(words))}
    source.warn_of_guesses()
    return Signals(times, {names[k]: table.numbers(k) for k in rest}, events)


def _table(source: Source) -> Table:
    if recognise(source) == "Parquet":
        return frame_table(source, read_parquet(source))
    if source.format not in ("text", "Excel"):
        raise source.error(f"covariates must be in text, XLSX or Parquet, and not {source.format}.")
    return read_table(source, rows_of(source))

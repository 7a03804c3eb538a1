"""A table of signals or events that go with a recording."""

import math
import re
from typing import NamedTuple

import numpy as np

from kiest.io.formats.detection import recognise
from kiest.io.name_patterns import file_stem, rate_in_name
from kiest.io.roles import Role
from kiest.io.source import Source
from kiest.io.tables.column_roles import (
    ColumnRoles,
    RowLabels,
    dates_in,
    guess_label,
    holds_data,
    is_counter,
    labels_in,
    plain_name,
    row_labels,
)
from kiest.io.tables.dataframes import frame_table, read_parquet
from kiest.io.tables.layouts import read_text_or_excel
from kiest.io.tables.parsing import parse_table
from kiest.io.tables.table import Table, most_repeated
from kiest.runtime.extras import require
from kiest.runtime.types import Array

# A covariate may be called "steps" or "time outdoors", so only these names are taken for the time.
_IN_A_UNIT = r"( (in )?(s|secs?|seconds|ms|msec|milliseconds|us|µs|min|minutes|samples))?"
_TIME = re.compile(
    rf"(t|ts|(event )?time(stamp)?s?|seconds|sec|ms|onsets?|start( time)?){_IN_A_UNIT}"
)
_STOP = re.compile(rf"(offsets?|(stop|end)( time)?){_IN_A_UNIT}")
_STEP = re.compile(r"(unnamed( \d+)?|index|idx|row|bin|step|frame|sample)?")


class Signals(NamedTuple):
    """The contents of a table of covariates.

    Attributes
    ----------
    table, roles
        The table, and its columns of labels and of numbers.
    time, stop, kind
        The columns that have each row's time, the end of its interval, and the name of its event.
    """

    table: Table
    roles: ColumnRoles
    time: int | None
    stop: int | None
    kind: int | None

    @property
    def columns(self) -> dict[str, Array]:
        """The values of each signal, by name."""
        stem = file_stem(self.table.source.path)
        return {
            self.table.name(column) or f"{stem}_{column}": self.table.numbers(column)
            for column in self.roles.data
        }

    @property
    def labels(self) -> list[RowLabels]:
        return row_labels(self.table, self.roles)

    def in_seconds(self, assume_seconds: bool) -> dict[str, object]:
        """Return the signals, events or intervals by name, as ``bin_covariates`` takes them."""
        table = self.table
        if self.time is None:
            raise ValueError(
                "Beside spike times, the file of covariates needs a column named time."
            )
        columns = {"time": _seconds(table, self.time, assume_seconds)}
        if self.stop is not None:
            stops = _seconds(table, self.stop, assume_seconds)
            columns = {"start": columns["time"], "stop": stops}
        for column in self.roles.with_role(Role.TRIAL)[:1]:
            columns["trial"] = labels_in(table, column).values
        rows = require("pandas", "io").DataFrame(columns)
        if self.kind is not None:
            codes, words = table.factorize(self.kind)
            return {word: rows[codes == words.index(word)] for word in sorted(set(words))}
        if self.roles.data:
            return {name: rows.assign(value=values) for name, values in self.columns.items()}
        return {file_stem(table.source.path): rows}


def read_signals(source: Source) -> Signals:
    """Read numbers beside labels, times alone, or times beside the name of each event."""
    table = _read_table(source)
    names = [name for name in table.names or [] if name]
    if len(set(names)) < len(names):
        raise source.error(f"two columns are named {most_repeated(names)!r}.")
    roles = ColumnRoles()
    time = stop = kind = None
    others = []
    for column in table.kept_columns():
        name = plain_name(table, column)
        if time is None and _TIME.fullmatch(name) and not table.holds_only_text(column):
            time = column
            roles.labels[column] = Role.TIME
        elif time is not None and _STOP.fullmatch(name):
            stop = column
            source.assign(table.label(column), Role.TIME)
        elif role := _label_role(table, column):
            roles.labels[column] = role
        else:
            others.append(column)
    if time is not None and len(others) == 1 and table.holds_only_text(others[0]):
        kind = others.pop()
        source.assign(table.label(kind), Role.COVARIATE)
    roles.data = [column for column in others if holds_data(table, column)]
    for column, role in (roles.labels | dict.fromkeys(roles.data, Role.COVARIATE)).items():
        source.assign(table.label(column), role)
    return Signals(table, roles, time, stop, kind)


def _label_role(table: Table, column: int) -> Role | None:
    """Return a label's role. Rising numbers are a covariate, unless they have a label's name."""
    if table.names is None and not table.is_text(column):
        return None
    role = guess_label(table, column, is_leftmost=not table.name(column))
    if role != Role.TIME or _STEP.fullmatch(plain_name(table, column)):
        return role
    return role if dates_in(table, column) is not None or is_counter(table, column) else None


def _read_table(source: Source) -> Table:
    if recognise(source) == "Parquet":
        return frame_table(source, read_parquet(source))
    if source.format not in ("text", "Excel"):
        raise source.error(f"covariates must be in text, XLSX or Parquet, and not {source.format}.")
    return parse_table(source, read_text_or_excel(source))


def _seconds(table: Table, column: int, assume_seconds: bool) -> Array:
    name = table.name(column)
    rate = rate_in_name(name)
    if rate is None and assume_seconds:
        rate = 1.0
    if rate is None or math.isnan(rate):
        raise table.source.error(
            f"the unit of {name!r} is in doubt. Call it 'time (s)' or 'time (ms)'."
        )
    return np.asarray(table.numbers(column) / rate)

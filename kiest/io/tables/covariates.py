"""A table of signals or events that go with a recording."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from kiest.io.file_names import file_stem
from kiest.io.options import rate_in_name
from kiest.io.source import Source
from kiest.io.tables.raster import column_roles
from kiest.validation.names import Kind, kind_of, named_as
from kiest.validation.roles import Role
from kiest.validation.words import is_text, with_numbers

if TYPE_CHECKING:
    from pandas import DataFrame


def covariates_of_rows(source: Source, frame: DataFrame) -> DataFrame:
    """Return the columns of numbers, with the labels of the rows as they are named in the index."""
    # A covariate may well rise throughout, so in a table with no labels every column is one.
    if all(kind_of(x) is Kind.UNKNOWN and frame[x].dtype.kind in "biuf" for x in frame):
        source.options["index_column"] = "none"
    roles = column_roles(source, frame)
    if not roles.data:
        raise source.error("beside a raster, it needs a column of numbers.")
    values = _numbers(source, frame.iloc[:, roles.data])
    source.assign([str(label.name) for label in roles.labels.values()], Role.TIME)
    return values.set_index([frame.iloc[:, k] for k in roles.labels]) if roles.labels else values


def covariates_in_time(source: Source, frame: DataFrame, in_seconds: bool) -> dict[str, DataFrame]:
    """Return the signals, events or intervals by name, as ``bin_covariates`` takes them."""
    times = named_as(frame, Kind.TIME, Kind.TIMELIKE)[:1]
    if not times:
        raise source.error("beside spike times, it needs a column named time.")
    stops = named_as(frame, Kind.STOP)[:1]
    ends = dict(zip(["start", "stop"] if stops else ["time"], times + stops, strict=True))
    trials = named_as(frame, Kind.TRIAL)[:1]
    rows = frame.iloc[:, trials].set_axis(["trial"] * len(trials), axis=1)
    for end, k in ends.items():
        rate = rate_in_name(frame.columns[k]) or (1.0 if in_seconds else math.nan)
        if math.isnan(rate):
            raise source.error(
                f"the unit of {frame.columns[k]!r} is in doubt. Call it 'time (s)' or 'time (ms)'."
            )
        rows[end] = _numbers(source, frame.iloc[:, [k]]).iloc[:, 0] / rate
    used = frame.columns[times + stops + trials]
    rest = [x for x in frame if x not in used and kind_of(x) not in (Kind.NAMELESS, Kind.ROW)]
    words = [name for name in rest if is_text(frame[name])]
    if len(rest) == 1 and words:
        source.assign(words, Role.COVARIATE)
        kinds = rows.groupby(frame[words[0]].astype(str).str.strip())
        return {str(kind): own for kind, own in kinds}
    source.leave_out(words, "it holds only text", is_guess=True)
    signals = _numbers(source, frame[[name for name in rest if name not in words]])
    source.assign(map(str, used), Role.TIME)
    by_name = {name: rows.assign(value=values) for name, values in signals.items()}
    return by_name or {file_stem(source.path): rows}


def _numbers(source: Source, frame: DataFrame) -> DataFrame:
    source.assign(map(str, frame), Role.COVARIATE)
    numbers = with_numbers(frame, source.locate)
    stem = file_stem(source.path)
    return numbers.rename(columns=lambda x: x if isinstance(x, str) else f"{stem}_{x}")

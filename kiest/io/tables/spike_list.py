"""A table with one row for each spike or event."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from kiest.io.file_names import file_stem
from kiest.io.options import rate_in_name
from kiest.io.record import STOP_MARGIN, Record
from kiest.io.source import Source
from kiest.io.tables.raster import find_columns
from kiest.runtime.types import Array
from kiest.validation.labels import Label, joint_codes, n_distinct
from kiest.validation.names import SPIKE_TIMES, SPIKE_UNITS, Kind, named_as, plain
from kiest.validation.roles import Role, column_as_label, give_roles
from kiest.validation.spikes.grouping import by_unit, unit_codes
from kiest.validation.spikes.heuristics import is_clock
from kiest.validation.words import as_numbers

if TYPE_CHECKING:
    from pandas import DataFrame

# A column with one of these words in its name describes a spike, even if it holds whole numbers.
_MEASUREMENTS = {"amplitude", "amp", "depth", "peak", "voltage", "width"}
# One channel separates only a few units, so more ids than this are taken to span all channels.
_MAX_UNITS_PER_CHANNEL = 10
_FEW_ROWS = 20  # So few times say too little about whether their steps are even.
_MOST_FALLS = 0.9  # If a larger share of the times fall, the newest row merely comes first.
_N_COLUMNS_SHOWN = 12
_N_ROWS_SAMPLED = 10_000  # To tell a diary or a long table from a list of spikes.


def spikes_from_table(source: Source, frame: DataFrame) -> Record:
    """Return the spikes as written, with the unit of time that the header or the format gives."""
    _refuse_other_nest_records(source, frame)
    stated = [
        k
        for role in ("time", "unit", "trial")
        for k in find_columns(source, frame, f"{role}_column")
    ]
    columns = [
        Label(name, cells) if k in stated else column_as_label(frame, k, source.locate)
        for k, (name, cells) in enumerate(frame.items())
    ]
    filled = [label for label in columns if not label.is_missing.all()]
    time, date, units = _choose_columns(source, frame, columns, filled)
    others = [label for label in filled if label not in (time, date, *units)]
    if others and not source.is_set("trial_column"):
        _refuse_raster(source, frame, time, units)
    times = _read_times(source, frame, time, date)
    _check_rows_are_complete(source, times, units)
    is_spike = times == times
    if len(units) == 1:
        units = [*_outer_column(source, units[0], others), *units]
    codes, labels = _ids(units, len(times)) if units else (0 * is_spike, [file_stem(source.path)])
    if set(labels) <= {-1, 0, 1} and len(times) > _FEW_ROWS and is_clock(times):
        raise source.raster_error()
    source.assign([str(label.name) for label in (time, date) if label], Role.TIME)
    source.assign([str(label.name) for label in units], Role.UNITS)
    source.facts.append(f"Times are in column {time}, and units in {units or 'no column'}.")

    others = [label for label in others if label not in units]
    trials = [columns[k] for k in find_columns(source, frame, "trial_column")]
    trials = trials or [label for label in others if label.kind is Kind.TRIAL][:1]
    source.assign([str(label.name) for label in trials], Role.TRIAL)
    rows = slice(None) if is_spike.all() else is_spike
    if not is_spike.all():
        used, codes[rows] = np.unique(codes[rows], return_inverse=True)
        labels = [labels[code] for code in used]
    if trials and n_distinct(trials) > 1:
        numbers, trial_labels = _ids(trials, len(times))
        trains, of_spike = by_unit(codes[rows], labels, times[rows], numbers[rows])
        record = Record(trains, trials=of_spike, trial_labels=trial_labels)
    else:
        _refuse_restarts(source, times, codes, others)
        record = Record(by_unit(codes[rows], labels, times[rows])[0])
    for stop in [label for label in others if label.kind is Kind.STOP][:1]:
        ends = _read_times(source, frame, stop, date, first=time)
        _add_bouts(source, record, stop, by_unit(codes[rows], labels, times[rows], ends[rows]))
    _set_time_unit(source, record, frame, time, times)
    return record


def _is_gdf(source: Source) -> bool:
    """Test for NEST's GDF file, which has ids and then milliseconds, and no header."""
    return ".gdf" in map(str.lower, source.path.suffixes)


def _is_time_of_day(label: Label) -> bool:
    return label.is_text and label.clock is not None and label.clock.dtype.kind == "m"


def _choose_columns(
    source: Source, frame: DataFrame, columns: list[Label], filled: list[Label]
) -> tuple[Label, Label | None, list[Label]]:
    """Return the times, the dates if those are times of day, and what identifies the unit."""

    def chosen(option: str, kinds: tuple[Kind, ...]) -> list[Label]:
        found = find_columns(source, frame, option) or named_as(frame.columns, *kinds)
        return [columns[k] for k in found]

    def dates(labels: list[Label]) -> list[Label]:
        with_text = [x for x in labels if x.values.dtype.kind not in "biuf" and x not in units]
        return [x for x in with_text if x.kind is not Kind.STOP and x.is_dated]

    times = chosen("time_column", (*SPIKE_TIMES, Kind.DAY))
    units = chosen("unit_column", SPIKE_UNITS)
    date = None
    if of_day := [label for label in times if _is_time_of_day(label)]:
        days = [x for x in dates(times if len(times) > 1 else filled) if not _is_time_of_day(x)]
        if len(days) > 1:
            raise source.error(
                f"column {of_day[0]} holds times of day, which need one column of dates beside "
                f"them, and there are {len(days)}. Name both in time_column=."
            )
        times, date = of_day, next(iter(days), None)
    rest = [label for label in filled if label not in (*times, *units, date)]
    if len(times) == 1 and not units and [label.kind for label in rest] == [Kind.TRIAL]:
        return times[0], date, []  # These are the trials of one unit.
    if len(filled) == 2 and rest:
        units = units or _likelier_ids(source, [x for x in rest if x not in dates(rest)])
        times = times or [x for x in rest if x not in units and x.kind is not Kind.TRIAL]
        if len(times) == 1 and not units:
            raise source.error(
                f"it has no column of units: {rest[0]} holds no ids. Add one, or if that is wrong "
                "set unit_column=."
            )
    # Only the user can say that an id spans several columns.
    are_units_clear = len(units) == 1 or (source.is_set("unit_column") and len(units) > 1)
    if len(times) == 1 and are_units_clear and times[0] not in units:
        return times[0], date, units
    if not units and any(label.kind is Kind.BEEP for label in filled):
        raise source.raster_error("it holds a diary")
    likely_times = times or dates(filled)
    words = [
        x for x in filled if x.is_text and x not in dates(filled) and n_distinct([x]) < len(frame)
    ]
    raise source.unclear(
        "set time_column= and unit_column= to say which of its columns "
        f"({filled[:_N_COLUMNS_SHOWN]}) hold the spikes, or fit a raster without bin_width= "
        "(read_spins).",
        "read_spikes",
        [
            {"time_column": t.name, "unit_column": u.name}
            for t in likely_times[:1]
            for u in units or words
        ],
    )


def _likelier_ids(source: Source, candidates: list[Label]) -> list[Label]:
    """Of two columns, return that of text, or else of whole numbers, or of far fewer values."""
    if _is_gdf(source) and candidates and candidates[0].name == 0:
        return candidates[:1]
    candidates = [x for x in candidates if _MEASUREMENTS.isdisjoint(plain(x.name).split())]
    words = [label for label in candidates if label.is_text and label.clock is None]
    whole = [x for x in candidates if x.is_text or not (x.values % 1 > 0).any()]
    if words or len(whole) < 2:
        return words or whole
    few, many = sorted(whole, key=lambda label: n_distinct([label]))
    if 2 * n_distinct([few]) >= n_distinct([many]):
        return []
    source.guesses.append(
        "The column with fewer values was taken for the units; unit_column= settles it."
    )
    return [few]


def _refuse_raster(source: Source, frame: DataFrame, time: Label, units: list[Label]) -> None:
    """Refuse a long table or a diary, whose values would be lost if each row were a spike."""
    if time.values.dtype.kind == "f" and not is_clock(np.unique(time.values[:_N_ROWS_SAMPLED])):
        return
    roles = None
    with suppress(ValueError):
        roles = give_roles(frame, {frame.columns.get_loc(time.name): Role.TIME})
    if roles is None or not roles.data:
        return
    if roles.unit_column is not None:
        value = frame.columns[roles.data[0]]
        raise source.raster_error(
            f"it has a row for each step and unit, which needs value_column={value}. It is a raster"
        )
    is_diary = len(roles.data) > 1 and all(x.kind is Kind.ID for x in units)
    if is_diary and not source.is_set("time_column", "unit_column"):
        raise source.raster_error("it has a row for each step of each subject")


def _read_times(
    source: Source, frame: DataFrame, time: Label, date: Label | None, first: Label | None = None
) -> Array:
    """Return numbers as they are, and dates as the seconds since the midnight before the first."""
    if time.values.dtype.kind in "biuf" or not time.is_dated:
        numbers = as_numbers(frame[time.name], source.locate, source.options.get("decimal"))
        return np.asarray(numbers.to_numpy(float, na_value=np.nan))
    assert time.clock is not None
    moments = time.clock
    days = (date or first or time).clock
    if date is not None and moments.dtype.kind == "m":
        moments = date.clock + moments
    if moments.dtype.kind == "M" and days is not None:
        midnight = np.nanmin(days).astype("M8[D]")
        source.facts.append(f"Its times count from the start of {midnight}.")
        moments = moments - midnight
    return np.where(time.is_missing, np.nan, moments / np.timedelta64(1, "s"))


def _refuse_other_nest_records(source: Source, frame: DataFrame) -> None:
    """Refuse a file of NEST's that has more than ids and milliseconds, unless the user insists."""
    names = set(frame.columns)
    is_nest = "sender" in names and not names.isdisjoint({"time_ms", "time_step"})
    if is_nest and names - {"sender", "time_ms"} and not source.is_set("time_column"):
        raise source.error(
            "this is NEST's record of voltages or the like, or of spikes in steps. Name only the "
            "files of spikes, and for steps set time_column= and sample_rate=."
        )


def _check_rows_are_complete(source: Source, times: Array, units: list[Label]) -> None:
    """Require each row to have both a time and a unit, or neither."""
    for unit in units[-1:]:
        is_incomplete = np.isnan(times) != unit.is_missing
        if is_incomplete.any():
            row = int(is_incomplete.argmax())
            absent = "unit" if unit.is_missing[row] else "time"
            raise source.error(f"{source.locate(row)} has no {absent}. Fill it in or delete it.")


def _ids(columns: list[Label], n_rows: int) -> tuple[Array, list[Hashable]]:
    """Return the code of each row and the label of each code. Two ids are joined as in "2-1"."""
    if len(columns) > 1:
        codes = joint_codes(columns, n_rows)
        _, rows = np.unique(codes, return_index=True)
        parts = [
            np.array(names, object)[own[rows]] for own, names in (_ids([x], 0) for x in columns)
        ]
        return codes, ["-".join(map(str, each)) for each in zip(*parts, strict=True)]
    (column,) = columns
    if column.is_text:
        return column.words[0].copy(), column.words[1].tolist()
    if column.values.dtype.kind == "f":  # A row with no unit has no time either, and is dropped.
        codes, labels = unit_codes(np.nan_to_num(column.values))
        return codes, [label if isinstance(label, int) else str(label) for label in labels]
    return unit_codes(column.values)


def _outer_column(source: Source, unit: Label, others: list[Label]) -> list[Label]:
    """Return a column, such as of populations or channels, within which the ids start again."""
    kinds = [Kind.POPULATION] + [Kind.CHANNEL] * (not source.is_set("unit_column"))
    for outer in (label for kind in kinds for label in others if label.kind is kind):
        if n_distinct([outer, unit]) == n_distinct([unit]):
            continue
        if outer.kind is Kind.POPULATION:
            return [outer]
        # A sorted unit's largest spike may also wander over the channels of a dense probe.
        ids_are_per_channel = n_distinct([unit]) <= _MAX_UNITS_PER_CHANNEL
        source.guesses.append(
            "A unit's id appears on several channels, which were taken for "
            f"{'different units' if ids_are_per_channel else 'one unit'}; unit_column= with one or "
            f"both of {outer.name},{unit.name} settles it."
        )
        return [outer] * ids_are_per_channel
    return []


def _refuse_restarts(source: Source, times: Array, units: Array, others: list[Label]) -> None:
    """Refuse to leave out a column at whose changes a unit's times start again."""
    names = [label for label in others if label.is_text or label.values.dtype.kind in "iu"]
    order = np.argsort(units, kind="stable") if names else np.empty(0, int)
    is_same_unit = np.diff(units[order]) == 0
    falls = is_same_unit & (np.diff(times[order]) < 0)
    for label in names if falls.any() else ():
        changes = is_same_unit & (np.diff(label.codes[order]) != 0)
        is_few = (
            2 * n_distinct([label]) <= len(times) and falls.sum() < _MOST_FALLS * is_same_unit.sum()
        )
        if is_few and changes[falls].all() and changes.sum() < 3 * falls.sum():
            raise source.unclear(
                f"its times start again wherever {label} changes. If that names trials, set "
                "trial_column=, and otherwise ignore=.",
                "read_spikes",
                [{"trial_column": label.name}, {"ignore": label.name}],
            )


def _add_bouts(
    source: Source, record: Record, stop: Label, columns: list[dict[Hashable, Array]]
) -> None:
    """Let each event last until its stop, and take the log to run until the last of those."""
    starts, stops = columns
    bouts = {unit: np.column_stack([starts[unit], stops[unit]]) for unit in starts}
    every = np.vstack(list(bouts.values()))
    if record.trials is not None or not (every[:, 1] >= every[:, 0]).all():
        raise source.error(
            f"column {stop} must give a stop at or after each start, in a table with no trials. "
            f"To read only the starts, set ignore={stop}."
        )
    source.assign(str(stop.name), Role.TIME)
    source.facts.append(f"Each event lasts until its {stop}, and fills the bins up to that.")
    record.bouts = bouts
    record.valid = np.array([[every.min(), every.max() + STOP_MARGIN]])


def _set_time_unit(
    source: Source, record: Record, frame: DataFrame, time: Label, times: Array
) -> None:
    """Set the rate from the header, or else to the milliseconds that SONATA and NEST write."""
    record.is_dated = time.values.dtype.kind not in "biuf" and time.is_dated
    record.rate = 1.0 if record.is_dated else rate_in_name(time.name)
    record.rate_from = "the date of each" if record.is_dated else "the header"
    if record.rate is None and {"timestamps", "node_ids"} <= set(frame.columns):
        record.rate = 1000.0
        record.rate_from = "SONATA's format"
    elif record.rate is None and _is_gdf(source):
        record.rate = 1000.0
        record.rate_from = "NEST's format"
        if not (times % 1).any():
            source.guesses.append("Its times are whole; if they are steps, set sample_rate=.")

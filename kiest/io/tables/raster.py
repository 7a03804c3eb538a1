"""A table of steps as a DataFrame, with the labels of its rows in the index.

The roles of the columns are those that a fit would give them in a DataFrame. Nothing is cut here.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kiest.data.joins import as_text
from kiest.data.unit_labels import are_numbered, natural_order
from kiest.io.axes import Raster
from kiest.io.conversion import choose_units
from kiest.io.options import as_list, fits_any
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.validation.labels import Label, joint_codes
from kiest.validation.levels import find_levels, tells_time
from kiest.validation.names import CLOCKS, Kind, kind_of
from kiest.validation.roles import Role, Roles, give_roles
from kiest.validation.words import NO_LABEL, distinct_words, is_text, with_numbers

if TYPE_CHECKING:
    from pandas import DataFrame, Index

_BYTES_PER_CELL = 24  # Of a long table that is being pivoted.
_FEW_COLUMNS = 20  # A table with more columns than this, and than rows, may lie on its side.
_MONTH = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d", re.IGNORECASE
)
_YEAR = re.compile(r"(19|20)\d\d(\D.*)?")


def raster_from_table(source: Source, frame: DataFrame) -> Raster:
    """Return an array, or a DataFrame if the units have names or the rows have labels."""
    axes = as_list(source.option("axes") or "time,spin")
    if sorted(axes) != ["spin", "time"]:
        raise source.error(f"for a table, axes= must name each of time, spin; got {axes}.")
    if axes[0] == "spin":
        frame = _transposed(source, frame)
    roles = column_roles(source, frame)
    if roles.unit_column is not None:
        frame, roles = _pivoted(source, frame, roles)
    elif source.is_set("value_column"):
        raise source.error("value_column= needs unit_column= too, to name the unit of each row.")
    elif not source.is_set("axes"):
        _refuse_time_along_the_columns(source, frame, roles)
    if not roles.data:
        raise source.spike_times_error(
            "it has no column of spins. If the separator is wrong, set delimiter=; if the labels "
            "of its rows are spins, set index_column='none'. Or these may be events"
        )

    names = [str(frame.columns[k]) for k in roles.data]
    covariates = [name for name in names if fits_any(name, as_list(source.option("covariates")))]
    source.assign(names, Role.UNITS)
    source.assign(covariates, Role.COVARIATE)
    # The other columns are not read, so they may hold anything.
    kept = {*covariates, *choose_units(source, [x for x in names if x not in covariates])}
    values = _values(
        source, frame.iloc[:, [k for k in roles.data if str(frame.columns[k]) in kept]]
    )
    raster = with_labelled_rows(source, values, roles.all_labels)
    is_bare = are_numbered(raster.columns) and raster.index.names == [None]
    return (
        raster.to_numpy()
        if is_bare and are_numbered(raster.index[-1:] - len(raster) + 1)
        else raster
    )


def find_columns(source: Source, frame: DataFrame, option: str) -> list[int]:
    """Return the columns that an option gives by name, or by number from 0."""
    wanted = source.option(option)
    names = list(map(str, frame.columns))
    found = []
    for name in [wanted] if wanted in names else as_list(wanted):  # A name may have a comma.
        if name not in names and not (name.isdecimal() and int(name) < len(names)):
            raise source.error(
                f"it has no column {name!r}; its columns are {names[:_FEW_COLUMNS]}."
            )
        found.append(names.index(name) if name in names else int(name))
    return found


def column_roles(source: Source, frame: DataFrame) -> Roles:
    """Give each column its role, with the options of the reader for what the user has stated."""
    units = as_list(source.options.get("units"))  # A wildcard does not make a label a unit.
    covariates = as_list(source.options.get("covariates"))
    stated = {
        k: Role.UNITS if name in units else Role.COVARIATE
        for k, name in enumerate(map(str, frame.columns))
        if name in units or fits_any(name, covariates)
    }
    index_column = source.option("index_column")
    options = {f"{role}_column": role for role in (Role.SUBJECT, Role.TRIAL, Role.TIME)}
    options |= {"unit_column": Role.NAMES, "value_column": Role.VALUES}
    options |= {} if index_column in (False, "none") else {"index_column": Role.TIME}
    for option, role in options.items():
        for k in find_columns(source, frame, option):
            if stated.setdefault(k, role) is not role:
                raise source.error(f"column {frame.columns[k]!r} was given two roles.")
    roles = give_roles(
        frame,
        stated,
        keeps_words=bool(source.option("states")),
        guesses_labels=index_column is None,
        locate=source.locate,
    )
    for k, reason in roles.left_out.items():
        source.leave_out([str(frame.columns[k])], reason, is_guess=True)
    return roles


def with_labelled_rows(source: Source, values: DataFrame, labels: Sequence[Label]) -> DataFrame:
    """Make an index of the levels "subject", "trial", "time" and "step" that the rows have."""
    is_unlabelled = np.any([label.is_missing for label in labels], axis=0)
    is_blank = is_unlabelled & values.isna().all(axis=1).to_numpy() if is_unlabelled.any() else None
    rows = np.arange(len(values)) if is_blank is None else np.flatnonzero(~is_blank)
    if len(rows) < len(values):
        values = _compact(values.iloc[rows])
        labels = [Label(label.name, label.values[rows], label.kind) for label in labels]
    levels = find_levels(labels, lambda row: source.locate(rows[row]))

    by_role = {"subject": levels.subjects, "trial": levels.trials}
    by_role |= {name: [x] for name, x in zip(("time", "step"), levels.clocks, strict=False)}
    by_role = {role: own for role, own in by_role.items() if own}
    columns = [label for label in labels if str(label.name) in source.roles]
    for label in columns:
        role = next((role for role, own in by_role.items() if label in own), "time")
        if label in (*levels.groups, *levels.clocks) or tells_time(label):
            source.assign(str(label.name), Role("time" if role == "step" else role))
        else:
            source.leave_out([str(label.name)], "it only describes the rows", is_guess=True)
    if levels.subjects:
        _doubt_traits(source, values, joint_codes(levels.subjects, len(values)))
    if not by_role or labels[0].name is None:
        return values
    parts = [_level(own, role in ("time", "step")) for role, own in by_role.items()]
    codes, distinct = zip(*parts, strict=True)
    index: Index = require("pandas", "io").MultiIndex(distinct, codes, names=list(by_role))
    values = values.set_axis(index if index.nlevels > 1 else index.get_level_values(0))
    # By these names, the rows of another table can be matched to the levels.
    values.attrs["labels"] = {role: own[-1].name for role, own in by_role.items()}
    return values


def _doubt_traits(source: Source, values: DataFrame, subjects: Array) -> None:
    """Report a unit that tells subjects apart, and never changes within one. A symptom might."""
    first = values[subjects == 0]
    for name in values.columns[(first == first.iloc[0]).all()]:
        if values[name].nunique() > 1 == values[name].groupby(subjects).nunique().max():
            source.guesses.append(
                f"Column {name!r} was taken for a unit, although it never changes within a "
                "subject; units= or ignore= settles it."
            )


def _level(labels: Sequence[Label], is_clock: bool) -> tuple[Array, Array]:
    """Return the code of each row, and the label of each code. Several are joined as text."""
    label = labels[0]
    if len(labels) == 1 and (is_clock or label.is_dated) and label.clock is not None:
        label = label if label.clock is label.values else Label(None, label.clock)
    elif len(labels) == 1 and label.is_text:
        return label.codes, np.sort(label.words[1].to_numpy())
    codes = label.codes if len(labels) == 1 else joint_codes(labels, 0)
    rows = np.empty(codes.max() + 1, int)
    rows[codes] = np.arange(len(codes))
    if len(labels) == 1:
        return codes, label.values[rows]
    parts = (names[own[rows]] for own, names in (_level([each], False) for each in labels))
    return codes, np.array(list(map(as_text, zip(*parts, strict=True))), object)


def _values(source: Source, frame: DataFrame) -> DataFrame:
    """Return the cells as numbers, or with ``states`` as words where they are words."""
    gaps = as_list(source.option("na_values"))
    columns = {}
    for name, cells in frame.select_dtypes(exclude=["number", "bool"]).items():
        codes, words = distinct_words(cells)
        is_gap = words.isin(gaps) | (words.str.lower().isin(NO_LABEL) & source.is_set("states"))
        columns[name] = words.mask(is_gap).to_numpy()[codes]
    frame = frame.copy(deep=False)
    for name, cells in columns.items():
        frame[name] = cells
    if not source.options.get("states"):
        frame = with_numbers(frame, source.locate, source.options.get("decimal"))
    if gaps:
        codes = require("pandas", "io").to_numeric(np.array(gaps, object), errors="coerce")
        frame = frame.mask(frame.isin(codes))
    return _compact(frame)


def _compact(frame: DataFrame) -> DataFrame:
    """Return a table of numbers as one block, of int8 if that is exact."""
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame
    columns = [np.asarray(cells) for _, cells in frame.items()]
    columns = [x.astype(float) if x.dtype == object else x for x in columns]
    small = np.empty((len(columns), len(frame)), np.int8)
    for row, column in zip(small, columns, strict=True):
        row[:] = column
        if not np.array_equal(row, column):
            return type(frame)(np.array(columns).T, frame.index, frame.columns, copy=False)
    return type(frame)(small.T, frame.index, frame.columns, copy=False)


def _transposed(source: Source, frame: DataFrame) -> DataFrame:
    """Turn a table with a row for each unit. Its header becomes the clock, if it is one."""
    first = frame.iloc[:, 0]
    if is_text(first) or kind_of(first.name) not in (Kind.UNKNOWN, *CLOCKS):
        source.assign(str(first.name), Role.UNITS)
        frame = frame.iloc[:, 1:].set_axis(first.astype(str).to_numpy())
    source.assign(map(str, frame.columns), Role.VALUES)
    header = Label("time", frame.columns)
    turned = _values(source, frame).T.reset_index(drop=True)
    if header.clock is not None and header.is_text:
        turned.insert(0, "time", header.clock, allow_duplicates=True)
    return turned


def _refuse_time_along_the_columns(source: Source, frame: DataFrame, roles: Roles) -> None:
    names = [str(frame.columns[k]) for k in roles.data]
    stems = {kind_of(re.sub(r"\d+$", "", name) or "-0") for name in names}
    is_dated = all(_MONTH.search(name) or _YEAR.fullmatch(name) for name in names)
    if len(names) > 2 and (is_dated or stems <= CLOCKS - {Kind.STEP, Kind.ROW}):
        problem = f"its columns, such as {names[0]!r}, are named like times."
    elif len(names) > max(len(frame), _FEW_COLUMNS):
        problem = f"it has {len(names):,} columns and only {len(frame):,} rows."
    else:
        return
    choices = [{"axes": "spin,time"}, {"axes": "time,spin"}]
    raise source.unclear(f"{problem} Set axes= to say which way time runs.", "read_spins", choices)


def _pivoted(source: Source, frame: DataFrame, roles: Roles) -> tuple[DataFrame, Roles]:
    """Turn a table with a row for each step and unit into one with a column for each unit."""
    assert roles.unit_column is not None
    unit = roles.labels.pop(roles.unit_column)
    candidates = find_columns(source, frame, "value_column") or roles.data
    if not candidates:
        raise source.spike_times_error("with no column of values, this is a list of spike times")
    if len(candidates) > 1 or not roles.labels:
        first = {"unit_column": unit.name, "value_column": frame.columns[candidates[0]]}
        raise source.unclear(
            f"each {unit} has one row for each step. If those are the units, set value_column= and "
            "time_column=; if they are subjects, set subject_column=.",
            "read_spins",
            [first, {"subject_column": unit.name}],
        )
    layout = (
        f"It has a row for each step and unit, with value_column={frame.columns[candidates[0]]}."
    )
    try:
        cells = _values(source, frame.iloc[:, candidates]).iloc[:, 0]
    except ValueError as error:
        raise ValueError(f"{error} {layout}") from None
    if cells.isna().all():
        raise source.error(f"column {cells.name!r}, which should hold values, is empty.")
    steps = joint_codes(list(roles.labels.values()), len(frame))
    for label in (*roles.labels.values(), unit):
        if (is_absent := label.is_missing & cells.notna().to_numpy()).any():
            raise source.error(f"{source.locate(is_absent.argmax())} has no {label}. Fill it in.")
    codes, names = _level([unit], False)
    long = cells.to_frame("value").assign(step=steps, unit=names.astype(str)[codes])
    long = (
        long[~unit.is_missing].reset_index(names="row").drop_duplicates(["value", "step", "unit"])
    )
    if (is_repeated := long.duplicated(["step", "unit"])).any():
        row = long[is_repeated].iloc[0]
        raise source.error(
            f"{source.locate(row['row'])} repeats a step of unit {row['unit']!r} with another "
            "value. Set trial_column= or subject_column=, or delete it."
        )
    n_bytes = _BYTES_PER_CELL * (steps.max() + 1) * (unit.codes.max() + 1)
    require_memory(n_bytes, f"A table of {steps.max() + 1:,} steps", "Is it a list of spikes?")
    wide = long.pivot(index="step", columns="unit", values="value").rename_axis(columns=None)
    units = [name for name in sorted(wide, key=natural_order) if not source.is_ignored(name)]
    rows = np.unique(steps, return_index=True)[1][wide.index]

    source.assign(str(unit.name), Role.UNITS)
    source.assign(str(cells.name), Role.VALUES)
    source.facts.append(layout)
    labels = [Label(label.name, label.values[rows], label.kind) for label in roles.labels.values()]
    return wide[units].reset_index(drop=True), Roles(index=labels, data=list(range(len(units))))

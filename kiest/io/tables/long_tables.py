"""A table with a row for each step and unit, which is turned into one with a column for each."""

import re
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.row_labels import COUNTER, STEP, SUBJECT, TRIAL
from kiest.data.unit_labels import natural_order
from kiest.io.name_patterns import UNIT_PATTERNS
from kiest.io.roles import Role
from kiest.io.tables.column_roles import (
    ColumnRoles,
    dates_in,
    labels_in,
    plain_name,
    refuse_unlabelled_rows,
    stated_labels,
)
from kiest.io.tables.table import Table
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array

_UNIT = re.compile(r".*\b(id|name|member|ticker|symbol|item|variable|gene|sensor|question)")
# In a list of spikes, few units share a time. A long table has at least this share of its cells,
# and so many rows and steps, since fewer could fill a grid by accident.
_LEAST_FILLED = 0.6
_FEWEST_ROWS = 12
_FEWEST_STEPS = 3
_FEWEST_UNITS_IN_A_STEP = 1.5  # On average. With one row for each time, it is a list of spikes.
_MOST_OTHER_COLUMNS = 8  # A wider table has a column for each unit already.
_BYTES_PER_CELL = 24


class LongLayout(NamedTuple):
    """The columns that label the steps, the one that names the unit, and those left for values."""

    labels: dict[int, Role]
    unit: int
    others: list[int]


def find_long_layout(table: Table) -> LongLayout | None:
    """Return the layout if each step and unit has one row, and most of them have one."""
    source = table.source
    labels = stated_labels(table)
    wanted_unit = source.option("unit_column")
    columns = table.filled_columns()
    if len(columns) == 2:  # The column of values may be empty, which must not make a unit of ids.
        columns = sorted({*columns, *filter(table.name, table.kept_columns())})
    free = [column for column in columns if column not in labels]
    if len(free) > _MOST_OTHER_COLUMNS and wanted_unit is None:
        return None
    for column in list(free):
        role = _role_by_name(table, column)
        is_unit = wanted_unit is not None and column == table.find(wanted_unit)
        if role is not None and not is_unit and not source.is_set(f"{role}_column"):
            labels[column] = role
            free.remove(column)

    if wanted_unit is not None:
        unit = table.find(wanted_unit)
        if not labels:
            raise source.error("a long table needs its steps too: set time_column=.")
        return LongLayout(labels, unit, [column for column in free if column != unit])
    if table.n_rows < _FEWEST_ROWS or source.is_set("index_column"):
        return None
    layouts = [
        layout for layout in _candidates(table, labels, free) if _fills_a_grid(table, layout)
    ]
    return layouts[0] if layouts else None


def _role_by_name(table: Table, column: int) -> Role | None:
    name = plain_name(table, column)
    if TRIAL.fullmatch(name):
        return Role.TRIAL
    if SUBJECT.fullmatch(name) and name != "id":
        return Role.SUBJECT
    is_time = STEP.fullmatch(name) or COUNTER.fullmatch(name)
    if (is_time and name.split()[0] != "unnamed") or dates_in(table, column) is not None:
        return Role.TIME
    return None


def _is_named_for_units(table: Table, column: int) -> bool:
    return is_name_of_units(plain_name(table, column))


def is_name_of_units(name: str) -> bool:
    """Test whether a plain name, such as "member" or "sensor", is that of a column of units."""
    return any(pattern.fullmatch(name) for pattern in (*UNIT_PATTERNS, _UNIT))


def _candidates(table: Table, labels: dict[int, Role], free: list[int]) -> list[LongLayout]:
    """List the layouts that the names allow. With several columns of values, they must say more."""
    free = [column for column in free if table.names is None or table.name(column)]
    steps: list[int | None] = [None] if Role.TIME in labels.values() else [*free]
    layouts = []
    for step, unit in permutations([*dict.fromkeys([*steps, *free])], 2):
        if step not in steps or unit is None:
            continue
        others = [column for column in free if column not in (step, unit)]
        is_named = _is_named_for_units(table, unit)
        # An id beside a time and several items is the subject of a diary.
        is_clearly_a_unit = is_named and plain_name(table, unit) != "id"
        if len(others) == 1 or (others and is_clearly_a_unit):
            with_step = labels if step is None else labels | {step: Role.TIME}
            layouts.append(LongLayout(with_step, unit, others))

    def evidence(layout: LongLayout) -> tuple[bool, bool, int]:
        """Prefer a unit that is named so or is text, and then the fewest units."""
        unit = layout.unit
        return _is_named_for_units(table, unit), table.is_text(unit), -len(table.words(unit))

    return sorted(layouts, key=evidence, reverse=True)


def _step_codes(table: Table, columns: list[int]) -> tuple[Array, Array]:
    """Return the first row of each step, in order of time, and the step of each row."""
    keys = []
    for column in columns:
        values = dates_in(table, column)
        values = labels_in(table, column).values if values is None else values
        is_text = values.dtype.kind == "U"
        keys.append(table.factorize(column)[0] if is_text else np.unique_inverse(values)[1])
    _, firsts, codes = np.unique(np.array(keys), axis=1, return_index=True, return_inverse=True)
    return firsts, codes.ravel()


def _label_order(layout: LongLayout) -> list[int]:
    coarse_to_fine = Role.SUBJECT, Role.TRIAL, Role.TIME
    return sorted(layout.labels, key=lambda column: coarse_to_fine.index(layout.labels[column]))


def _fills_a_grid(table: Table, layout: LongLayout) -> bool:
    units, words = table.factorize(layout.unit)
    n_times = max(len(table.words(column)) for column in layout.labels)
    if len(words) < 2 or n_times * len(words) * _LEAST_FILLED > table.n_rows:
        return False
    firsts, steps = _step_codes(table, _label_order(layout))
    is_unique = len(np.unique(steps * len(words) + units)) == table.n_rows
    is_unique &= len(firsts) >= _FEWEST_STEPS
    return is_unique and table.n_rows >= max(
        _LEAST_FILLED * len(words), _FEWEST_UNITS_IN_A_STEP
    ) * len(firsts)


def pivoted(table: Table, layout: LongLayout) -> tuple[Table, ColumnRoles]:
    """Return the table with a column for each unit, and the roles of its columns."""
    source = table.source
    value = _value_column(table, layout)
    if table.is_blank(value):
        raise source.error(f"column {table.describe(value)}, which should hold values, is empty.")
    label_columns = _label_order(layout)
    refuse_unlabelled_rows(table, label_columns)
    firsts, steps = _step_codes(table, label_columns)
    units, words = table.factorize(layout.unit)
    if "" in words:
        line = table.line_numbers[int(np.argmax(units == words.index("")))]
        raise source.error(f"line {line} has no unit. Fill it in or delete it.")
    _, first_rows = np.unique(steps * len(words) + units, return_index=True)
    if len(first_rows) < table.n_rows:
        repeated = np.setdiff1d(np.arange(table.n_rows), first_rows)[0]
        raise source.error(
            f"line {table.line_numbers[repeated]} repeats a step of unit "
            f"{words[units[repeated]]!r}. Set trial_column= or subject_column=, or delete it."
        )
    n_bytes = _BYTES_PER_CELL * len(firsts) * len(words)
    require_memory(n_bytes, f"A table of {len(firsts):,} steps", "Is it a list of spikes?")

    table.numbers(value)  # A bad cell is reported here, where its line is known.
    values = np.full((len(firsts), len(words)), "NA", object)
    values[steps, units] = table.texts(value)
    in_order = sorted(range(len(words)), key=lambda code: natural_order(words[code]))
    kept = [code for code in in_order if not source.is_ignored(words[code])]
    for column, role in (layout.labels | {layout.unit: Role.UNITS, value: Role.VALUES}).items():
        source.assign(table.label(column), role)
    source.facts.append(
        f"It has a row for each step and unit, with the values in {table.describe(value)}."
    )
    wide = Table(
        replace(source, roles={}),
        names=[table.name(column) or "time" for column in label_columns] + [words[k] for k in kept],
        cells=np.column_stack([*(table.texts(c)[firsts] for c in label_columns), values[:, kept]]),
        line_numbers=np.asarray(table.line_numbers)[firsts],
        decimal=table.decimal,
    )
    labels = {place: layout.labels[column] for place, column in enumerate(label_columns)}
    return wide, ColumnRoles(labels, list(range(len(labels), wide.n_columns)), is_panel=True)


def _value_column(table: Table, layout: LongLayout) -> int:
    source = table.source
    wanted = source.option("value_column")
    if wanted is not None:
        return table.find(wanted)
    numeric = [column for column in layout.others if not table.is_text(column)]
    if len(numeric) == 1:
        return numeric[0]
    unit_option = {"unit_column": table.label(layout.unit)}
    choices = [unit_option | {"value_column": table.label(column)} for column in numeric[:1]]
    choices.append({"subject_column": table.label(layout.unit)})
    raise source.unclear(
        f"each {table.describe(layout.unit)} has one row for each step. If those are the units, "
        "set value_column= to a column of numbers; if they are subjects, set subject_column=.",
        "read_spins",
        choices,
    )

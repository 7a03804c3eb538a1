"""Spike trains in MATLAB's cell arrays, at any depth."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from kiest.io.arrays.variables import Variables, is_numeric, unit_labels
from kiest.io.options import as_list
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.names import Kind, named_as

# A cell's index at each depth, counted from 1 as in MATLAB.
CellIndex = tuple[int, ...]

# A cell with this many spikes is taken to hold a whole recording, and not one trial of it.
_SPIKES_IN_A_RECORDING = 1000


def vectors_in_cells(value: Any, index: CellIndex = ()) -> Iterator[tuple[CellIndex, Array]]:
    """Yield each vector in nested cells, with its index. A struct gives its field of times."""
    if isinstance(value, dict):
        time_fields = named_as(value, Kind.TIME, Kind.TIMELIKE)
        if time_fields:
            yield from vectors_in_cells(list(value.values())[time_fields[0]], index)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for number, item in enumerate(value, 1):
            yield from vectors_in_cells(item, (*index, number))
    elif value is None or is_numeric(value, 0, 1) or not np.size(value):
        is_blank = value is None or isinstance(value, str)
        yield index, np.ravel([] if is_blank else value)


def by_label(vectors: list[Array], labels: list[Hashable] | None) -> dict[Hashable, Array]:
    """Return each unit's vector under its label, or under "1", "2", … if there are no labels."""
    if not labels:
        return {str(number): vector for number, vector in enumerate(vectors, 1)}
    return dict(zip(labels, vectors, strict=True))


def from_nested_cells(
    source: Source, variables: Variables, name: str, cells: dict[CellIndex, Array]
) -> Record:
    """Read cells of units by trials, or of groups, such as electrodes, that each hold units."""
    n_rows, n_columns = np.max([index[:2] for index in cells if len(index) > 1], axis=0)
    is_grid = all(len(index) == 2 for index in cells) and len(cells) == n_rows * n_columns
    axes = _grid_axes(source, variables, name, cells, n_rows, n_columns) if is_grid else None
    if axes == ["unit", "trial"]:
        return _from_units_by_trials(
            cells, n_rows, n_columns, unit_labels(source, variables, name, n_rows)
        )
    if axes == ["trial", "unit"]:
        transposed: dict[CellIndex, Array] = {index[::-1]: times for index, times in cells.items()}
        labels = unit_labels(source, variables, name, n_columns)
        return _from_units_by_trials(transposed, n_columns, n_rows, labels)
    trains: dict[Hashable, Array] = {
        "-".join(map(str, index)): times for index, times in cells.items() if len(times)
    }
    source.facts.append(f"{len(cells) - len(trains)} empty slots of the cells are not units.")
    return Record(trains)


def _grid_axes(
    source: Source,
    variables: Variables,
    name: str,
    cells: dict[CellIndex, Array],
    n_rows: int,
    n_columns: int,
) -> list[str]:
    """Return what the two axes of a full grid of cells are, from the option or by a guess."""
    wanted = source.option("axes")
    if wanted is not None:
        axes = [axis.replace("spin", "unit") for axis in as_list(wanted)]
        if axes not in (["unit", "trial"], ["trial", "unit"], ["group", "unit"]):
            raise source.error("set axes= to unit,trial or to trial,unit or to group,unit.")
        return axes
    counts = [len(times) for times in cells.values()]
    is_mostly_empty = np.median(counts) == 0
    if is_mostly_empty or max(counts) >= _SPIKES_IN_A_RECORDING:
        return ["group", "unit"]
    # The units are in the rows, unless only the columns have labels.
    if unit_labels(source, variables, name, n_rows) or not unit_labels(
        source, variables, name, n_columns
    ):
        axes = ["unit", "trial"]
    else:
        axes = ["trial", "unit"]
    source.guesses.append(f"The cells were taken for ({', '.join(axes)}); axes= settles it.")
    return axes


def _from_units_by_trials(
    cells: dict[CellIndex, Array], n_units: int, n_trials: int, labels: list[Hashable] | None
) -> Record:
    trains = []
    trial_numbers = []
    for unit in range(1, n_units + 1):
        trials = [cells[unit, trial] for trial in range(1, n_trials + 1)]
        trains.append(np.concatenate(trials))
        trial_numbers.append(np.repeat(np.arange(n_trials), [len(times) for times in trials]))
    return Record(by_label(trains, labels), trials=by_label(trial_numbers, labels))

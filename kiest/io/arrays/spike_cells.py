"""Spike trains in MATLAB's cells, at any depth."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kiest.io.arrays.variables import Variables, is_numeric, unit_names
from kiest.io.name_patterns import TIME, matching
from kiest.io.record import Record, as_list
from kiest.io.source import Source
from kiest.runtime.types import Array


def leaves(value: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield each vector in nested cells, with its place counted from 1 as in MATLAB."""
    if isinstance(value, dict):
        for field in matching(value, [TIME])[:1]:
            yield from leaves(list(value.values())[field], place)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for number, item in enumerate(value, 1):
            yield from leaves(item, (*place, number))
    elif value is None or is_numeric(value, 0, 1) or not np.size(value):
        yield place, np.ravel([] if value is None or isinstance(value, str) else value)


def labelled(trains: list[Array], names: list[Any] | None) -> dict[Any, Array]:
    return dict(zip(names or map(str, range(1, len(trains) + 1)), trains, strict=True))


def from_nested_cells(
    source: Source, variables: Variables, name: str, cells: dict[tuple[int, ...], Array]
) -> Record:
    """Take cells of units by trials, or of electrodes that each hold some units."""
    shape, sizes = (
        tuple(np.max([p[:2] for p in cells if len(p) > 1], axis=0)),
        list(map(len, cells.values())),
    )
    is_grid = {len(place) for place in cells} == {2} and len(cells) == np.prod(shape)
    if (axes := source.option("axes") if is_grid else None) is not None:
        axes = [axis.replace("spin", "unit") for axis in as_list(axes)]
        if axes not in (["unit", "trial"], ["trial", "unit"], ["group", "unit"]):
            raise source.error("set axes= to unit,trial or to trial,unit or to group,unit.")
    elif is_grid and np.median(sizes) > 0 and max(sizes) < 1000:  # Whole recordings hold more.
        by_row = unit_names(variables, name, shape[0]) or not unit_names(variables, name, shape[1])
        axes = ["unit", "trial"] if by_row else ["trial", "unit"]
        source.guesses.append(f"The cells were taken for ({', '.join(axes)}); axes= settles it.")
    if not axes or "trial" not in axes:
        trains = {"-".join(map(str, place)): times for place, times in cells.items() if len(times)}
        source.facts.append(f"{len(cells) - len(trains)} empty slots of the cells are not units.")
        return Record(trains)
    n_units, n_trials = shape if axes[0] == "unit" else shape[::-1]
    step, names = 1 if axes[0] == "unit" else -1, unit_names(variables, name, n_units)
    rows = [[cells[(u + 1, t + 1)[::step]] for t in range(n_trials)] for u in range(n_units)]
    numbers = [np.repeat(np.arange(n_trials), list(map(len, row))) for row in rows]
    return Record(labelled(list(map(np.concatenate, rows)), names), trials=labelled(numbers, names))

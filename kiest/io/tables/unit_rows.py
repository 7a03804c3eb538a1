"""A small table with a row for each unit, which gives its position or its type."""

from collections.abc import Hashable

import numpy as np

from kiest.io.source import Source
from kiest.io.tables.text import read_text
from kiest.runtime.extras import require
from kiest.validation.names import SPIKE_UNITS, named_as
from kiest.validation.spikes import unit_facts
from kiest.validation.words import read_words


def positions_in(source: Source, units: list[Hashable]) -> dict[Hashable, list[float]]:
    """Return the coordinates of those of the units that have any."""
    rows = _rows_by_unit(source)
    table = unit_facts.read_positions({x: row for x, row in rows.items() if row}, units)
    pairs = zip(units, table, strict=True)
    return {unit: row.tolist() for unit, row in pairs if np.isfinite(row).all()}


def cell_types_in(source: Source, units: list[Hashable]) -> dict[Hashable, str]:
    """Return "excitatory" or "inhibitory" for those of the units whose type is known."""
    rows = _rows_by_unit(source)
    signs = unit_facts.read_cell_types({x: row or None for x, row in rows.items()}, units)
    if not signs.any():
        raise source.error("it gives the type of none of the units. Leave cell_types= out.")
    pairs = zip(units, signs, strict=True)
    return {unit: "excitatory" if sign > 0 else "inhibitory" for unit, sign in pairs if sign}


def _rows_by_unit(source: Source) -> dict[str, list[float | str | None]]:
    """Return the other cells of each row by its label. A header's label is that of no unit."""
    rows = [cells for cells in read_text(source).rows() if any(cells) and cells[0][:2] != "# "]
    if not any(len(cells) > 1 for cells in rows):
        raise source.error("it needs a row for each unit, with its label and then its values.")
    label_column = next(iter(named_as(rows[0], *SPIKE_UNITS)), 0)
    found: dict[str, list[float | str | None]] = {}
    for cells in rows:
        if len(cells) <= label_column:
            raise source.error(f"the row {', '.join(cells)!r} has no label.")
        label = cells.pop(label_column)
        if label in found:
            raise source.error(f"it has two rows for unit {label}.")
        values, is_bad = read_words(require("pandas", "io").Series(cells, dtype=object))
        entries = np.where(np.isnan(values), np.array(None), values)
        found[label] = np.where(is_bad, np.array(cells, object), entries).tolist()
    return found

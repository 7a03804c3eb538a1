"""The options that set up ``SynapticIsing``, for ``kiest synapses`` and ``kiest compare``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from kiest import SynapticIsing
from kiest.cli.options import given_options
from kiest.data.spikes.trains import SpikeTrains
from kiest.data.spikes.unit_facts import LABEL_COLUMNS, read_cell_types, read_positions
from kiest.io.source import Source
from kiest.io.tables.cells import parse_cell, tidy
from kiest.io.tables.delimited import read_rows

SYNAPSE_OPTIONS = "max_delay", "min_delay", "positions", "cell_types"
_NO_POSITIONS = "none"


def add_synapse_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--max-delay",
        type=float,
        metavar="SECONDS",
        help="the longest delay of a synapse (default: 0.025)",
    )
    parser.add_argument(
        "--min-delay",
        type=float,
        metavar="SECONDS",
        help="the shortest delay of a synapse (default: 0.0006)",
    )
    parser.add_argument(
        "--positions",
        metavar="FILE",
        help="a CSV of each unit's label and 1 to 3 coordinates in micrometres, or none (default: "
        "the positions that the recording has)",
    )
    parser.add_argument(
        "--cell-types",
        metavar="FILE",
        help="a CSV of each unit's label and its type: excitatory, inhibitory or unknown",
    )


def build_synaptic_estimator(options: Namespace, trains: SpikeTrains) -> SynapticIsing:
    """Return the estimator that the options describe, for the units of ``trains``."""
    estimator = SynapticIsing(n_jobs=options.n_jobs, verbose=not options.quiet)
    delays = given_options(options, "max_delay", "min_delay")
    estimator.set_params(**delays, **_read_unit_facts(options, trains))
    return estimator


def _read_unit_facts(options: Namespace, trains: SpikeTrains) -> dict[str, object]:
    """Return those of the parameters ``positions`` and ``cell_types`` that are known."""
    parameters: dict[str, object] = {}
    if options.positions is None:
        if trains.positions:
            parameters["positions"] = _own_positions(trains)
    elif options.positions.lower() != _NO_POSITIONS:
        parameters["positions"] = _read_positions_file(Path(options.positions), list(trains))
    elif trains.positions:
        print("The recording's own positions are not used.")
        trains.positions = {}  # Nor should the table give distances from them.
    else:
        raise ValueError("--positions none has no effect: the recording has none. Leave it out.")
    if options.cell_types is not None:
        parameters["cell_types"] = _read_cell_types_file(Path(options.cell_types), list(trains))
    return parameters


def _own_positions(trains: SpikeTrains) -> dict[Hashable, list[float]]:
    print(
        f"Using the recording's own positions for {len(trains.positions):,} of {len(trains):,} "
        "units; --positions none turns them off."
    )
    return {unit: position.tolist() for unit, position in trains.positions.items()}


def _read_positions_file(path: Path, units: list[Hashable]) -> dict[Hashable, list[float]]:
    source = Source(path.expanduser())
    rows = _read_labelled_rows(source, units, LABEL_COLUMNS)
    has_commas = any("," in cell for cells in rows.values() for cell in cells)
    decimal = "," if has_commas else "."
    entries = {label: [_number(cell, decimal) for cell in cells] for label, cells in rows.items()}
    try:
        table = read_positions(entries, units)
    except ValueError as error:
        raise source.error(str(error)) from None
    positions = {
        unit: row.tolist() for unit, row in zip(units, table, strict=True) if np.isfinite(row).all()
    }
    print(f"Using the positions in {path} for {len(positions):,} of {len(units):,} units.")
    return positions


def _number(cell: str, decimal: str) -> float | str:
    """Return a cell's number, or else its text for the error message."""
    value = parse_cell(cell, decimal)
    return cell if value is None else value


def _read_cell_types_file(path: Path, units: list[Hashable]) -> dict[Hashable, str]:
    source = Source(path.expanduser())
    # Here a later column named "label" is more likely to hold the types.
    label_headers = [header for header in LABEL_COLUMNS if header != "label"]
    rows = _read_labelled_rows(source, units, label_headers)
    entries = {
        label: [None if _is_gap(cell) else cell for cell in cells] or None
        for label, cells in rows.items()
    }
    try:
        signs = read_cell_types(entries, units)
    except ValueError as error:
        raise source.error(str(error)) from None
    cell_types = {
        unit: "excitatory" if sign > 0 else "inhibitory"
        for unit, sign in zip(units, signs, strict=True)
        if sign
    }
    if not cell_types:
        raise source.error("it gives the type of none of the units. Leave --cell-types out.")
    print(f"Using the cell types in {path} for {len(cell_types):,} of {len(units):,} units.")
    return cell_types


def _is_gap(cell: str) -> bool:
    """Test for an empty cell, or a word such as NA."""
    value = parse_cell(cell, ".")
    return value is not None and bool(np.isnan(value))


def _read_labelled_rows(
    source: Source, units: list[Hashable], label_headers: Sequence[str]
) -> dict[str, list[str]]:
    """Return the other cells of each row by its label, which is first unless a header names it.

    A header needs no detection. Its label is that of no unit, and such rows are ignored.
    """
    rows = [[tidy(cell) for cell in cells] for _, cells in read_rows(source)]
    rows = [row for row in rows if any(row) and not row[0].startswith("#")]
    if not any(len(row) > 1 for row in rows):
        raise source.error("it needs a row for each unit, with its label and then its values.")
    headers = [cell.lower() for cell in rows[0]]
    label_column = next((headers.index(name) for name in label_headers if name in headers), 0)
    unit_labels = set(map(str, units))
    cells_of_label: dict[str, list[str]] = {}
    for row in rows:
        if len(row) <= label_column:
            raise source.error(f"the row {', '.join(row)!r} has no label.")
        label = row.pop(label_column)
        if label in cells_of_label and label in unit_labels:
            raise source.error(f"it has two rows for unit {label}.")
        cells_of_label[label] = row
    return cells_of_label

"""The units tables of a Neurodata Without Borders file."""

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kiest.data.time_spans import merged, overlap
from kiest.io.axes import Raster
from kiest.io.formats.base import Format, is_hdf5
from kiest.io.formats.nwb_positions import find_nwb_positions
from kiest.io.positions import optional_positions
from kiest.io.record import STOP_MARGIN, Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.roles import Role

if TYPE_CHECKING:
    from pynwb.epoch import TimeIntervals
    from pynwb.misc import Units

# The columns that may hold a unit's name or its quality, in order of preference.
_NAME_COLUMNS = ("unit_name", "name")
_QUALITY_COLUMNS = ("quality", "group", "kslabel", "ks_label", "label")
# A column "group" or "label" may also name a shank or an area, unless it has one of these words.
_QUALITIES = {"good", "mua", "noise", "unsorted", "sua", "single", "multi"}

_EDGE_TOLERANCE = 1e-6  # Seconds. A spike that rounding put just outside a trial is still in it.
# If more spikes than this were due between the trials and none is there, that time is taken to be
# unrecorded. A Poisson count with a mean of 10 is zero with a probability of exp(-10).
_MAX_SPIKES_DUE_BETWEEN_TRIALS = 10


@dataclass
class _UnitsTable:
    """The columns of a units table, in memory. Each has one entry for each unit."""

    ids: list[int]
    spike_times: list[Array]
    obs_intervals: list[Array]  # This is empty if the table has no such column.
    text_columns: dict[str, list[str]]
    positions: dict[Hashable, Array]  # By row, for the units that have any.
    account: Source  # What is to be said of the positions, if this table is the one chosen.

    def first_text_column(self, names: tuple[str, ...]) -> list[str] | None:
        return next((self.text_columns[name] for name in names if name in self.text_columns), None)


def is_nwb(source: Source, head: bytes) -> bool:
    """Test for an HDF5 file that states a version of NWB."""
    if not is_hdf5(head):
        return False
    with source.parsing("an HDF5 file"), require("h5py", "io").File(source.path) as file:
        return "nwb_version" in file.attrs or "nwb_version" in file


def read_nwb(source: Source) -> Record:
    """Return the spikes of one units table, with the time that was observed and valid."""
    pynwb = require("pynwb", "nwb")
    _refuse_early_version(source)
    with (
        source.parsing("an NWB file"),
        warnings.catch_warnings(action="ignore"),  # pynwb warns about versions of the schema.
        pynwb.NWBHDF5IO(source.path, "r") as stream,
    ):
        nwb = stream.read()
        tables = {
            table.id.data.parent.name.strip("/"): _load_units(table, source.attempt())
            for table in nwb.all_children()
            if isinstance(table, pynwb.misc.Units) and "spike_times" in table.colnames
        }
        trials = _load_intervals(nwb.trials)
        invalid = _load_intervals(nwb.invalid_times, open_stop=np.inf)
    for name, table in tables.items():
        source.holds(name, f"({len(table.ids)} units)")
    chosen = _choose_table(source, tables)
    source.adopt(chosen.account)
    record = _as_record(source, chosen)
    times = record.all_times()
    if trials is not None:
        source.holds("trials", f"({len(trials)})")
        record.valid = _trials_to_use(source, merged(trials), times, bool(record.observed))
        if record.valid is not None:
            source.assign("trials", Role.TRIAL)
            if (np.sort(trials[:, 0])[1:] < np.sort(trials[:, 1])[:-1] - _EDGE_TOLERANCE).any():
                raise source.error(
                    "its trials overlap, so some spikes would count twice. Read it with "
                    "trials=False, and give bin_spikes intervals that do not overlap."
                )
    if invalid is not None and len(times):
        source.assign("invalid_times", Role.DETAILS)
        source.facts.append(f"{len(invalid)} stretch(es) are marked invalid, and were left out.")
        recorded = _whole_span(record, times) if record.valid is None else record.valid
        record.valid = overlap(recorded, _complement(invalid))
    return record


def _refuse_early_version(source: Source) -> None:
    with source.parsing("an NWB file"), require("h5py", "io").File(source.path) as file:
        version = np.ravel(file.attrs.get("nwb_version", "1")).astype(str)[0]
    if re.match(r"(NWB-)?(1|2\.0(\.\d)?-?b)", version):
        raise source.error(
            f"it is in an early version of NWB ({version}), from before 2.0, which pynwb does not "
            "read. Load its spike times with h5py, and pass them to SpikeTrains."
        )


def _refuse_as_raster(source: Source) -> Raster:
    raise source.spike_times_error(
        "imaging and other signals in NWB are not read: load those with pynwb, and pass the array. "
        "A units table holds spike times"
    )


def _load_units(table: "Units", account: Source) -> _UnitsTable:
    def ragged_column(name: str) -> list[Array]:
        if name not in table.colnames:
            return []
        return [np.asarray(table[name][row]) for row in range(len(table))]

    text_columns = {}
    for name in table.colnames:
        if name.lower() in _NAME_COLUMNS + _QUALITY_COLUMNS:
            cells = [cell.decode() if isinstance(cell, bytes) else cell for cell in table[name][:]]
            if all(isinstance(cell, str) for cell in cells):
                text_columns[name.lower()] = cells
    return _UnitsTable(
        ids=table.id[:].tolist(),
        spike_times=ragged_column("spike_times"),
        obs_intervals=ragged_column("obs_intervals"),
        text_columns=text_columns,
        positions=optional_positions(account, lambda: find_nwb_positions(table)),
        account=account,
    )


def _load_intervals(table: "TimeIntervals | None", open_stop: float = np.nan) -> Array | None:
    """Return the intervals that have a positive length, or None. A NaN stop is ``open_stop``."""
    if table is None or not len(table):
        return None
    intervals = np.column_stack([table["start_time"][:], table["stop_time"][:]])
    intervals[np.isnan(intervals[:, 1]), 1] = open_stop
    intervals = intervals[intervals[:, 0] < intervals[:, 1]]
    return intervals if len(intervals) else None


def _choose_table(source: Source, tables: dict[str, _UnitsTable]) -> _UnitsTable:
    """Return the table that the option ``variable`` names, or else that with the shortest path."""
    if not tables:
        raise source.error("it has no units table with spike times.")
    wanted = source.option("variable")
    name = min(tables, key=len) if wanted is None else wanted.strip("/")
    if name not in tables:
        raise source.error(
            f"it has no table {wanted!r}: set variable= to one of {', '.join(tables)}."
        )
    if wanted is None and len(tables) > 1:
        source.guesses.append(f"Of {', '.join(tables)}, {name} was read; variable= settles it.")
    source.assign(name, Role.UNITS)
    return tables[name]


def _as_record(source: Source, table: _UnitsTable) -> Record:
    labels: Sequence[Hashable] = table.first_text_column(_NAME_COLUMNS) or table.ids
    if len(set(labels)) < len(labels):
        labels = [f"{label} (row {row})" for row, label in enumerate(labels)]
    record = Record(dict(zip(labels, table.spike_times, strict=True)), 1.0)
    record.positions = {
        unit: table.positions[row] for row, unit in enumerate(labels) if row in table.positions
    }
    for name in _QUALITY_COLUMNS:
        words = [word.strip().lower() for word in table.text_columns.get(name, [])]
        if words and (name not in ("group", "label") or not _QUALITIES.isdisjoint(words)):
            known = {unit: word for unit, word in (record.quality or {}).items() if word}
            record.quality = dict(zip(labels, words, strict=True)) | known
            source.facts.append(f"Labels of quality come from the column {name!r}.")
            if all(record.quality.values()):
                break

    # Rows of no length are dropped. A unit that is left with none was never observed.
    observed = [rows.reshape(-1, 2) for rows in table.obs_intervals]
    observed = [rows[rows[:, 0] < rows[:, 1]] for rows in observed]
    if any(map(len, observed)):
        for unit, rows in zip(labels, observed, strict=True):
            if len(rows):
                record.observed[unit] = rows
            elif not len(record.trains[unit]):
                del record.trains[unit]
                source.assign(f"unit {unit}", Role.LEFT_OUT, "it was never observed")
                source.guesses.append(f"Unit {unit} was never observed, and was left out.")
    return record


def _trials_to_use(
    source: Source, trials: Array, times: Array, has_obs_intervals: bool
) -> Array | None:
    """Return the trials if the recording is to be cut to them, or else None."""
    wanted = source.option("trials")
    if wanted is not None:
        return trials if wanted else None
    if not has_obs_intervals and _only_trials_were_recorded(trials, times):
        source.guesses.append(
            "All its spikes lie inside the trials table, so the time between the trials was taken "
            "to be unobserved; trials= settles it."
        )
        return trials
    source.facts.append(f"It has a table of {len(trials)} trials, which trials= would cut to.")
    return None


def _only_trials_were_recorded(trials: Array, times: Array) -> bool:
    """Test that no spike lies between the trials, although many would at the trials' rate."""
    edges = (trials + np.array([-_EDGE_TOLERANCE, _EDGE_TOLERANCE])).ravel()
    is_in_trial = np.searchsorted(np.sort(edges), times) % 2 == 1
    gap_to_trial_ratio = np.ptp(trials) / np.diff(trials).sum() - 1
    spikes_due = gap_to_trial_ratio * len(times)
    return bool(is_in_trial.all() and spikes_due > _MAX_SPIKES_DUE_BETWEEN_TRIALS)


def _whole_span(record: Record, times: Array) -> Array:
    """Return one interval around the units' observed time, or else around their spikes."""
    if record.observed:
        ends = np.concatenate(list(record.observed.values()))
        return np.array([[ends.min(), ends.max()]])
    return np.array([[times.min(), times.max() + STOP_MARGIN]])


def _complement(intervals: Array) -> Array:
    """Return the intervals that cover all other time, from -inf to inf."""
    edges = np.concatenate([[-np.inf], merged(intervals).ravel(), [np.inf]])
    gaps = edges.reshape(-1, 2)
    nonempty_gaps: Array = gaps[gaps[:, 0] < gaps[:, 1]]
    return nonempty_gaps


FORMAT = Format(
    "NWB", matches_head=is_nwb, suffix=".nwb", read_spikes=read_nwb, read_raster=_refuse_as_raster
)

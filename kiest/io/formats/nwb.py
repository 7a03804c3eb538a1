"""The units tables of a Neurodata Without Borders file."""

import warnings
from typing import Any

import numpy as np

from kiest.data.time_spans import merged, overlap
from kiest.io.formats.base import Format, is_hdf5
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.types import Array

_NAMES, _QUALITY = ("unit_name", "name"), ("quality", "group", "kslabel", "ks_label", "label")
_RAGGED = "spike_times", "obs_intervals"


def is_nwb(source: Source, head: bytes) -> bool:
    """Test for an HDF5 file that states a version of NWB."""
    if not is_hdf5(head):
        return False
    with source.parsing("an HDF5 file"), require("h5py", "io").File(source.path) as file:
        return "nwb_version" in file.attrs or "nwb_version" in file


def read_nwb(source: Source) -> Record:
    """Return the spikes of one table, with the time that was observed and valid."""
    pynwb = require("pynwb", "nwb")
    with source.parsing("an NWB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About versions of the schema.
        with pynwb.NWBHDF5IO(source.path, "r") as stream:
            nwb = stream.read()
            tables = {
                table.id.data.parent.name.strip("/"): _columns(table)
                for table in nwb.all_children()
                if isinstance(table, pynwb.misc.Units) and "spike_times" in table.colnames
            }
            trials, invalid = _intervals(nwb.trials), _intervals(nwb.invalid_times)
    source.contains += [f"{name} ({len(table['id'])} units)" for name, table in tables.items()]
    columns = _chosen(source, tables)
    labels = next((columns[name] for name in _NAMES if name in columns), columns["id"])
    if len(set(labels)) < len(labels):
        labels = [f"{label} (row {row})" for row, label in enumerate(labels)]
    record = Record(dict(zip(labels, columns["spike_times"], strict=True)), 1.0)
    if quality := next((columns[name] for name in _QUALITY if name in columns), None):
        record.quality = {u: word.strip().lower() for u, word in zip(labels, quality, strict=True)}
    observed = zip(labels, columns.get("obs_intervals", ()), strict=False)
    record.observed = {unit: rows for unit, rows in observed if len(rows)}
    times = np.concatenate([[], *record.trains.values()])
    if trials is not None:
        source.contains.append(f"trials ({len(trials)})")
        record.valid = _trials_to_use(source, trials, times, bool(record.observed))
    if invalid is not None and len(times):
        source.facts.append(f"{len(invalid)} stretch(es) are marked invalid, and were left out.")
        known = list(record.observed.values())
        ends = np.concatenate(known) if known else np.array([times.min(), times.max() + 1e-9])
        rest = np.r_[-np.inf, merged(invalid).ravel(), np.inf].reshape(-1, 2)
        whole = np.array([[ends.min(), ends.max()]]) if record.valid is None else record.valid
        record.valid = overlap(whole, rest[rest[:, 0] < rest[:, 1]])
    return record


def _columns(table: Any) -> dict[str, list[Any]]:
    columns = {"id": table.id[:].tolist()}
    for name in table.colnames:
        if name in _RAGGED:
            columns[name] = [np.asarray(table[name][row]) for row in range(len(table))]
        elif name.lower() in _NAMES + _QUALITY:
            words = [w.decode() if isinstance(w, bytes) else w for w in table[name][:]]
            columns |= {name.lower(): words} if all(isinstance(w, str) for w in words) else {}
    return columns


def _intervals(table: Any) -> Array | None:
    if table is None or not len(table):
        return None
    rows = np.column_stack([table["start_time"][:], table["stop_time"][:]])
    return rows if len(rows := rows[rows[:, 0] < rows[:, 1]]) else None


def _chosen(source: Source, tables: dict[str, Any]) -> dict[str, list[Any]]:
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
    return tables[name]


def _trials_to_use(source: Source, trials: Array, times: Array, is_observed: bool) -> Array | None:
    trials, wanted = merged(trials), source.option("trials")
    edges = (trials + np.array([-1e-6, 1e-6])).ravel()
    inside = np.searchsorted(np.sort(edges), times) % 2 == 1
    # Had the time between the trials been recorded, many spikes would lie there.
    between = np.ptp(trials) / np.diff(trials).sum() - 1
    if wanted is None and not is_observed and inside.all() and between * len(times) > 10:
        source.guesses.append(
            "All its spikes lie inside the trials table, so the time between the trials was taken "
            "to be unobserved; trials= settles it."
        )
        return trials
    if wanted is None:
        source.facts.append(f"It has a table of {len(trials)} trials, which trials= would cut to.")
    return trials if wanted else None


FORMAT = Format("NWB", matches_head=is_nwb, suffix=".nwb", read_spikes=read_nwb)

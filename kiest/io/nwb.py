"""The units table of a Neurodata Without Borders file."""

import warnings

import numpy as np

from kiest.data.spike_trains import SpikeTrains
from kiest.data.time_spans import merged, shared_time
from kiest.io.source import Source
from kiest.runtime.extras import require


def read_nwb(source: Source) -> SpikeTrains:
    """Return the spikes, with the stretches in which all the units were observed."""
    pynwb = require("pynwb", "nwb")
    with source.parsing("an NWB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About versions of the schema.
        with pynwb.NWBHDF5IO(source.path, "r") as stream:
            units = stream.read().units
            columns = {} if units is None else {"id": units.id[:].tolist()}
            for name in {"spike_times", "obs_intervals"} & set(getattr(units, "colnames", ())):
                columns[name] = [np.asarray(units[name][row]) for row in range(len(units))]
    if not columns.get("spike_times"):
        raise source.error("it has no units table with spike times.")
    labels = columns["id"]
    if len(set(labels)) < len(labels):
        labels = [f"{label} (row {row})" for row, label in enumerate(labels)]
    trains = dict(zip(labels, columns["spike_times"], strict=True))
    observed = [merged(rows) for rows in columns.get("obs_intervals", []) if len(rows)]
    if not observed:
        return SpikeTrains(trains)
    shared = shared_time(observed)
    if not len(shared):
        raise source.error("there is no time at which all its units were observed (obs_intervals).")
    source.facts.append(f"It was observed in {len(shared)} interval(s); the gaps are not silence.")
    if any(not np.array_equal(rows, shared) for rows in observed):
        source.guesses.append("The units' obs_intervals differ, so only their overlap is used.")
    return SpikeTrains(trains, shared)

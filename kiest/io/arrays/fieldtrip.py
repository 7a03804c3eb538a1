"""What the fields of FieldTrip's structs add to the general search for a raster or for spikes.

FieldTrip has no reader in ``formats``, because its structs are found by that search, and its spike
struct is read like any other cell array of times.
"""

import numpy as np

from kiest.io.arrays.variables import Variables, is_numeric, siblings
from kiest.io.record import Record
from kiest.io.source import Source


def is_in_raw_struct(variables: Variables, name: str) -> bool:
    """Test for a field of FieldTrip's raw data, whose ``trial`` has (channel, time) matrices."""
    fields = siblings(variables, name)
    trials = fields.get("trial")
    first_trial = trials[0] if isinstance(trials, list) and trials else trials
    is_spike_struct = "trialtime" in fields
    return {"time", "label"} <= fields.keys() and not is_spike_struct and is_numeric(first_trial, 2)


def add_trials(source: Source, record: Record, fields: Variables) -> None:
    """Give a record the trial of each spike and the trials' windows, from a spike struct."""
    with source.parsing("FieldTrip's spikes with a trial for each"):
        record.trials = {}
        for (unit, times), numbers in zip(record.trains.items(), fields["trial"], strict=True):
            # MATLAB counts the trials from 1.
            record.trials[unit] = np.reshape(numbers, times.shape).astype(int) - 1
        if "trialtime" in fields:
            record.windows = np.reshape(fields["trialtime"], (-1, 2))
            record.rate = 1.0

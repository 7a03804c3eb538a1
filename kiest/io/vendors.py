"""The files of recording systems, which Neo reads."""

import warnings

from kiest.data.spike_trains import as_spike_trains
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require

# Only these, since others of Neo's readers unpickle or run what is in a file.
READERS = {"NeuroExplorer": "NeuroExplorerIO", "Plexon": "PlexonIO", "Blackrock": "BlackrockIO"}


def read_with_neo(source: Source) -> Record:
    """Return the spike trains of a file's first segment."""
    reader = getattr(require("neo.io", "neo"), READERS[source.format])
    with source.parsing(f"a {source.format} file"), warnings.catch_warnings(action="ignore"):
        first, *rest = reader(str(source.path)).read_block(lazy=True).segments
        trains = as_spike_trains([train.load() for train in first.spiketrains])
    if rest:
        source.guesses.append(f"Only the first of its {len(rest) + 1} segments was read.")
    return Record(dict(trains), 1.0, valid=trains.intervals)

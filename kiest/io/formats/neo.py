"""The files of recording systems, which Neo reads: NeuroExplorer, Plexon and Blackrock."""

import inspect
import re
import shutil
import warnings
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from kiest.io.formats.base import Format, is_binary
from kiest.io.positions import Places, on_electrodes, optional_positions
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from neo.rawio.baserawio import BaseRawIO

# A reader gets only the settings that it takes, since the oldest supported Neo lacks these.
_READER_SETTINGS = {"progress_bar": False, "gap_tolerance_ms": 1.0}
# Plexon's channels for the start and the stop of recording, which also mark a pause.
_PLEXON_START_CHANNEL = "258"
_PLEXON_STOP_CHANNEL = "259"

# These three are in seconds.
# Neo's default limit is the time of a file's last block, which may not be its latest.
_NO_TIME_LIMIT = 4e9
# Segments that overlap by more than this show that the clock was restarted.
_MAX_SEGMENT_OVERLAP = 1e-3
# An interval does not hold its own stop, so a segment ends at least this long after its last spike.
_SEGMENT_MARGIN = 1e-6


def read_with_neo(source: Source, reader_name: str) -> Record:
    """Return a file's spike trains and recorded stretches, using a class of ``neo.rawio``."""
    reader_class = getattr(require("neo.rawio", "neo"), reader_name)
    with source.parsing(f"a {source.format} file"), warnings.catch_warnings(action="ignore"):
        if source.format == "Blackrock":
            return _read_blackrock(source, reader_class)
        return _read_file(source, reader_class, source.path)


def _read_blackrock(source: Source, reader_class: "type[BaseRawIO]") -> Record:
    """Read a NEV file with the NSx signals beside it, which show pauses, or else on its own."""
    if source.path.suffix == ".nev":
        with suppress(Exception):
            return _read_file(source, reader_class, source.path)
    # Neo finds the file by its suffix, and fails if the signals beside it do not fit. So it is
    # given the file under a name that it knows, in a folder with nothing else.
    if any(source.path.with_suffix(f".ns{number}").exists() for number in range(1, 7)):
        source.guesses.append("The NSx files beside it were not read, so no pause is known.")
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        isolated = Path(folder, "spikes.nev")
        try:
            isolated.symlink_to(source.path.resolve())
        except OSError:
            shutil.copyfile(source.path, isolated)
        return _read_file(source, reader_class, isolated)


def _read_file(source: Source, reader_class: "type[BaseRawIO]", path: Path) -> Record:
    parameters = inspect.signature(reader_class).parameters
    settings = {name: value for name, value in _READER_SETTINGS.items() if name in parameters}
    reader = reader_class(str(path), **settings)
    reader.parse_header()

    channels = reader.header["spike_channels"]
    if source.format == "NeuroExplorer":
        quality = None
        labels = _neuroexplorer_labels(channels)
    else:
        quality = _sorting_quality(source, channels)
        labels = dict(enumerate(quality))
    if not labels:
        return Record({}, 1.0)

    segments = [_read_segment(reader, index, labels) for index in range(reader.segment_count(0))]
    spans = np.array([_span(reader, index, trains) for index, trains in enumerate(segments)])
    if (spans[1:, 0] < spans[:-1, 1] - _MAX_SEGMENT_OVERLAP).any():
        source.guesses.append(
            f"Its clock starts again, so only the longest of its {len(spans)} segments was read."
        )
        longest = int(np.diff(spans).argmax())
        segments = [segments[longest]]
        spans = spans[[longest]]
    trains = {
        unit: np.concatenate([segment[unit] for segment in segments]) for unit in labels.values()
    }
    if source.format == "Plexon":
        start, stop = spans[0]
        spans = _without_plexon_pauses(reader, start, stop)
    record = Record(trains, 1.0, valid=spans[spans[:, 0] < spans[:, 1]], quality=quality)
    if source.format != "NeuroExplorer":  # Its units have names, but no channels.
        record.positions = optional_positions(source, lambda: _on_channels(list(trains)))
    return record


def _on_channels(units: list[Hashable]) -> Places:
    """Place the units by the channels in their labels, which are "channel-unit"."""
    channels = [int(str(unit).partition("-")[0]) for unit in units]
    return on_electrodes(units, channels, "channels")


def _neuroexplorer_labels(channels: Array) -> dict[int, Hashable]:
    """Return the label of each spike channel that is a unit, by the channel's index."""
    # A channel of waveforms repeats the times of a neuron, so it counts only if there is no other.
    indices = np.flatnonzero(channels["wf_units"] == "").tolist()
    if not indices:
        indices = list(range(len(channels)))
    names = channels["name"][indices].tolist()
    labels = names if len(set(names)) == len(indices) else indices
    return dict(zip(indices, labels, strict=True))


def _sorting_quality(source: Source, channels: Array) -> dict[Hashable, str]:
    """Return the quality of each of Plexon's or Blackrock's units, by the label "channel-unit"."""
    if source.format == "Plexon":
        names = channels["id"]
        reserved_units = {"0": "unsorted"}
    else:
        names = channels["name"]
        reserved_units = {"0": "unsorted", "255": "noise"}
    quality: dict[Hashable, str] = {}
    for name in names:
        channel, unit = re.findall(r"\d+", name)
        quality[f"{channel}-{unit}"] = reserved_units.get(unit, "sorted")
    if {"sorted", "unsorted"} <= set(quality.values()) and not source.is_set("groups"):
        source.guesses.append(
            "A channel's unsorted spikes were kept as its unit 0; groups=sorted leaves them out."
        )
    return quality


def _read_segment(
    reader: "BaseRawIO", segment: int, labels: dict[int, Hashable]
) -> dict[Hashable, Array]:
    """Return each unit's spike times in one segment, in seconds."""
    trains = {}
    for channel, label in labels.items():
        ticks = reader.get_spike_timestamps(0, segment, channel, 0.0, _NO_TIME_LIMIT)
        trains[label] = reader.rescale_spike_timestamp(ticks, "float64")
    return trains


def _span(reader: "BaseRawIO", segment: int, trains: dict[Hashable, Array]) -> tuple[float, float]:
    """Return a segment's start and stop, with the stop moved past its last spike if need be."""
    ends = [times.max() + _SEGMENT_MARGIN for times in trains.values() if len(times)]
    stop = max([reader.segment_t_stop(0, segment), *ends])
    return reader.segment_t_start(0, segment), stop


def _without_plexon_pauses(reader: "BaseRawIO", start: float, stop: float) -> Array:
    """Return the intervals of a span that are left without each pause, from a stop to a start."""
    starts = _event_times(reader, _PLEXON_START_CHANNEL)
    stops = _event_times(reader, _PLEXON_STOP_CHANNEL)
    if len(starts) and not (stops < starts[0]).any():
        start = starts[0]
    # A stop that no start follows resumes at infinity, and the caller drops that interval.
    resumptions = np.append(starts, np.inf)[np.searchsorted(starts, stops)]
    return np.column_stack([np.append(start, resumptions), np.append(stops, stop)])


def _event_times(reader: "BaseRawIO", channel_id: str) -> Array:
    """Return the sorted seconds of a channel's events, or none if there is no such channel."""
    ticks = []
    for index, channel in enumerate(reader.header["event_channels"]["id"]):
        if channel == channel_id:
            ticks = reader.get_event_timestamps(0, 0, index, 0.0, _NO_TIME_LIMIT)[0]
    seconds: Array = reader.rescale_event_timestamp(np.sort(ticks), "float64")
    return seconds


def _format(name: str, reader_name: str, *signatures: bytes) -> Format:
    def matches_head(source: Source, head: bytes) -> bool:
        return head.startswith(signatures) and is_binary(head)

    read_spikes = partial(read_with_neo, reader_name=reader_name)
    return Format(name, matches_head=matches_head, read_spikes=read_spikes)


# Check any further reader of Neo's before adding it: several unpickle or run what is in a file.
NEUROEXPLORER = _format("NeuroExplorer", "NeuroExplorerRawIO", b"NEX1")
PLEXON = _format("Plexon", "PlexonRawIO", b"PLEX")
BLACKROCK = _format("Blackrock", "BlackrockRawIO", b"NEURALEV", b"BREVENTS")

"""The files of recording systems, which Neo reads."""

import inspect
import re
import shutil
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from kiest.io.formats.base import Format, is_binary
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.types import Array

# Only these, since others of Neo's readers unpickle or run what is in a file.
READERS = {
    "NeuroExplorer": "NeuroExplorerRawIO",
    "Plexon": "PlexonRawIO",
    "Blackrock": "BlackrockRawIO",
}
# Some of these are newer than the oldest Neo that is supported.
_SETTINGS = {"progress_bar": False, "gap_tolerance_ms": 1.0}
_START, _STOP = "258", "259"  # Plexon's events, which also mark a pause.
_NEVER = 4e9  # Seconds. Neo's own limit is the last block of a file, which may not be its latest.


def read_with_neo(source: Source) -> Record:
    """Return the spike trains of a file, and the stretches in which it recorded."""
    kind = getattr(require("neo.rawio", "neo"), READERS[source.format])
    with source.parsing(f"a {source.format} file"), warnings.catch_warnings(action="ignore"):
        if source.format != "Blackrock":
            return _read(source, kind, source.path)
        if source.path.suffix == ".nev":
            with suppress(Exception):
                return _read(source, kind, source.path)
        # Neo finds the file by its suffix, and fails if the signals beside it do not fit.
        if any(source.path.with_suffix(f".ns{k}").exists() for k in range(1, 7)):
            source.guesses.append("The NSx files beside it were not read, so no pause is known.")
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            try:
                (alone := Path(folder, "spikes.nev")).symlink_to(source.path.resolve())
            except OSError:
                shutil.copyfile(source.path, alone)
            return _read(source, kind, alone)


def _read(source: Source, kind: Any, path: Path) -> Record:
    known = inspect.signature(kind).parameters
    reader = kind(str(path), **{name: v for name, v in _SETTINGS.items() if name in known})
    reader.parse_header()
    labels, quality = _units(source, reader.header["spike_channels"])
    if not labels:
        return Record({}, 1.0)
    segments = [_segment(reader, k, labels) for k in range(reader.segment_count(0))]
    spans = np.array([span for _, span in segments])
    if (spans[1:, 0] < spans[:-1, 1] - 1e-3).any():
        segments = [segments[longest := int(np.diff(spans).argmax())]]
        source.guesses.append(
            f"Its clock starts again, so only the longest of its {len(spans)} segments was read."
        )
        spans = spans[[longest]]
    trains = {u: np.concatenate([part[u] for part, _ in segments]) for u in labels.values()}
    valid = _frames(reader, *spans[0]) if source.format == "Plexon" else spans
    return Record(trains, 1.0, valid=valid[valid[:, 0] < valid[:, 1]], quality=quality)


def _segment(reader: Any, segment: int, labels: dict[int, Any]) -> tuple[dict[Any, Array], Any]:
    trains = {
        label: reader.rescale_spike_timestamp(
            reader.get_spike_timestamps(0, segment, k, 0.0, _NEVER), "float64"
        )
        for k, label in labels.items()
    }
    ends = [times.max() + 1e-6 for times in trains.values() if len(times)]  # Spans are half-open.
    stop = max([reader.segment_t_stop(0, segment), *ends])
    return trains, (reader.segment_t_start(0, segment), stop)


def _units(source: Source, channels: Array) -> tuple[dict[int, Any], dict[Any, str] | None]:
    """Return the label of each of Neo's channels that is a unit, and what the sorting says."""
    if source.format == "NeuroExplorer":
        # Waveforms repeat the times of their neurons.
        kept = np.flatnonzero(channels["wf_units"] == "").tolist() or list(range(len(channels)))
        names = channels["name"][kept].tolist()
        return dict(zip(kept, names if len(set(names)) == len(kept) else kept, strict=True)), None
    is_plexon = source.format == "Plexon"
    pairs = [re.findall(r"\d+", word) for word in channels["id" if is_plexon else "name"]]
    words = {"0": "unsorted"} if is_plexon else {"0": "unsorted", "255": "noise"}
    quality = {f"{channel}-{unit}": words.get(unit, "sorted") for channel, unit in pairs}
    if {"sorted", "unsorted"} <= set(quality.values()) and source.options.get("groups") is None:
        source.guesses.append(
            "A channel's unsorted spikes were kept as its unit 0; groups=sorted leaves them out."
        )
    return dict(enumerate(quality)), quality


def _frames(reader: Any, start: float, stop: float) -> Array:
    """Return the time of a Plexon file, less that from each stop to the next start."""
    events = {
        str(channel): reader.get_event_timestamps(0, 0, k, 0.0, _NEVER)[0]
        for k, channel in enumerate(reader.header["event_channels"]["id"])
        if channel in (_START, _STOP)
    }
    starts, stops = (
        reader.rescale_event_timestamp(np.sort(events.get(channel, [])), "float64")
        for channel in (_START, _STOP)
    )
    if len(starts) and not (stops < starts[0]).any():
        start = starts[0]
    resumed = np.append(starts, np.inf)[np.searchsorted(starts, stops)]
    return np.column_stack([np.append(start, resumed), np.append(stops, stop)])


def _format(name: str, *signatures: bytes) -> Format:
    def matches_head(source: Source, head: bytes) -> bool:
        return head.startswith(signatures) and is_binary(head)

    return Format(name, matches_head=matches_head, read_spikes=read_with_neo)


NEUROEXPLORER = _format("NeuroExplorer", b"NEX1")
PLEXON = _format("Plexon", b"PLEX")
BLACKROCK = _format("Blackrock", b"NEURALEV", b"BREVENTS")

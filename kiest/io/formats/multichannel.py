"""The HDF5 files of Multi Channel Systems, in their protocol "RawData".

A stream of spikes lists its entities in a table, and keeps each one's times in a data set that is
named after the entity's id. The rows of the table need not be in the order of those ids.
"""

import re
from collections.abc import Hashable

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.io.arrays.variables import Variables
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.roles import Role

_ENTITY = re.compile(r"(?P<stream>.+/Stream_\d+)/(TimeStampEntity|SegmentData_ts)_(?P<id>\d+)")
_MICROSECONDS = 1e6  # The times of cut-out waveforms are always in these.


def read_multichannel(source: Source, variables: Variables) -> Record | None:
    """Return the spikes of one stream, or None for another layout."""
    if "McsHdf5ProtocolType" not in variables:
        return None
    entities = [match for match in map(_ENTITY.fullmatch, variables) if match]
    stream = _choose_stream(source, list(dict.fromkeys(match["stream"] for match in entities)))
    times = {int(m["id"]): np.ravel(variables[m[0]]) for m in entities if m["stream"] == stream}
    source.assign([match[0] for match in entities if match["stream"] == stream], Role.UNITS)
    with source.parsing("a file of Multi Channel Systems"):
        if "TimeStampStream" in stream:
            table = f"{stream}/InfoTimeStamp"
            ids = variables[f"{table}.TimeStampEntityID"]
            channels = _texts(variables[f"{table}.SourceChannelLabels"])
            (exponent,) = set(variables[f"{table}.Exponent"].tolist())
            rate = 10.0**-exponent
        else:
            table = f"{stream}/InfoSegment"
            ids = variables[f"{table}.SegmentID"]
            channels = _source_channels(variables, stream)
            rate = _MICROSECONDS
    source.assign([name for name in variables if name.startswith(table)], Role.DETAILS)

    has_distinct_channels = len(set(channels)) == len(channels) and all(channels)
    trains: dict[Hashable, Array] = {
        channel if has_distinct_channels else f"{channel}-{entity}": times.get(entity, np.empty(0))
        for entity, channel in zip(ids.tolist(), channels, strict=True)
    }
    record = Record({unit: trains[unit] for unit in sorted(trains, key=natural_order)}, rate)
    recording = stream.rsplit("/", 2)[0]
    start, duration = (variables.get(f"{recording}.{x}", 0) for x in ("TimeStamp", "Duration"))
    span = np.array([[start, start + duration]]) * rate / _MICROSECONDS
    stamps = record.all_times()
    if duration > 0 and ((stamps >= span[0, 0]) & (stamps <= span[0, 1])).all():
        record.valid = span
    return record


def _choose_stream(source: Source, streams: list[str]) -> str:
    if not streams:
        raise source.error(
            "it holds no stream of spikes, only raw or other signals. Export it again with the "
            "stream of a spike detector."
        )
    wanted = source.option("variable")
    # A detector writes its spikes both as time stamps and with their waveforms.
    stamped = [stream for stream in streams if "TimeStampStream" in stream]
    choices = (stamped or streams) if wanted is None else [s for s in streams if s == wanted]
    if len(choices) != 1:
        problem = f"set variable= to one of its streams of spikes: {', '.join(streams)}."
        raise source.unclear(problem, "read_spikes", [{"variable": name} for name in streams])
    return choices[0]


def _source_channels(variables: Variables, stream: str) -> list[str]:
    """Return the label of the channel from which each entity's waveforms were cut."""
    channel_ids = _texts(variables[f"{stream}/InfoSegment.SourceChannelIDs"])
    label_of = dict(
        zip(
            _texts(variables.get(f"{stream}/SourceInfoChannel.ChannelID", [])),
            _texts(variables.get(f"{stream}/SourceInfoChannel.Label", [])),
            strict=True,
        )
    )
    return [label_of.get(channel, channel) for channel in channel_ids]


def _texts(values: Array) -> list[str]:
    return [
        (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
        for value in np.ravel(values).tolist()
    ]


FORMAT = Format("Multi Channel Systems", spikes_in_variables=read_multichannel)

"""Where the clusters in a folder of Kilosort or Phy lie: each is at its best channel."""

import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.formats.folder_files import load_array
from kiest.io.positions import Places, rows_at
from kiest.io.source import Source
from kiest.io.tables.text import read_text
from kiest.runtime.types import Array

_COORDINATES_FILE = "channel_positions.npy"
_UNWHITENING_FILE = "whitening_mat_inv.npy"
_TEMPLATE_FILES = ("templates.npy", "spike_templates.npy")
# Sparse templates have a few channels each, which this file lists. Sorters spell it in two ways.
_TEMPLATE_CHANNEL_FILES = ("template_ind.npy", "templates_ind.npy")
_CHANNEL_MAP_IS_OFF = re.compile(rb"^show_mapped_channels\s*=\s*(False|0)", re.MULTILINE)


def find_phy_positions(
    source: Source, units: list[Hashable], spike_clusters: Array
) -> Places | None:
    """Return the coordinates of each cluster's best channel."""
    folder = source.path
    if not (folder / _COORDINATES_FILE).exists():
        return None
    listed_channels = _read_listed_channels(folder / "cluster_info.tsv")
    has_templates = all((folder / name).exists() for name in _TEMPLATE_FILES)
    # A table that lacks some clusters may be from an earlier sorting, so templates are preferred.
    is_listed = [unit in listed_channels for unit in units]
    if all(is_listed) or (listed_channels and not has_templates):
        units = [unit for unit in units if unit in listed_channels]
        channels = _without_channel_map(source, [listed_channels[unit] for unit in units])
        origin = "cluster_info.tsv"
    elif has_templates:
        channels = _peak_channels(source, units, spike_clusters)
        origin = "templates.npy"
    else:
        return None
    coordinates = load_array(source, folder, _COORDINATES_FILE)
    rows = rows_at(coordinates, channels, _COORDINATES_FILE)
    return Places(dict(zip(units, rows, strict=True)), f"{origin} and {_COORDINATES_FILE}")


def _read_listed_channels(path: Path) -> dict[Hashable, int]:
    """Return the column ``ch`` of Phy's table by cluster, or nothing if there is none."""
    if not path.exists():
        return {}
    rows = [[cell.lower() for cell in cells] for cells in read_text(Source(path)).rows()]
    channels: dict[Hashable, int] = {}
    for row in rows[1:]:
        cells = dict(zip(rows[0], row, strict=False))
        cluster = cells.get("cluster_id", cells.get("id"))
        channel = cells.get("ch")
        if cluster and channel:
            try:
                channels[int(float(cluster))] = int(float(channel))
            except ValueError:
                raise ValueError(f"{path.name} has {channel!r} for cluster {cluster}") from None
    return channels


def _without_channel_map(source: Source, raw_channels: list[int]) -> list[int]:
    """Return the row of channel_positions.npy for each channel that Phy lists.

    Phy numbers channels as in the raw data. The sorter may have dropped or reordered some, and
    channel_map.npy has the raw channel of each row. A setting makes Phy list the rows instead.
    """
    settings = source.path / "params.py"
    if settings.exists() and _CHANNEL_MAP_IS_OFF.search(settings.read_bytes()):
        return raw_channels
    if not (source.path / "channel_map.npy").exists():
        return raw_channels
    channel_map = np.ravel(load_array(source, source.path, "channel_map.npy")).tolist()
    row_of_channel = {channel: row for row, channel in enumerate(channel_map)}
    for channel in raw_channels:
        if channel not in row_of_channel:
            raise ValueError(f"channel {channel} of cluster_info.tsv is not in channel_map.npy")
    return [row_of_channel[channel] for channel in raw_channels]


def _peak_channels(source: Source, units: list[Hashable], spike_clusters: Array) -> list[int]:
    """Return the channel on which each cluster's commonest template is largest.

    Merging and splitting change the clusters of spikes, but not their templates.
    """
    folder = source.path
    templates = load_array(source, folder, "templates.npy")
    spike_templates = load_array(source, folder, "spike_templates.npy")
    if templates.ndim != 3:
        raise ValueError("templates.npy does not have the axes template, time and channel")
    if spike_templates.size != spike_clusters.size:
        raise ValueError("spike_templates.npy does not have one entry for each spike")
    n_templates, _, n_channels = templates.shape
    template_channels = np.broadcast_to(np.arange(n_channels), (n_templates, n_channels))
    if any((folder / name).exists() for name in _TEMPLATE_CHANNEL_FILES):
        template_channels = load_array(source, folder, *_TEMPLATE_CHANNEL_FILES)
    elif n_channels != len(load_array(source, folder, _COORDINATES_FILE)):
        raise ValueError(f"templates.npy and {_COORDINATES_FILE} differ in their channels")

    # The templates are stored whitened, which shrinks those on a noisy channel.
    has_matrix = (folder / _UNWHITENING_FILE).exists()
    unwhitening = load_array(source, folder, _UNWHITENING_FILE) if has_matrix else None
    templates_of_unit = from_vectors(source, spike_templates, spike_clusters).trains
    channels = []
    for unit in units:
        numbers, counts = np.unique(templates_of_unit[unit], return_counts=True)
        commonest = numbers[counts.argmax()]
        waveforms = rows_at(templates, commonest, "templates.npy")
        if unwhitening is not None:
            used = template_channels[int(commonest)].astype(int)
            waveforms = np.where(used >= 0, waveforms, 0) @ unwhitening[np.ix_(used, used)]
        amplitudes = np.nan_to_num(np.ptp(waveforms, axis=0))
        channels.append(int(template_channels[int(commonest), amplitudes.argmax()]))
    return channels

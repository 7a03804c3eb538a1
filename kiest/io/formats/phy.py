"""The folder that Kilosort writes and Phy curates."""

import re
from collections.abc import Hashable
from pathlib import Path

from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.formats.base import Format
from kiest.io.formats.folder_files import load_array, read_sample_rate
from kiest.io.formats.phy_positions import find_phy_positions
from kiest.io.positions import optional_positions
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.tables.cells import parse_cell, tidy
from kiest.io.tables.delimited import read_rows

_SAMPLE_RATE = re.compile(
    r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE][-+]?\d+)?)\s*(?:#.*)?$", re.MULTILINE
)
# In both lists, what a person curated comes before what the sorter wrote.
_UNIT_FILES = ("spike_clusters.npy", "spike_templates.npy")
_QUALITY_FILES = (
    "cluster_group.tsv",
    "cluster_groups.csv",
    "cluster_info.tsv",
    "cluster_KSLabel.tsv",
)


def is_phy_folder(path: Path) -> bool:
    if not path.is_dir():
        return False
    names = {file.name for file in path.iterdir()}
    return "spike_times.npy" in names and not names.isdisjoint(_UNIT_FILES)


def read_phy(source: Source) -> Record:
    """Return the spikes in samples, with the rate in params.py, and what is known of clusters."""
    folder = source.path
    times = load_array(source, folder, "spike_times.npy")
    units = load_array(source, folder, *_UNIT_FILES)
    record = from_vectors(source, times, units)
    record.rate = read_sample_rate(folder / "params.py", _SAMPLE_RATE)
    record.rate_from = "params.py"
    for name in _QUALITY_FILES:
        record.quality = _read_quality(folder / name)
        if record.quality:
            break
    labels = list(record.trains)
    record.positions = optional_positions(source, lambda: find_phy_positions(source, labels, units))
    return record


def _read_quality(path: Path) -> dict[Hashable, str]:
    """Return each cluster's label, such as "good", or no labels if there is no such file."""
    if not path.exists():
        return {}
    rows = [[tidy(cell).lower() for cell in cells] for _, cells in read_rows(Source(path))]
    id_column = _find_column(rows, ["cluster_id", "id"], default=0)
    label_column = _find_column(rows, ["group", "kslabel"], default=1)
    labels = {
        parse_cell(row[id_column], "."): row[label_column]
        for row in rows
        if len(row) > max(id_column, label_column)
    }
    return {cluster: label for cluster, label in labels.items() if cluster is not None and label}


def _find_column(rows: list[list[str]], names: list[str], default: int) -> int:
    """Return the column of the first of these names that any row holds."""
    for name in names:
        for row in rows:
            if name in row:
                return row.index(name)
    return default


FORMAT = Format(
    "Phy",
    matches_path=is_phy_folder,
    member_files=re.compile(r"spike_(times|clusters)\.npy|params\.py"),
    read_spikes=read_phy,
)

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
from kiest.io.tables.text import read_text
from kiest.validation.roles import Role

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
    record.quality = read_curation(source)
    source.assign(next(name for name in _UNIT_FILES if (folder / name).exists()), Role.UNITS)
    labels = list(record.trains)
    record.positions = optional_positions(source, lambda: find_phy_positions(source, labels, units))
    return record


def read_curation(source: Source) -> dict[Hashable, str]:
    """Return the labels of the clusters in a folder that Phy has opened."""
    quality: dict[Hashable, str] = {}
    for name in _QUALITY_FILES:
        # A person may have labelled only some clusters. Kilosort's labels fill in for the rest.
        found = _read_quality(source.path / name)
        unlabelled = [unit for unit in found if quality.get(unit, "unsorted") == "unsorted"]
        quality |= {unit: found[unit] for unit in unlabelled}
        if unlabelled:
            source.assign(name, Role.DETAILS)
            source.facts.append(f"The labels of {len(unlabelled):,} cluster(s) come from {name}.")
    return quality


def _read_quality(path: Path) -> dict[Hashable, str]:
    """Return each cluster's label, such as "good", or no labels if there is no such file."""
    if not path.exists():
        return {}
    rows = [[cell.lower() for cell in cells] for cells in read_text(Source(path)).rows()]
    id_column = _find_column(rows, ["cluster_id", "id"], default=0)
    labels: dict[Hashable, str] = {}
    # Where a table has both columns, what a person wrote replaces what Kilosort did.
    for names in ["kslabel", "group"], ["group", "kslabel"]:
        column = _find_column(rows, names, default=1)
        for row in rows:
            is_whole = len(row) > max(id_column, column) and row[column]
            if is_whole and re.fullmatch(r"\d+(\.0*)?", row[id_column]):
                labels[int(float(row[id_column]))] = row[column]
    return labels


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
    roles={
        r"spike_times\.npy": Role.TIME,
        r"params\.py|cluster_info\.tsv|(channel_\w+|templates|spike_templates)\.npy": Role.DETAILS,
    },
)

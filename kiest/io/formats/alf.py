"""ALF, the layout of folders that the International Brain Laboratory uses."""

import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.formats.base import Format
from kiest.io.formats.folder_files import load_array
from kiest.io.formats.phy import read_curation
from kiest.io.positions import Places, optional_positions, rows_at
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.roles import Role

_ROLES = {"spikes.times": Role.TIME, "spikes.clusters": Role.UNITS}


def is_alf_folder(path: Path) -> bool:
    return path.is_dir() and bool(_file_names(path, "spikes.times"))


def read_alf(source: Source) -> Record:
    """Return the spikes, which ALF keeps in seconds, and any labels of their clusters."""
    times = _load_attribute(source, "spikes.times")
    units = _load_attribute(source, "spikes.clusters")
    record = from_vectors(source, times, units)
    record.rate = 1.0
    record.quality = (_read_quality(source) or {}) | read_curation(source) or None
    clusters = list(record.trains)
    record.positions = optional_positions(source, lambda: _find_positions(source, clusters))
    return record


def _newest(folder: Path, pattern: str) -> list[str]:
    """Return the files that fit a pattern, from the newest revision that has any.

    A revision is a folder such as "#2024-05-06#". It holds only the files that it replaces.
    """
    revisions = sorted(path for path in folder.glob("#*#") if path.is_dir())
    for place in [*reversed(revisions), folder]:
        paths = [path for path in place.iterdir() if re.fullmatch(pattern, path.name)]
        if paths:
            return sorted(path.relative_to(folder).as_posix() for path in paths)
    return []


def _file_names(folder: Path, attribute: str) -> list[str]:
    """Return the files of an attribute such as spikes.times, with any namespace, clock or part."""
    return _newest(folder, rf"(_.+_)?{re.escape(attribute)}([._].+)?\.npy")


def _load_attribute(source: Source, attribute: str) -> Array:
    """Return the dataset with the shortest name, joined from its parts if it has several."""
    files_of_dataset: dict[str, list[str]] = {}
    for name in sorted(_file_names(source.path, attribute), key=natural_order):
        dataset = re.sub(r"(\.part\d+).*", ".npy", name)
        files_of_dataset.setdefault(dataset, []).append(name)
    if not files_of_dataset:
        raise source.error(f"it has no {attribute}.npy.")
    chosen = min(files_of_dataset, key=len)
    if len(files_of_dataset) > 1:
        source.guesses.append(f"Of {', '.join(files_of_dataset)}, only {chosen} was read.")
    source.assign(files_of_dataset[chosen], _ROLES.get(attribute, Role.DETAILS))
    if "/" in chosen:
        revision, name = chosen.split("/")
        source.roles.pop(revision, None)
        source.facts.append(f"{attribute} comes from the newest revision, {revision}.")
        if name in source.roles:
            source.assign(name, Role.LEFT_OUT, "a revision replaces it")
    parts = [load_array(source, source.path, name) for name in files_of_dataset[chosen]]
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([np.ravel(part) for part in parts])


def _find_positions(source: Source, clusters: list[Hashable]) -> Places | None:
    """Return the coordinates of each cluster's channel, or else its depth.

    A cluster's number is its row in the attributes of ``clusters``.
    """

    def has(attribute: str) -> bool:
        return bool(_file_names(source.path, attribute))

    def of_clusters(attribute: str) -> Array:
        return rows_at(np.ravel(_load_attribute(source, attribute)), np.array(clusters), attribute)

    if has("clusters.channels") and has("channels.localCoordinates"):
        coordinates = _load_attribute(source, "channels.localCoordinates")
        rows = rows_at(coordinates, of_clusters("clusters.channels"), "channels.localCoordinates")
        origin = "clusters.channels and channels.localCoordinates"
    elif has("clusters.depths"):
        rows = of_clusters("clusters.depths")
        origin = "clusters.depths"
    else:
        return None
    return Places(dict(zip(clusters, rows, strict=True)), origin)


def _read_quality(source: Source) -> dict[Hashable, str] | None:
    """Return each cluster's label from the first table of metrics, if that has labels."""
    folder = source.path
    names = _newest(folder, r"clusters\.metrics.*\.(csv|pqt)")
    if not names:
        return None
    path = folder / names[0]
    pandas = require("pandas", "io")
    with source.parsing(f"a folder with a table in {path.name}"):
        metrics = pandas.read_csv(path) if path.suffix == ".csv" else pandas.read_parquet(path)
    if "ks2_label" not in metrics and "label" not in metrics:
        return None
    source.assign(names[0], Role.DETAILS)
    labels = metrics.get("ks2_label", pandas.Series("", metrics.index)).fillna("").astype(str)
    if "label" in metrics:
        # This is the share of IBL's tests that a cluster passed. A good one has passed them all.
        labels = labels.where(labels == "noise", "mua").mask(metrics["label"] == 1, "good")
        source.facts.append("A cluster is good if its label in the metrics is 1.")
    clusters = metrics.get("cluster_id", metrics.index)
    return dict(zip(clusters, labels, strict=True))


FORMAT = Format(
    "ALF",
    matches_path=is_alf_folder,
    member_files=re.compile(r"(_.+_)?spikes\.(times|clusters).*npy"),
    read_spikes=read_alf,
)

"""Neurosuite's text files: for each electrode group, samples in .res and clusters in .clu."""

import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.formats.base import Format
from kiest.io.formats.folder_files import read_sample_rate
from kiest.io.positions import on_electrodes, optional_positions
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.roles import Role

# The number of the electrode group may stand after "res" or before it.
_RES_FILE = re.compile(r"(?P<recording>.+?)\.(?:res\.(?P<after>\d+)|(?P<before>\d+)\.res)")
# The video and the derived files have a samplingRate too, so this stays in acquisitionSystem.
_SAMPLE_RATE = re.compile(
    r"\A(?:.*?<acquisitionSystem>)?(?:(?!</acquisitionSystem>).)*?"
    r"<samplingRate>\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)\s*</samplingRate>",
    re.DOTALL,
)
_FIRST_NEURON = 2  # By convention, clusters 0 and 1 are not neurons.


def is_neurosuite(path: Path) -> bool:
    """Test for a .res or .clu file, or a folder with a .res file."""
    return bool(_res_files(path))


def read_neurosuite(source: Source) -> Record:
    """Return the spikes in samples, with the rate in the recording's XML file."""
    res_files = _res_files(source.path)
    recordings = {match["recording"] for match in res_files.values()}
    if len(recordings) > 1:
        raise source.error(
            f"it holds several recordings, {sorted(recordings)}. Name the .res files of one."
        )
    trains: dict[Hashable, Array] = {}
    quality: dict[Hashable, str] = {}
    groups: dict[Hashable, int] = {}
    for path in sorted(res_files, key=lambda path: natural_order(path.name)):
        group = res_files[path]["after"] or res_files[path]["before"]
        for cluster, train in _read_group(source, path).items():
            label = f"{group}-{cluster}" if len(res_files) > 1 else cluster
            is_noise = isinstance(cluster, int) and cluster < _FIRST_NEURON
            trains[label] = train
            groups[label] = int(group)
            quality[label] = "noise" if is_noise else "unsorted"
    settings = next(iter(res_files)).with_name(f"{recordings.pop()}.xml")
    record = Record(
        trains, read_sample_rate(settings, _SAMPLE_RATE), settings.name, quality=quality
    )
    if groups:
        places = on_electrodes(groups, list(groups.values()), "electrode groups")
        record.positions = optional_positions(source, lambda: places)
    return record


def _res_files(path: Path) -> dict[Path, re.Match[str]]:
    """Return the .res files of a folder, or the one of a file's pair, with their parsed names."""
    if path.is_dir():
        candidates = list(path.glob("[!.]*"))  # macOS puts a "._" file beside each that it copies.
    else:
        candidates = [path.with_name(path.name.replace(".clu", ".res"))]
    matches = {file: _RES_FILE.fullmatch(file.name) for file in candidates}
    return {file: match for file, match in matches.items() if match}


def _read_group(source: Source, res_file: Path) -> dict[Hashable, Array]:
    """Return the samples of each cluster of one electrode group."""
    with source.parsing("a pair of .res and .clu files"):
        clu_file = res_file.with_name("clu".join(res_file.name.rsplit("res", 1)))
        samples = np.array(res_file.read_bytes().split(), np.int64)
        clusters = np.array(clu_file.read_bytes().split(), np.int64)
    if not len(samples):
        return {}
    # The first line of a .clu file is the number of clusters.
    return from_vectors(source, samples, clusters[1:]).trains


FORMAT = Format(
    "Neurosuite",
    matches_path=is_neurosuite,
    read_spikes=read_neurosuite,
    roles={r".*\.res(\.\d+)?": Role.TIME, r".*\.clu(\.\d+)?": Role.UNITS, r".*\.xml": Role.DETAILS},
)

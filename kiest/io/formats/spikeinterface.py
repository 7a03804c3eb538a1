"""The sortings that SpikeInterface saves, as a folder or as an NPZ file."""

import json
from pathlib import Path

import numpy as np

from kiest.io.arrays.spike_vectors import from_segments
from kiest.io.arrays.variables import Variables, load_numpy
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.source import Source

_INFO_FILE = "numpysorting_info.json"


def is_sorting_folder(path: Path) -> bool:
    return path.is_dir() and any(file.name == _INFO_FILE for file in path.iterdir())


def read_sorting_folder(source: Source) -> Record:
    """Read the folder that a sorting's ``save`` writes, and none of the pickles beside it."""
    variables = load_numpy(Source(source.path / "spikes.npy"))
    with source.parsing("a folder of SpikeInterface"):
        info = json.loads((source.path / _INFO_FILE).read_text("utf-8"))
        samples = variables["spikes.sample_index"]
        unit_indices = variables["spikes.unit_index"]
        segment_indices = variables["spikes.segment_index"]
        labels = np.array(info["unit_ids"])
        segments = []
        for segment in range(info["num_segments"]):
            in_segment = segment_indices == segment
            segments.append((samples[in_segment], labels[unit_indices[in_segment]]))
        return from_segments(source, segments, labels, info["sampling_frequency"])


def read_sorting_npz(source: Source, variables: Variables) -> Record | None:
    """Read what ``NpzSortingExtractor`` writes, or return None for other variables."""
    if not {"unit_ids", "sampling_frequency", "spike_indexes_seg0"} <= variables.keys():
        return None
    with source.parsing("a sorting of SpikeInterface"):
        n_segments = sum(name.startswith("spike_indexes_seg") for name in variables)
        segments = [
            (variables[f"spike_indexes_seg{segment}"], variables[f"spike_labels_seg{segment}"])
            for segment in range(n_segments)
        ]
        rate = variables["sampling_frequency"].item()
        return from_segments(source, segments, variables["unit_ids"], rate)


FORMAT = Format(
    "SpikeInterface",
    matches_path=is_sorting_folder,
    read_spikes=read_sorting_folder,
    spikes_in_variables=read_sorting_npz,
)

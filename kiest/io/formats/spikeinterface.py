"""The sortings that SpikeInterface saves, as a folder or an NPZ file, and its analyzers' folders.

Each gives what the object that SpikeInterface loads from it gives. None of them keeps the time at
which its recording started, so the times count from the start of each segment.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.arrays.variables import Variables, load_numpy
from kiest.io.formats.base import Format
from kiest.io.positions import Places, optional_positions
from kiest.io.record import STOP_MARGIN, Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.roles import Role
from kiest.validation.spikes.containers.unit_properties import (
    PROPERTY_NAMES,
    find_positions,
    find_quality,
)

_INFO_FILE = "numpysorting_info.json"
_NPZ_FILE = "sorting_cached.npz"  # The older kind of folder has this instead.
# These lie in the folder of an analyzer, beside its folder "sorting".
_RECORDING_FILE = "recording_info/recording_attributes.json"
_LOCATIONS_FILE = "extensions/unit_locations/unit_locations.npy"


def is_sorting_folder(path: Path) -> bool:
    is_sorting = (path / _INFO_FILE).is_file() or (path / _NPZ_FILE).is_file()
    return is_sorting or _is_analyzer_folder(path)


def _is_analyzer_folder(path: Path) -> bool:
    return (path / "sorting" / _INFO_FILE).is_file() and (path / _RECORDING_FILE).is_file()


def read_sorting_folder(source: Source) -> Record:
    """Read the folder of a sorting or an analyzer, and none of the pickles in it."""
    if (source.path / _NPZ_FILE).is_file():
        return _read_npz_folder(source)
    is_analyzer = _is_analyzer_folder(source.path)
    folder = source.path / "sorting" if is_analyzer else source.path
    variables = load_numpy(Source(folder / "spikes.npy"))
    with source.parsing("a folder of SpikeInterface"):
        info = json.loads((folder / _INFO_FILE).read_text("utf-8"))
        samples = variables["spikes.sample_index"]
        unit_indices = variables["spikes.unit_index"]
        segment_indices = variables["spikes.segment_index"]
        labels = np.array(info["unit_ids"])
        segments = []
        for segment in range(info["num_segments"]):
            in_segment = segment_indices == segment
            segments.append((samples[in_segment], labels[unit_indices[in_segment]]))

        property_files = _property_files(folder)
        n_samples = None
        if is_analyzer:
            n_samples = json.loads((source.path / _RECORDING_FILE).read_bytes())["num_samples"]
            if (source.path / _LOCATIONS_FILE).exists():
                property_files["unit_locations"] = source.path / _LOCATIONS_FILE
        record = _from_segments(source, segments, labels, info["sampling_frequency"], n_samples)
        _add_properties(source, record, property_files)
        return record


def _read_npz_folder(source: Source) -> Record:
    record = read_sorting_npz(source, load_numpy(Source(source.path / _NPZ_FILE)))
    if record is None:
        raise source.error(f"its {_NPZ_FILE} is no sorting of SpikeInterface.")
    _add_properties(source, record, _property_files(source.path))
    return record


def _property_files(folder: Path) -> dict[str, Path]:
    return {name: folder / "properties" / f"{name}.npy" for name in PROPERTY_NAMES}


def _add_properties(source: Source, record: Record, files: dict[str, Path]) -> None:
    labels = np.array(list(record.trains))
    properties = _read_properties(source, files)
    record.positions = optional_positions(source, lambda: _find_places(labels, properties))
    record.quality = find_quality(labels.tolist(), properties) or None


def _find_places(labels: Array, properties: dict[str, Array]) -> Places | None:
    positions = find_positions(labels.tolist(), properties)
    return Places(positions, "their properties") if positions else None


def _read_properties(source: Source, files: dict[str, Path]) -> dict[str, Array]:
    """Load the files that exist. One that holds pickled objects is reported and left out."""
    properties = {}
    for name, path in files.items():
        if not path.exists():
            continue
        try:
            properties[name] = np.load(path, allow_pickle=False)
        except (ValueError, EOFError):
            source.guesses.append(f"{path.name} is not a plain array, and was left out.")
    return properties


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
        return _from_segments(source, segments, variables["unit_ids"], rate)


def _from_segments(
    source: Source,
    segments: Sequence[tuple[Array, Array]],
    labels: Array,
    rate: float,
    n_samples: Sequence[int] | None = None,
) -> Record:
    """Return a record of a sorting, in which each segment is a trial.

    For each segment, ``segments`` has the sample and the unit's label of each spike. ``labels``
    lists all the units in their order, the silent ones too. Without ``n_samples``, each of several
    segments ends just after its last spike.
    """
    samples, units = (np.concatenate(vectors) for vectors in zip(*segments, strict=True))
    record = from_vectors(source, samples, units)
    record.rate = float(rate)
    record.rate_from = "its sampling frequency"
    no_spikes = np.empty(0, int)
    record.trains = {unit: record.trains.get(unit, no_spikes) for unit in labels.tolist()}
    if len(segments) == 1:
        record.valid = None if n_samples is None else np.array([[0, n_samples[0]]])
        return record

    segment_numbers = np.repeat(np.arange(len(segments)), [len(times) for times, _ in segments])
    segments_by_unit = from_vectors(source, segment_numbers, units).trains
    record.trials = {unit: segments_by_unit.get(unit, no_spikes) for unit in record.trains}
    stops = n_samples or [times.max(initial=0) + STOP_MARGIN * rate for times, _ in segments]
    record.windows = np.column_stack([np.zeros(len(segments)), stops])
    return record


FORMAT = Format(
    "SpikeInterface",
    matches_path=is_sorting_folder,
    read_spikes=read_sorting_folder,
    spikes_in_variables=read_sorting_npz,
    roles={
        r"spikes.npy|sorting|sorting_cached.npz|spike_labels_seg\d+|unit_ids": Role.UNITS,
        r"spike_indexes_seg\d+": Role.TIME,
        "numpysorting_info.json|properties|recording_info|extensions": Role.DETAILS,
        "sampling_frequency|num_segment": Role.DETAILS,
    },
)

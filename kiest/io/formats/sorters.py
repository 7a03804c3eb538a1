"""What spike sorters and imaging pipelines write: Phy, ALF, Neurosuite, SpikeInterface, suite2p."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.io.arrays.raster_variables import imaged_cells
from kiest.io.arrays.spike_vectors import from_segments, from_vectors
from kiest.io.arrays.variables import load_numpy
from kiest.io.formats.detection import NEUROSUITE, alf_files, suite2p_planes
from kiest.io.names import SAMPLES
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.tables.cells import parse, tidy
from kiest.io.tables.delimited import read_rows
from kiest.runtime.extras import require

_RATE = re.compile(
    r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE][-+]?\d+)?)\s*(?:#.*)?$", re.MULTILINE
)
# The video and the derived files have a samplingRate too.
_XML_RATE = re.compile(
    r"\A(?:.*?<acquisitionSystem>)?(?:(?!</acquisitionSystem>).)*?"
    r"<samplingRate>\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)\s*</samplingRate>",
    re.DOTALL,
)
# A person's labels come before the sorter's.
_LABEL_FILES = "cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv"


def _array(source: Source, folder: Path, *patterns: str) -> Any:
    for pattern in patterns:
        for path in sorted(folder.glob(pattern), key=lambda path: len(path.name)):
            return next(iter(load_numpy(Source(path)).values()))
    raise source.error(f"it has no {patterns[0]}.")


def _stated(path: Path, pattern: re.Pattern[str]) -> float:
    """Read a rate from the text of a file, which is never run."""
    raw = path.read_bytes() if path.exists() else b""
    rates = pattern.findall(raw.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n"))
    return float(rates[-1].replace("_", "")) if rates else SAMPLES


def read_phy(source: Source) -> Record:
    """Read a folder of Kilosort or Phy."""
    times = _array(source, source.path, "spike_times.npy")
    units = _array(source, source.path, "spike_clusters.npy", "spike_templates.npy")
    record = from_vectors(source, times, units)
    record.rate, record.rate_from = _stated(source.path / "params.py", _RATE), "params.py"
    record.quality = next(filter(None, (_groups(source.path / n) for n in _LABEL_FILES)), {})
    return record


def _groups(path: Path) -> dict[Any, str]:
    """Return each cluster's label, from the columns that are named so or else the first two."""
    lines = read_rows(Source(path)) if path.exists() else []
    rows = [[tidy(cell).lower() for cell in cells] for _, cells in lines]
    unit, label = (
        next((row.index(name) for name in names for row in rows if name in row), default)
        for names, default in ((["cluster_id", "id"], 0), (["group", "kslabel"], 1))
    )
    found = {parse(row[unit], "."): row[label] for row in rows if len(row) > max(unit, label)}
    return {cluster: word for cluster, word in found.items() if cluster is not None and word}


def _alf_vector(source: Source, attribute: str) -> Any:
    """Return the dataset with the plainest name, joined from its parts if it has several."""
    datasets: dict[str, list[str]] = {}
    for name in sorted((p.name for p in alf_files(source.path, attribute)), key=natural_order):
        datasets.setdefault(re.sub(r"(\.part\d+).*", ".npy", name), []).append(name)
    if not datasets:
        raise source.error(f"it has no spikes.{attribute}.npy.")
    names = datasets[plainest := min(datasets, key=len)]
    if len(datasets) > 1:
        source.guesses.append(f"Of {', '.join(datasets)}, only {plainest} was read.")
    parts = [next(iter(load_numpy(Source(source.path / name)).values())) for name in names]
    return parts[0] if len(parts) == 1 else np.concatenate(list(map(np.ravel, parts)))


def read_alf(source: Source) -> Record:
    """Read a folder in the layout of the International Brain Laboratory."""
    record = from_vectors(source, _alf_vector(source, "times"), _alf_vector(source, "clusters"))
    record.rate = 1.0
    for path in [
        *source.path.glob("clusters.metrics*.csv"),
        *source.path.glob("clusters.metrics*.pqt"),
    ][:1]:
        pandas = require("pandas", "io")
        with source.parsing(f"a folder with a table in {path.name}"):
            table = (pandas.read_csv if path.suffix == ".csv" else pandas.read_parquet)(path)
        if "ks2_label" in table:
            labels = table["ks2_label"].fillna("").astype(str)
            record.quality = dict(zip(table.get("cluster_id", table.index), labels, strict=True))
    return record


def read_neurosuite(source: Source) -> Record:
    """Read pairs of .res and .clu files. By convention, clusters 0 and 1 are not neurons."""
    whole = source.path.is_dir()
    paths = (
        source.path.iterdir()
        if whole
        else [source.path.with_name(source.path.name.replace(".clu", ".res"))]
    )
    found = [(path, match) for path in paths if (match := NEUROSUITE.fullmatch(path.name))]
    if len(bases := {match[1] for _, match in found}) > 1:
        raise source.error(
            f"it holds several recordings, {sorted(bases)}. Name the .res files of one."
        )
    trains, quality = {}, {}
    for path, match in sorted(found, key=lambda item: natural_order(item[0].name)):
        with source.parsing("a pair of .res and .clu files"):
            clusters = path.with_name("clu".join(path.name.rsplit("res", 1)))
            times, units = (np.array(p.read_bytes().split(), np.int64) for p in (path, clusters))
        # The first line of a .clu file is the number of clusters.
        for unit, train in (
            from_vectors(source, times, units[1:]).trains if len(times) else {}
        ).items():
            label = f"{match[2] or match[3]}-{unit}" if len(found) > 1 else unit
            trains[label], quality[label] = train, "noise" if unit < 2 else "unsorted"
    settings = found[0][0].with_name(f"{bases.pop()}.xml")
    return Record(trains, _stated(settings, _XML_RATE), settings.name, quality=quality)


def read_spikeinterface(source: Source) -> Record:
    """Read the folder that a sorting's ``save`` writes, and none of the pickles beside it."""
    variables = load_numpy(Source(source.path / "spikes.npy"))
    with source.parsing("a folder of SpikeInterface"):
        info = json.loads((source.path / "numpysorting_info.json").read_text("utf-8"))
        times, units, segments = (
            variables[f"spikes.{x}_index"] for x in ("sample", "unit", "segment")
        )
        labels = np.array(info["unit_ids"])
        parts = [
            (times[segments == k], labels[units[segments == k]])
            for k in range(info["num_segments"])
        ]
        return from_segments(source, parts, labels, info["sampling_frequency"])


def read_suite2p(source: Source) -> Any:
    """Return the deconvolved activity of the regions that are cells, which needs a threshold."""
    planes = sorted(suite2p_planes(source.path), key=lambda plane: natural_order(plane.name))
    columns, is_cell = {}, []
    for plane in planes:
        activity, verdicts = (_array(source, plane, name) for name in ("spks.npy", "iscell.npy"))
        for cell, trace in imaged_cells(source, activity, verdicts).items():
            columns[f"{plane.name}-{cell}" if len(planes) > 1 else cell] = trace
        is_cell += verdicts[:, 0].tolist()
    if not columns:
        raise source.error("iscell.npy marks no region as a cell.")
    source.facts.append(f"{len(columns)} of {len(is_cell)} regions are cells, by iscell.npy.")
    # What a person marks in the view of all the planes is not written back to them.
    combined = planes[0].parent / "combined"
    if planes[0] != source.path and (combined / "iscell.npy").exists():
        marked = np.ravel(_array(source, combined, "iscell.npy"))[::2]
        if not np.array_equal(marked, is_cell):
            source.doubts.append(
                "The folder 'combined' marks other cells than the planes, which were read. If you "
                "chose the cells there, name that folder."
            )
    n_frames = min(map(len, columns.values()))  # The last volume may lack some planes.
    return require("pandas", "io").DataFrame({k: v[:n_frames] for k, v in columns.items()})

"""A folder written by Kilosort or Phy."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from kiest.data.spike_trains import SpikeTrains, as_spike_trains
from kiest.io.cells import parse, tidy
from kiest.io.delimited import read_rows
from kiest.io.source import Source
from kiest.io.variables import load_variables

_RATE = re.compile(
    r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE][-+]?\d+)?)\s*(?:#.*)?$", re.MULTILINE
)


def read_phy(source: Source, groups: Sequence[str] | str | None) -> SpikeTrains:
    """Return the spikes in samples, without the clusters labelled noise unless ``groups`` asks."""
    times = _vector(source, "spike_times.npy")
    trains = as_spike_trains(times, _vector(source, "spike_clusters.npy", "spike_templates.npy"))
    labels = _groups(source)
    wanted = groups.split(",") if isinstance(groups, str) else groups
    group = {unit: labels.get(unit) or "unsorted" for unit in trains}
    kept = [u for u in trains if (group[u] != "noise" if wanted is None else group[u] in wanted)]
    if not kept:
        raise source.error(
            f"no cluster is left: set groups= to some of {sorted(set(group.values()))}."
        )
    if wanted is None and len(kept) < len(trains):
        source.guesses.append(
            f"{len(trains) - len(kept)} noise cluster(s) were left out; groups= settles it."
        )
    return SpikeTrains({unit: trains[unit] for unit in kept})


def phy_sample_rate(source: Source) -> float:
    """Read the rate from the text of ``params.py``, which is never run."""
    path = source.path / "params.py"
    rates = _RATE.findall(path.read_text("utf-8-sig", "replace")) if path.exists() else []
    if not rates or not float(rates[-1]):
        raise source.error("no params.py gives its sample_rate as a number, so set sample_rate=.")
    return float(rates[-1])


def _vector(source: Source, *names: str) -> Any:
    for name in names:
        if (source.path / name).exists():
            return np.ravel(*load_variables(Source(source.path / name)).values())
    raise source.error(f"it is not a Kilosort or Phy folder, since it has no {names[0]}.")


def _groups(source: Source) -> dict[float | None, str]:
    """Return each cluster's label, from the columns that are named so or else the first two."""
    path = source.path / "cluster_group.tsv"
    lines = read_rows(Source(path), None, None) if path.exists() else []
    rows = [[tidy(cell).lower() for cell in cells] for _, cells in lines]
    unit, label = (
        next((row.index(name) for name in names for row in rows if name in row), default)
        for names, default in ((["cluster_id"], 0), (["group", "kslabel"], 1))
    )
    return {parse(row[unit], "."): row[label] for row in rows if len(row) > max(unit, label)}

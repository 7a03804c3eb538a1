"""The layouts of variables that simulators and toolboxes have fixed."""

import re
from typing import Any

import numpy as np

from kiest.io.arrays.spike_vectors import (
    from_segments,
    from_vectors,
    with_rate,
)
from kiest.io.arrays.variables import Variables, short
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array


def _sonata(source: Source, variables: Variables) -> Record | None:
    """``/spikes/<population>/timestamps`` and ``node_ids``, in milliseconds by default."""
    groups = [m[1] for n in variables if (m := re.fullmatch(r"(spikes(/[^/]+)?)/timestamps", n))]
    ids: Variables = {
        g: variables.get(f"{g}/node_ids", variables.get(f"{g}/gids", [])) for g in groups
    }
    if not (groups := [group for group in groups if np.size(ids[group])]):
        return None
    if (wanted := source.option("variable")) is not None:
        if not (
            kept := [g for g in groups if wanted.strip("/") in (g, short(g), f"{g}/timestamps")]
        ):
            raise source.error(
                f"it has no population {wanted!r}: set variable= to one of {groups}."
            )
        groups = kept
    trains: dict[Any, Array] = {}
    source.format, rates = "SONATA", set()
    for group in groups:
        part = from_vectors(source, variables[f"{group}/timestamps"], ids[group])
        rates.add(with_rate(part, variables, f"{group}/timestamps").rate or 1000.0)
        trains |= {
            f"{short(group)}-{u}" if len(groups) > 1 else u: t for u, t in part.trains.items()
        }
    if len(rates) > 1:
        raise source.error(
            f"its populations differ in their unit of time: set variable= to one of {groups}."
        )
    return Record(trains, rates.pop())


def _spikeinterface(source: Source, variables: Variables) -> Record | None:
    if not {"unit_ids", "sampling_frequency", "spike_indexes_seg0"} <= variables.keys():
        return None
    source.format = "SpikeInterface"
    with source.parsing("a sorting of SpikeInterface"):
        parts = [
            (variables[f"spike_indexes_seg{k}"], variables[f"spike_labels_seg{k}"])
            for k in range(sum(name.startswith("spike_indexes_seg") for name in variables))
        ]
        return from_segments(
            source, parts, variables["unit_ids"], variables["sampling_frequency"].item()
        )


def _cellexplorer(source: Source, variables: Variables) -> Record | None:
    if not {"spikes.times", "spikes.UID"} <= variables.keys() or source.options.get("variable"):
        return None
    source.format, cells = "CellExplorer", variables["spikes.times"]
    trains = [np.ravel(times) for times in (cells if isinstance(cells, list) else [cells])]
    for key in "spikes.cluID", "spikes.UID":  # Clusters are numbered anew on each shank.
        if len(labels := set(ids := np.ravel(variables.get(key, [])).astype(int).tolist())) == len(
            trains
        ):
            return Record(dict(zip(ids, trains, strict=False)), 1.0)
    raise source.error(f"it has {len(trains)} spike trains, but {len(labels)} ids in spikes.UID.")


LAYOUTS = _sonata, _spikeinterface, _cellexplorer

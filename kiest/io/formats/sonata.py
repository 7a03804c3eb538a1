"""SONATA's HDF5 files of spikes: ``/spikes/<population>/timestamps`` beside ``node_ids``."""

import re
from collections.abc import Hashable

import numpy as np

from kiest.io.arrays.spike_vectors import find_time_unit, from_vectors
from kiest.io.arrays.variables import Variables, short_name
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.roles import Role

_DEFAULT_RATE = 1000.0  # SONATA's times are in milliseconds unless an attribute says otherwise.


def read_sonata(source: Source, variables: Variables) -> Record | None:
    """Return the spikes of the populations, or None for variables with another layout."""
    node_ids = _node_ids_by_population(variables)
    if not node_ids:
        return None
    populations = _choose_populations(source, list(node_ids))
    trains: dict[Hashable, Array] = {}
    rates = set()
    for population in populations:
        timestamps = f"{population}/timestamps"
        record = from_vectors(source, variables[timestamps], node_ids[population])
        source.assign(timestamps, Role.TIME)
        ids = {f"{population}/node_ids", f"{population}/gids"} & variables.keys()
        source.assign(ids, Role.UNITS)
        find_time_unit(source, record, variables, timestamps)
        rates.add(record.rate or _DEFAULT_RATE)
        for node, train in record.trains.items():
            label = f"{short_name(population)}-{node}" if len(populations) > 1 else node
            trains[label] = train
    if len(rates) > 1:
        raise source.error(
            f"its populations differ in their unit of time: set variable= to one of {populations}."
        )
    return Record(trains, rates.pop())


def _node_ids_by_population(variables: Variables) -> dict[str, Array]:
    """Return the node of each spike, by the HDF5 group of each population that has spikes."""
    node_ids = {}
    for name in variables:
        match = re.fullmatch(r"(spikes(/[^/]+)?)/timestamps", name)
        if match:
            population = match[1]
            older_ids = variables.get(f"{population}/gids", [])
            ids = np.asarray(variables.get(f"{population}/node_ids", older_ids))
            if ids.size:
                node_ids[population] = ids
    return node_ids


def _choose_populations(source: Source, populations: list[str]) -> list[str]:
    """Return the populations that the option ``variable`` names, or else all of them."""
    wanted = source.option("variable")
    if wanted is None:
        return populations
    chosen = [
        population
        for population in populations
        if wanted.strip("/") in (population, short_name(population), f"{population}/timestamps")
    ]
    if not chosen:
        raise source.error(
            f"it has no population {wanted!r}: set variable= to one of {populations}."
        )
    return chosen


FORMAT = Format("SONATA", spikes_in_variables=read_sonata)

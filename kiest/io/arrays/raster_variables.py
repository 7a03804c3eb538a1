"""Finding a raster among a file's variables."""

from typing import Any

import numpy as np
from scipy import sparse

from kiest.io.arrays.spike_variables import is_fieldtrip_raster
from kiest.io.arrays.spike_vectors import is_spike_table, spike_vectors
from kiest.io.arrays.variables import Variables, choose, is_numeric, unit_names
from kiest.io.axes import arrange
from kiest.io.source import Source
from kiest.io.spike_heuristics import padded_trains
from kiest.runtime.extras import require
from kiest.runtime.memory import row_chunks


def _is_raster(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(is_numeric(trial, 2) for trial in value)
    return is_numeric(value, 2, 3) and min(value.shape) > 0


def _holds_spins(value: Any, most: float) -> bool:
    if isinstance(value, list):
        return all(_holds_spins(trial, most) for trial in value)
    values = value.data if sparse.issparse(value) else value
    chunks = (values[rows].astype(float) for rows in row_chunks(len(values), values[:1].size))
    return not any(((x < -1) | (x > most) | (x > np.floor(x))).any() for x in chunks)


def find_raster(source: Source, variables: Variables) -> Any:
    """Return the raster as (trial, time, spin), with its units' names if they stand beside it."""
    fitting = [name for name, value in variables.items() if _is_raster(value)]
    if len(variables) > 1:
        # Beside spike times, a table of whole numbers is not spike counts.
        nested = any(isinstance(v, list) and v and is_numeric(v[0], 1) for v in variables.values())
        most = 1 if spike_vectors(variables) or nested else np.inf
        fieldtrip = [name for name in fitting if is_fieldtrip_raster(variables, name)]
        spins = [name for name in fitting if _holds_spins(variables[name], most)]
        # A square matrix beside spike times is their network.
        spins = [n for n in spins if most > 1 or len(set(getattr(variables[n], "shape", ()))) != 1]
        fitting = fieldtrip or (["spins"] if "spins" in spins else spins or fitting * (most > 1))
    if (name := choose(source, variables, fitting, "raster")) is None:
        listing = ", ".join(source.contains[:30])
        raise source.is_spike_times(
            f"none of its variables ({listing}) is a raster; they may be spike times"
        )
    if not _is_raster(raster := variables[name]):
        raise source.is_spike_times(
            f"{name!r} is no raster with two or three axes; it may be spike times"
        )
    if isinstance(raster, np.ndarray) and (padded_trains(raster) or is_spike_table(raster)):
        raise source.is_spike_times(f"{name!r} holds spike times")
    stated = ("spin", "time") if is_fieldtrip_raster(variables, name) else None
    raster = arrange(source, raster, source.option("axes") or stated)
    first = raster[0] if isinstance(raster, list) else raster
    if sparse.issparse(first) or not (names := unit_names(variables, name, first.shape[-1])):
        return raster
    frame = require("pandas", "io").DataFrame
    if isinstance(raster, list) or raster.ndim == 3:
        return [frame(trial, columns=names) for trial in raster]
    return frame(raster, columns=names)

"""MAT, NPY and NPZ files: named arrays, among which to find the recording."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from kiest.data.spike_trains import SpikeTrains, as_spike_trains
from kiest.io.source import Source
from kiest.io.text_spikes import TIME, UNITS, matching
from kiest.runtime.extras import require
from kiest.runtime.memory import row_chunks


def load_variables(source: Source) -> dict[str, Any]:
    """Return the file's variables; the fields of a struct are named ``struct.field``."""
    if source.format == "MAT":
        with source.parsing("a MAT file"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About MATLAB objects, which are never the recording.
            return dict(_fields(require("pymatreader", "io").read_mat(source.path), ""))
    with source.parsing("a NumPy file"), source.path.open("rb") as stream:
        if stream.read(2) != b"PK":
            return {source.path.stem: np.load(source.path, mmap_mode="c", allow_pickle=False)}
        stream.seek(0)
        arrays = dict(np.load(stream, allow_pickle=False))
        if {"format", "shape", "data"} <= arrays.keys():
            return {source.path.stem: sparse.load_npz(source.path)}
        return arrays


def _fields(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _choose(
    source: Source, variables: dict[str, Any], fitting: list[str], wanted: str | None, kind: str
) -> Any:
    if wanted in variables or (wanted is None and len(fitting) == 1):
        name = wanted or fitting[0]
        guessed = wanted is None and len(variables) > 1
        note = f"The variable is {name!r}" + (
            f", the only {kind}; variable= settles it." if guessed else "."
        )
        (source.guesses if guessed else source.facts).append(note)
        return variables[name]
    listing = ", ".join(
        f"{name} {getattr(value, 'shape', '')}".strip() for name, value in variables.items()
    )
    if wanted is not None:
        raise source.error(f"it has no variable {wanted!r}, only {listing}.")
    if fitting:
        raise source.error(
            f"several variables could be the {kind}: set variable= to one of {listing}."
        )
    other = (
        "Spike times need bin_width= (read_spikes)."
        if kind == "raster"
        else "Read a raster without bin_width= (read_spins)."
    )
    raise source.error(f"none of its variables ({listing}) is a {kind}. {other}")


def _is_numeric(value: Any, *ndims: int) -> bool:
    return getattr(value, "ndim", -1) in ndims and value.dtype.kind in "biuf"


def _is_raster(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(_is_numeric(trial, 2) for trial in value)
    return _is_numeric(value, 2, 3) and min(value.shape) > 0


def _holds_spins(value: Any, most: float) -> bool:
    if isinstance(value, list):
        return all(_holds_spins(trial, most) for trial in value)
    values = value.data if sparse.issparse(value) else value
    chunks = (values[rows].astype(float) for rows in row_chunks(len(values), values[:1].size))
    return not any(((x < -1) | (x > most) | (x > np.floor(x))).any() for x in chunks)


def _spike_list(variables: dict[str, Any]) -> tuple[str, str] | None:
    """Return the names of a vector of times and of an equally long vector of ids."""
    vectors = {
        name: value.size for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size in value.shape
    }  # fmt: skip
    names = list(vectors)
    short = [name.rpartition(".")[2] for name in names]
    times, units = matching(short, [TIME]), matching(short, UNITS)
    pairs = [
        (names[t], names[u]) for t in times for u in units if vectors[names[t]] == vectors[names[u]]
    ]
    return pairs[0] if len(pairs) == 1 else None


def find_raster(source: Source, variables: dict[str, Any], variable: str | None) -> Any:
    """Return the raster, with its axes as they were stored."""
    fitting = [name for name, value in variables.items() if _is_raster(value)]
    if len(variables) > 1:
        # Beside a list of spikes, a table of whole numbers is not spike counts.
        most = 1 if _spike_list(variables) else np.inf
        spins = [name for name in fitting if _holds_spins(variables[name], most)]
        fitting = ["spins"] if "spins" in spins else spins or fitting * (most > 1)
    raster = _choose(source, variables, fitting, variable, "raster")
    if not _is_raster(raster):
        raise source.error(f"{variable!r} is not a raster of numbers with two or three axes.")
    return raster


def _trains(value: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Yield each vector in nested cells, with its place counted from 1 as in MATLAB."""
    if isinstance(value, dict):
        for field in matching(list(value), [TIME])[:1]:
            yield from _trains(list(value.values())[field], place)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for number, item in enumerate(value, 1):
            yield from _trains(item, (*place, number))
    elif value is None or _is_numeric(np.asarray(value), 0, 1) or not np.size(value):
        yield place, np.ravel([] if value is None else value)


def _is_two_columns(value: Any) -> bool:
    return _is_numeric(value, 2) and 2 in value.shape and not sparse.issparse(value)


def _from_two_columns(source: Source, array: Any, time: Any, unit: Any) -> SpikeTrains:
    columns = array.T if array.shape[1] == 2 else array
    whole = [k for k in (0, 1) if not (columns[k] % 1 > 0).any()]
    if time is not None or unit is not None:
        whole = [k for k in (0, 1) if str(k) == str(unit) or str(1 - k) == str(time)]
    if len(whole) != 1:
        raise source.error("set time_column= to 0 or 1 to say which column holds the times.")
    source.facts.append(f"Times are in column {1 - whole[0]}, and units in {whole[0]}.")
    return as_spike_trains(columns[1 - whole[0]], columns[whole[0]])


def find_spikes(
    source: Source, variables: dict[str, Any], variable: str | None, time: Any, unit: Any
) -> SpikeTrains:
    """Return the spikes from two vectors, from cells, or from one variable for each unit."""
    pair = (time, unit) if time is not None or unit is not None else _spike_list(variables)
    if pair and variable is None and len(variables) > 1:
        if not set(pair) <= variables.keys():
            raise source.error(
                f"time_column= and unit_column= must be two of {', '.join(variables)}."
            )
        source.facts.append(f"Times are in {pair[0]!r}, and units in {pair[1]!r}.")
        return as_spike_trains(*(variables[name] for name in pair))
    fitting = [
        name
        for name, value in variables.items()
        if isinstance(value, list) and any(_trains(value, ()))
    ]
    fitting = [name for name in fitting if matching([name.rpartition(".")[2]], [TIME])] or fitting
    vectors = all(_is_numeric(value, 1) for value in variables.values())
    if (
        variable is None
        and not fitting
        and vectors
        and len({len(v) for v in variables.values()}) > 1
    ):
        source.guesses.append("Each variable was taken for one unit's spike times.")
        return SpikeTrains(variables)
    fitting = fitting or [name for name, value in variables.items() if _is_two_columns(value)]
    chosen = _choose(source, variables, fitting, variable, "set of spike trains")
    if _is_two_columns(chosen):
        return _from_two_columns(source, chosen, time, unit)
    trains = dict(_trains(chosen, ()))
    if not trains or () in trains:
        raise source.error(f"{variable!r} is not a cell array of spike times.")
    if max(map(len, trains)) > 1:  # Nested cells are padded with slots that hold no unit.
        n_slots, trains = len(trains), {place: t for place, t in trains.items() if len(t)}
        source.facts.append(
            f"{n_slots - len(trains)} empty slots of the nested cells are not units."
        )
    return SpikeTrains({"-".join(map(str, place)): times for place, times in trains.items()})

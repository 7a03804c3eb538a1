"""Finding spike times among a file's variables."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from kiest.data.grouping import by_unit, unit_codes
from kiest.data.row_labels import TRIAL
from kiest.io.names import RATE, SAMPLES, TIME, UNITS, matching, stated_rate
from kiest.io.record import Record, as_list
from kiest.io.shapes import all_trains, is_list_of_spikes, padded_trains
from kiest.io.source import Source
from kiest.io.variables import Variables, choose, is_numeric, short, siblings, unit_names
from kiest.runtime.types import Array


def find_spikes(source: Source, variables: Variables) -> Record:
    """Return the spikes of a known layout, of two vectors, or of one variable."""
    asked = source.options.get("time_column"), source.options.get("unit_column")
    if asked == (None, None):
        for layout in _sonata, _spikeinterface, _cellexplorer:
            if record := layout(source, variables):
                return record
    is_open = source.options.get("variable") is None
    if is_open and len(variables) > 1 and (record := _two_vectors(source, variables)):
        return record
    fitting = [name for name in variables if _could_be_trains(variables, name)]
    fitting = [fitting[k] for k in matching(map(short, fitting), [TIME])] or fitting
    if is_open and not fitting and (record := _variable_for_each_unit(source, variables)):
        return record
    if (name := choose(source, variables, fitting, "set of spike trains")) is None:
        listing = ", ".join(source.contains[:30])
        raise source.error(
            f"none of its variables ({listing}) is a set of spike trains. Name two vectors with "
            "time_column= and unit_column=, or fit a raster without bin_width= (read_spins)."
        )
    return _with_rate(_one_variable(source, variables, name), variables, name)


def from_vectors(source: Source, times: Any, units: Any, trials: Any = None) -> Record:
    """Take the time, the unit and perhaps the trial of each spike."""
    times, units = np.ravel(times), np.ravel(units)
    if len(times) != len(units) or not len(times) or not is_numeric(times, 1):
        raise source.error(
            f"it needs a time and a unit for each spike, and has {len(times)} and {len(units)}."
        )
    columns = [times] if trials is None else [times, unit_codes(np.ravel(trials))[0]]
    trains, *numbers = by_unit(*unit_codes(units), *columns)
    return Record(trains, trials=next(iter(numbers), None))


def from_segments(source: Source, parts: list[Any], labels: Array, rate: float) -> Record:
    """Take samples and units for each segment of a sorting. Each segment is a trial."""
    segments = np.repeat(np.arange(len(parts)), [len(times) for times, _ in parts])
    vectors = map(np.concatenate, zip(*parts, strict=True))
    record = from_vectors(source, *vectors, *[segments] * (len(parts) > 1))
    record.rate, record.rate_from, none = float(rate), "its sampling frequency", np.empty(0, int)
    record.trains = {unit: record.trains.get(unit, none) for unit in labels.tolist()}
    record.trials = record.trials and {u: record.trials.get(u, none) for u in record.trains}
    return record


def _with_rate(record: Record, variables: Variables, name: str) -> Record:
    """Find the unit of time in the variable's attributes or name, or in a rate stored beside it."""
    said = next(
        (variables[key] for key in (f"{name}.units", f"{name}.unit") if key in variables), ""
    )
    said = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
    for words, origin in (said, "its attribute"), (short(name), "its name"):
        if record.rate is None and stated_rate(words):
            record.rate, record.rate_from = stated_rate(words), origin
    whole = not any((np.asarray(times) % 1).any() for times in record.trains.values())
    if whole and not (record.rate or SAMPLES) > 0:
        for scope in siblings(variables, name), {short(k): v for k, v in variables.items()}:
            rates = {k: v for k, v in scope.items() if is_numeric(v, 0, 1, 2) and np.size(v) == 1}
            for place in matching(rates, [RATE])[:1]:
                key = list(rates)[place]
                record.rate, record.rate_from = float(np.ravel(rates[key])[0]), repr(key)
                return record
    return record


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
        rates.add(_with_rate(part, variables, f"{group}/timestamps").rate or 1000.0)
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


def spike_vectors(variables: Variables) -> list[tuple[str, str]]:
    """Return the names of each vector of times with an equally long vector of ids."""
    sizes = {
        name: np.size(value)
        for name, value in variables.items()
        if (isinstance(value, np.ndarray) and value.size in value.shape)
        or (isinstance(value, list) and all(isinstance(word, str) for word in value))
    }
    pairs = []
    for time in (list(sizes)[k] for k in matching(map(short, sizes), [TIME])):
        beside = [n for n in sizes if sizes[n] == sizes[time] and n != time]
        beside = [n for n in beside if n.removesuffix(short(n)) == time.removesuffix(short(time))]
        pairs += [(time, beside[k]) for k in matching(map(short, beside), UNITS)]
    return pairs


def _two_vectors(source: Source, variables: Variables) -> Record | None:
    asked, pairs = (
        [source.option(f"{n}_column") for n in ("time", "unit")],
        spike_vectors(variables),
    )
    if asked != [None, None]:
        pairs = [p for p in pairs if all(a in (None, b) for a, b in zip(asked, p, strict=True))]
        pairs = [(asked[0], asked[1])] if set(asked) <= variables.keys() else pairs
    elif not pairs:
        return None
    if len(pairs) != 1:
        raise source.error(f"set time_column= and unit_column= to two of {', '.join(variables)}.")
    (time, unit), beside = pairs[0], siblings(variables, pairs[0][0])
    source.facts.append(f"Times are in {time!r}, and units in {unit!r}.")
    trials = [list(beside.values())[k] for k in matching(beside, [TRIAL])]
    trials = [v for v in trials if is_numeric(v, 1) and np.size(v) == np.size(variables[time])]
    return _with_rate(
        from_vectors(source, variables[time], variables[unit], *trials[:1]), variables, time
    )


def _variable_for_each_unit(source: Source, variables: Variables) -> Record | None:
    vectors = {
        name: value for name, value in variables.items() if is_numeric(value, 1) and len(value) != 1
    }
    stems = {re.sub(r"\d+", "", name) for name in vectors}
    # A unit that fired once is a scalar, with a name like those of the others.
    trains = {
        name: np.ravel(value)
        for name, value in variables.items()
        if name in vectors or (is_numeric(value, 0, 1) and re.sub(r"\d+", "", name) in stems)
    }
    ragged = len(trains) == len(variables) and len(set(map(len, trains.values()))) > 1
    if not (ragged or all_trains(list(trains.values()))):
        return None
    if len(variables) > 1:
        source.guesses.append(
            f"Each of {len(trains)} variables was taken for one unit's spike times."
        )
    return _with_rate(Record(trains), variables, next(iter(trains)))


def is_fieldtrip_raster(variables: Variables, name: str) -> bool:
    beside = siblings(variables, name)
    trials = beside.get("trial")
    first = trials[0] if isinstance(trials, list) and trials else trials
    return {"time", "label"} <= beside.keys() and "trialtime" not in beside and is_numeric(first, 2)


def is_spike_table(array: Array) -> bool:
    """Test for two columns, of times and of ids."""
    if array.ndim != 2 or 2 not in array.shape or array.dtype == bool:
        return False
    first, second = array.T if array.shape[1] == 2 else array
    return is_list_of_spikes(first, second) or is_list_of_spikes(second, first)


def _lengths(variables: Variables, name: str) -> Array | None:
    """Return the number of spikes of each unit, if a vector has their times one after another."""
    if not is_numeric(times := variables[name], 1):
        return None
    for key, value in siblings(variables, name).items():
        if is_numeric(value, 1) and 1 < len(value) < len(times) and not (value % 1).any():
            ends = value[1:] if value[0] == 0 and value[-1] == len(times) else value
            counts = value if value.sum() == len(times) else np.diff(ends.astype(int), prepend=0)
            if key != short(name) and counts.sum() == len(times) and counts.min() >= 0:
                return counts.astype(int)
    return None


def _could_be_trains(variables: Variables, name: str) -> bool:
    value = variables[name]
    if isinstance(value, list):
        return any(len(times) for _, times in _cells(value, ())) and short(name) != "trial"
    if not is_numeric(value, 1, 2) or sparse.issparse(value):
        return False
    if value.ndim == 1:
        return _lengths(variables, name) is not None
    alone = len(variables) == 1 and 2 in value.shape
    return bool(padded_trains(value)) or alone or is_spike_table(value)


def _cells(value: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield each vector in nested cells, with its place counted from 1 as in MATLAB."""
    if isinstance(value, dict):
        for field in matching(value, [TIME])[:1]:
            yield from _cells(list(value.values())[field], place)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for number, item in enumerate(value, 1):
            yield from _cells(item, (*place, number))
    elif value is None or is_numeric(value, 0, 1) or not np.size(value):
        yield place, np.ravel([] if value is None or isinstance(value, str) else value)


def _one_variable(source: Source, variables: Variables, name: str) -> Record:
    value, beside = variables[name], siblings(variables, name)
    if is_fieldtrip_raster(variables, name):
        raise source.is_raster("this is FieldTrip's raw data, a raster whose axis is `time`")
    if (counts := _lengths(variables, name)) is not None:
        trains = np.split(value, np.cumsum(counts)[:-1])
    elif is_numeric(value, 1):
        return Record({short(name): value})
    elif is_numeric(value, 2) and not sparse.issparse(value):
        columns = source.options.get("time_column"), source.options.get("unit_column")
        if not (trains := (padded_trains(value) or []) if columns == (None, None) else []):
            return _from_two_columns(source, value, name)
    else:
        cells = dict(_cells(value, ()))
        if not cells or () in cells:
            raise source.is_raster(f"{name!r} may be a raster")
        if max(map(len, cells)) > 1:
            return _from_nested_cells(source, variables, name, cells)
        trains = list(cells.values())
        # ASDF ends with the milliseconds in a tick, and with the number of units and of ticks.
        if [len(cell) for cell in trains[-2:]] == [1, 2] and trains[-1][0] == len(trains) - 2:
            return Record(_labelled(trains[:-2], None), 1000 / trains[-2][0], "its ASDF cells")
    record = Record(_labelled(trains, unit_names(variables, name, len(trains))))
    if isinstance(numbers := beside.get("trial"), list) and len(numbers) == len(trains):
        with source.parsing("FieldTrip's spikes with a trial for each"):
            pairs = zip(record.trains.items(), numbers, strict=True)
            record.trials = {u: np.reshape(n, t.shape).astype(int) - 1 for (u, t), n in pairs}
            if "trialtime" in beside:
                record.windows, record.rate = np.reshape(beside["trialtime"], (-1, 2)), 1.0
    return record


def _labelled(trains: list[Array], names: list[Any] | None) -> dict[Any, Array]:
    return dict(zip(names or map(str, range(1, len(trains) + 1)), trains, strict=True))


def _from_two_columns(source: Source, array: Array, name: str) -> Record:
    if 2 not in array.shape or np.isin(array, (-1, 0, 1)).all():
        raise source.is_raster(f"{name!r} may be a raster")
    columns = array.T if array.shape[1] == 2 else array
    time, unit = source.option("time_column"), source.option("unit_column")
    whole = [k for k in (0, 1) if not (columns[k] % 1 > 0).any()]
    if time is not None or unit is not None:
        whole = [k for k in (0, 1) if str(k) == str(unit) or str(1 - k) == str(time)]
    if len(whole) != 1:
        raise source.error("set time_column= to 0 or 1 to say which column holds the times.")
    source.facts.append(f"Times are in column {1 - whole[0]}, and units in {whole[0]}.")
    return from_vectors(source, columns[1 - whole[0]], columns[whole[0]])


def _from_nested_cells(
    source: Source, variables: Variables, name: str, cells: dict[tuple[int, ...], Array]
) -> Record:
    """Take cells of units by trials, or of electrodes that each hold some units."""
    shape, sizes = (
        tuple(np.max([p[:2] for p in cells if len(p) > 1], axis=0)),
        list(map(len, cells.values())),
    )
    is_grid = {len(place) for place in cells} == {2} and len(cells) == np.prod(shape)
    if (axes := source.option("axes") if is_grid else None) is not None:
        axes = [axis.replace("spin", "unit") for axis in as_list(axes)]
        if axes not in (["unit", "trial"], ["trial", "unit"], ["group", "unit"]):
            raise source.error("set axes= to unit,trial or to trial,unit or to group,unit.")
    elif is_grid and np.median(sizes) > 0 and max(sizes) < 1000:  # Whole recordings hold more.
        by_row = unit_names(variables, name, shape[0]) or not unit_names(variables, name, shape[1])
        axes = ["unit", "trial"] if by_row else ["trial", "unit"]
        source.guesses.append(f"The cells were taken for ({', '.join(axes)}); axes= settles it.")
    if not axes or "trial" not in axes:
        trains = {"-".join(map(str, place)): times for place, times in cells.items() if len(times)}
        source.facts.append(f"{len(cells) - len(trains)} empty slots of the cells are not units.")
        return Record(trains)
    n_units, n_trials = shape if axes[0] == "unit" else shape[::-1]
    step, names = 1 if axes[0] == "unit" else -1, unit_names(variables, name, n_units)
    rows = [[cells[(u + 1, t + 1)[::step]] for t in range(n_trials)] for u in range(n_units)]
    numbers = [np.repeat(np.arange(n_trials), list(map(len, row))) for row in rows]
    return Record(
        _labelled(list(map(np.concatenate, rows)), names), trials=_labelled(numbers, names)
    )

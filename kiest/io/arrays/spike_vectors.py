"""Spikes as a vector of times beside a vector of units, and the unit of those times."""

import re

import numpy as np
from numpy.typing import ArrayLike

from kiest.io.arrays.variables import Variables, is_numeric, name_prefix, short_name, siblings
from kiest.io.options import rate_in_name
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.names import SPIKE_UNITS, Kind, named_as, plain
from kiest.validation.roles import Role
from kiest.validation.spikes.grouping import by_unit, unit_codes
from kiest.validation.spikes.heuristics import is_spike_list

_SAMPLE_RATE = re.compile(
    r"(spi?ke? ?)?(fs|sr|sfreq|srate|fsample|sa ra|sampl(e|ing) ?(rate|freq(uency)?))( hz)?"
)


def from_vectors(
    source: Source, times: ArrayLike, units: ArrayLike, trials: ArrayLike | None = None
) -> Record:
    """Return a record, given the time, the unit and perhaps the trial of each spike."""
    times = np.ravel(times)
    units = np.ravel(units)
    if len(times) != len(units) or not len(times) or not is_numeric(times, 1):
        raise source.error(
            f"it needs a time and a unit for each spike, and has {len(times)} and {len(units)}."
        )
    if trials is None:
        codes, labels = unit_codes(units)
        return Record(by_unit(codes, labels, times)[0])
    trial_numbers, trial_labels = unit_codes(np.ravel(trials))
    codes, labels = unit_codes(units)
    trains, trials_by_unit = by_unit(codes, labels, times, trial_numbers)
    return Record(trains, trials=trials_by_unit, trial_labels=trial_labels)


def find_time_unit(source: Source, record: Record, variables: Variables, name: str) -> None:
    """Set a record's rate from the attributes or name of its variable, or from a stored rate."""
    attribute = variables.get(f"{name}.units", variables.get(f"{name}.unit", ""))
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    for text, origin in ((str(attribute), "its attribute"), (short_name(name), "its name")):
        rate = rate_in_name(text)
        if record.rate is None and rate is not None:
            record.rate = rate
            record.rate_from = origin
    if record.rate is not None and record.rate > 0:
        return
    # A stored sample rate applies only to whole numbers. Times with fractions are not samples.
    if any((np.asarray(times) % 1).any() for times in record.trains.values()):
        return
    stored_rate(source, record, variables, name)


def stored_rate(
    source: Source, record: Record, variables: Variables, name: str, *patterns: re.Pattern[str]
) -> None:
    """Set a record's rate from a number beside its variable, or else anywhere in the file."""
    whole_file = {short_name(other): value for other, value in variables.items()}
    for scope in (siblings(variables, name), whole_file):
        scalars = [
            key
            for key, value in scope.items()
            if is_numeric(value, 0, 1, 2) and np.size(value) == 1
        ]
        matches = [
            x for rule in (_SAMPLE_RATE, *patterns) for x in scalars if rule.fullmatch(plain(x))
        ]
        if matches:
            rate_name = matches[0]
            record.rate = float(np.ravel(scope[rate_name])[0])
            record.rate_from = repr(rate_name)
            source.assign([k for k in variables if short_name(k) == rate_name], Role.DETAILS)
            return


def time_and_unit_pairs(variables: Variables) -> list[tuple[str, str]]:
    """Return the names of each vector of times and an equally long sibling that holds units."""
    sizes = {name: np.size(value) for name, value in variables.items() if _is_vector(value)}
    names = list(sizes)
    pairs = []
    for time_index in named_as(map(short_name, names), Kind.TIME, Kind.TIMELIKE):
        time_name = names[time_index]
        partners = [
            name
            for name in names
            if name != time_name
            and sizes[name] == sizes[time_name]
            and name_prefix(name) == name_prefix(time_name)
        ]
        for unit_index in named_as(map(short_name, partners), *SPIKE_UNITS):
            pairs.append((time_name, partners[unit_index]))
    return pairs


def _is_vector(value: object) -> bool:
    """Test for an array whose values all lie along one axis, or a list of words."""
    if isinstance(value, np.ndarray):
        return value.size in value.shape
    return isinstance(value, list) and all(isinstance(word, str) for word in value)


def from_two_vectors(source: Source, variables: Variables) -> Record | None:
    """Read a vector of times and one of units, or return None if nothing suggests such a pair."""
    wanted_time = source.option("time_column")
    wanted_unit = source.option("unit_column")
    pairs = time_and_unit_pairs(variables)
    if wanted_time is None and wanted_unit is None and not pairs:
        return None
    if wanted_time in variables and wanted_unit in variables:
        pairs = [(wanted_time, wanted_unit)]
    else:
        pairs = [
            (time_name, unit_name)
            for time_name, unit_name in pairs
            if wanted_time in (None, time_name) and wanted_unit in (None, unit_name)
        ]
    if len(pairs) != 1:
        raise source.unclear(
            f"set time_column= and unit_column= to two of {', '.join(variables)}.",
            "read_spikes",
            [{"time_column": time, "unit_column": unit} for time, unit in pairs],
        )
    time_name, unit_name = pairs[0]
    source.facts.append(f"Times are in {time_name!r}, and units in {unit_name!r}.")
    source.assign(time_name, Role.TIME)
    source.assign(unit_name, Role.UNITS)
    trials = _trial_vector(source, variables, time_name)
    record = from_vectors(source, variables[time_name], variables[unit_name], trials)
    find_time_unit(source, record, variables, time_name)
    return record


def _trial_vector(source: Source, variables: Variables, time_name: str) -> Array | None:
    """Return the trial of each spike: as the option says, or from a sibling that is named so."""
    wanted = source.option("trial_column")
    fields = list(siblings(variables, time_name))
    named = [name_prefix(time_name) + fields[index] for index in named_as(fields, Kind.TRIAL)]
    for name in named if wanted is None else [wanted]:
        trials: Array = variables.get(name, [])
        if _is_vector(trials) and np.size(trials) == np.size(variables[time_name]):
            source.assign(name, Role.TRIAL)
            return trials
    if wanted is not None:
        raise source.error(f"trial_column={wanted!r} is no vector with an entry for each spike.")
    return None


def is_spike_table(array: Array) -> bool:
    """Test for a matrix with two columns or two rows, of times and of ids."""
    if array.ndim != 2 or 2 not in array.shape or array.dtype == bool:
        return False
    first, second = array.T if array.shape[1] == 2 else array
    return is_spike_list(first, second)


def from_two_columns(source: Source, array: Array, name: str) -> Record:
    """Read a matrix of times and ids. By default, the ids are its only column of whole numbers."""
    if 2 not in array.shape or np.isin(array, (-1, 0, 1)).all():
        raise source.raster_error(f"{name!r} may be a raster")
    columns = array.T if array.shape[1] == 2 else array
    wanted_time = source.option("time_column")
    wanted_unit = source.option("unit_column")
    if wanted_time is None and wanted_unit is None:
        candidates = [column for column in (0, 1) if not (columns[column] % 1 > 0).any()]
    else:
        candidates = [
            column
            for column in (0, 1)
            if str(column) == str(wanted_unit) or str(1 - column) == str(wanted_time)
        ]
    if len(candidates) != 1:
        raise source.error("set time_column= to 0 or 1 to say which column holds the times.")
    unit_column = candidates[0]
    time_column = 1 - unit_column
    source.facts.append(f"Times are in column {time_column}, and units in {unit_column}.")
    return from_vectors(source, columns[time_column], columns[unit_column])

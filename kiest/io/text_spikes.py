"""A table with one row for each spike."""

import re
from typing import Any

import numpy as np

from kiest.data.row_labels import TRIAL, plain
from kiest.data.spike_trains import SpikeTrains, as_spike_trains
from kiest.io.cells import parse
from kiest.io.table import Table
from kiest.runtime.types import Array

TIME = re.compile(r"(spike ?)?(t|time(stamp)?s?|samples?|seconds|sec|ms)( .*)?")
# From the most specific: a file with units and channels is sorted by unit.
UNITS = [
    re.compile(rf"(spike ?)?({words})s?( ?(ids?|labels?|names?|numbers?|no|index))?")
    for words in ("unit|cluster|neuron|cell", "electrode|channel|sender", "id|label|name")
]
_PER_SECOND = {
    **dict.fromkeys(("min", "minutes"), 1 / 60),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), 1e6),
    **dict.fromkeys(("sample", "samples", "ticks"), np.nan),
}


def matching(names: list[str], patterns: list[re.Pattern[str]]) -> list[int]:
    """Return the places of the names that fit the first pattern that any of them fits."""
    found = ([k for k, name in enumerate(names) if p.fullmatch(plain(name))] for p in patterns)
    return next(filter(None, found), [])


def looks_like_spike_list(table: Table) -> bool:
    """Test for one column of times, and one of ids that are not spins."""
    names = table.names or []
    units = matching(names, UNITS)
    if not matching(names, [TIME]) or len(units) != 1:
        return False
    return not set(table.words(units[0])[1]) <= {"0", "1", "-1", ""}


def spikes_from_table(
    table: Table, time_column: Any, unit_column: Any
) -> tuple[SpikeTrains, float]:
    """Return the spikes as written, and the units of time per second that the header gives."""
    time, unit = _columns(table, time_column, unit_column)
    table.source.facts.append(
        f"Times are in column {table.label(time)}, and units in {table.label(unit)}."
    )
    if matching(table.names or [], [TRIAL]) and time_column is None:
        raise table.source.error(
            "it has a column of trials, so its times may start again in each. If they run on "
            "through the recording, say so by setting time_column=."
        )
    times, (codes, words) = table.numbers(time), table.words(unit)
    unnamed = np.array(
        [word.lower() in ("", "na", "nan", "n/a", "#n/a", "null") for word in words]
    )[codes]
    if (half := np.isnan(times) != unnamed).any():
        row = int(half.argmax())
        raise table.source.error(
            f"line {table.lines[row]} has no {'unit' if unnamed[row] else 'time'}. "
            "Fill it in or delete it."
        )
    for channel in matching(table.names or [], UNITS[1:2]) if unit_column is None else []:
        if len(set(zip(codes, table.words(channel)[0], strict=True))) > len(words):
            table.source.guesses.append(
                "A unit's id appears on several channels, and was taken for one unit. If ids start "
                "again on each channel, join the two columns; unit_column= settles it."
            )
    trains = as_spike_trains(times[~unnamed], _labels(words, codes[~unnamed]))
    stated = plain(table.names[time]).split()[-1:] if table.names else []
    return trains, _PER_SECOND.get("".join(stated), 1.0)


def _labels(words: list[str], codes: Array) -> Array:
    """Return each spike's unit, as a whole number if no two spellings would merge."""
    used = np.unique(codes)
    whole = all(re.fullmatch(r"-?\d{1,15}([.,]0*)?|-?\d\.\d+e\+\d\d", words[k]) for k in used)
    numbers = np.array([parse(word.replace(",", "."), ".") or 0 for word in words])
    if whole and len(set(numbers[used])) == len(used) and not (numbers[used] % 1).any():
        return numbers[codes].astype(int)
    return np.array(words)[codes]


def _columns(table: Table, time_column: Any, unit_column: Any) -> tuple[int, int]:
    names, source = table.names or [], table.source
    times = matching(names, [TIME]) if time_column is None else [table.find(time_column)]
    units = matching(names, UNITS) if unit_column is None else [table.find(unit_column)]
    used = [k for k in range(table.cells.shape[1]) if any(table.words(k)[1])]
    if len(used) == 2 and not (times and units):
        if not times and not units:
            units = _id_columns(table, used)
        times = times or [k for k in used if k not in units]
        units = units or [k for k in used if k not in times]
    if len(times) != 1 or len(units) != 1 or times == units:
        columns = ", ".join(table.label(k) for k in used[:12])
        raise source.error(
            f"set time_column= and unit_column= to say which of its columns ({columns}) hold the "
            "spikes. A raster is read by read_spins, with no bin width."
        )
    return times[0], units[0]


def _id_columns(table: Table, columns: list[int]) -> list[int]:
    """Return the columns of text, or else of whole numbers, or else of far fewer values."""
    if text := [k for k in columns if table.is_text(k)]:
        return text
    whole = [k for k in columns if not (table.numbers(k) % 1 > 0).any()]
    if len(whole) == 1:
        return whole
    counts = {k: len(table.words(k)[1]) for k in whole}
    few = [k for k in whole if 2 * counts[k] < max(counts.values())]
    if few:
        table.source.guesses.append(
            "The column with fewer values was taken for the units; unit_column= settles it."
        )
    return few

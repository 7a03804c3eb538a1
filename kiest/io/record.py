"""What every reader of spikes returns, and the one step from there to checked spike trains."""

import math
import unicodedata
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from kiest.data.spikes.clock import likely_unit
from kiest.data.spikes.trains import SpikeTrains
from kiest.data.spikes.trial_spans import common_span
from kiest.data.time_spans import merged, read_intervals
from kiest.io.name_patterns import PER_SECOND, UNKNOWN_SAMPLE_RATE
from kiest.io.source import Source
from kiest.runtime.arguments import check_choice, check_number
from kiest.runtime.types import Array

_USUAL_GROUPS = {"good", "mua", "noise", "unsorted"}
_FASTEST = 1000.0  # Hertz.


@dataclass
class Record:
    """Spikes as a file has them.

    Attributes
    ----------
    trains
        The times of each unit, in the file's own unit.
    rate, rate_from
        How many of that unit make a second (None if nothing says, NaN for samples at an unknown
        rate), and what says so.
    trials, windows
        For each unit, the trial of each spike, counted from 0; and each trial's start and stop.
    observed, valid
        The intervals in which each unit was observed, and those that hold for all.
    quality
        The units' labels, such as "good", if the format has any.
    """

    trains: dict[Any, Array]
    rate: float | None = None
    rate_from: str = "the format"
    trials: dict[Any, Array] | None = None
    windows: Array | None = None
    observed: dict[Any, Array] = field(default_factory=dict)
    valid: Array | None = None
    quality: dict[Any, str] | None = None


def as_list(value: Any) -> list[str]:
    """Take a sequence, or text with commas in it."""
    items = value.split(",") if isinstance(value, str) else np.atleast_1d(value)
    return [str(item).strip() for item in items]


def chosen_units(source: Source, labels: list[Any]) -> list[Any]:
    """Return the labels that the option ``units`` names, or that fit its patterns."""
    if (wanted := source.option("units")) is None:
        return labels
    kept = set()
    for pattern in as_list(wanted):
        if not (found := [u for u in labels if str(u) == pattern or fnmatchcase(str(u), pattern)]):
            some = ", ".join(map(str, labels[:8]))
            raise source.error(f"no unit fits {pattern!r}: set units= to some of {some}, or use *.")
        kept.update(found)
    return [label for label in labels if label in kept]


def finish(source: Source, record: Record) -> SpikeTrains:
    """Choose the units, convert to seconds, lay out the trials, and check that it is plausible."""
    units = chosen_units(source, _of_groups(source, record))
    rate, is_stated = _rate(source, record)
    times = {unit: record.trains[unit] for unit in units}
    if rate != 1:
        times = {unit: np.asarray(train) / rate for unit, train in times.items()}
    if not sum(map(np.size, times.values())):
        raise source.error("it holds no spikes.")
    valid = None if record.valid is None else record.valid / rate
    observed = {
        unit: merged(record.observed[unit]) / rate for unit in units if unit in record.observed
    }
    try:
        trains = SpikeTrains(times, valid, observed)
    except ValueError as error:
        raise source.error(str(error)) from None
    if record.trials is not None:
        windows = None if record.windows is None else record.windows / rate
        trains = _with_trials(source, times, record.trials, windows)
    _check_names(source, trains)
    _check_observed(source, trains)
    _check_rates(source, trains.at_any_time() if trains.never_together else trains, is_stated)
    return trains


def _of_groups(source: Source, record: Record) -> list[Any]:
    if record.quality is None:
        return list(record.trains)
    group = {unit: record.quality.get(unit) or "unsorted" for unit in record.trains}
    present, wanted = sorted(set(group.values())), source.option("groups")
    names = set(present) - {"noise"} if wanted is None else {g.lower() for g in as_list(wanted)}
    if unknown := sorted(names - {*present, *_USUAL_GROUPS}):
        raise source.error(
            f"no cluster is labelled {unknown[0]!r}: set groups= to some of {present}."
        )
    if not (kept := [unit for unit in group if group[unit] in names]):
        raise source.error(f"no cluster is left: set groups= to some of {present}.")
    if wanted is None and len(kept) < len(group):
        n_noisy = len(group) - len(kept)
        source.guesses.append(f"{n_noisy} noise cluster(s) were left out; groups= settles it.")
    return kept


def _rate(source: Source, record: Record) -> tuple[float, bool]:
    """Return the units of time in a second, and whether the user gave them."""
    unit, given = source.option("time_unit"), source.option("sample_rate")
    rate, origin = record.rate, record.rate_from
    if unit is not None:
        check_choice("time_unit", unit, tuple(PER_SECOND))
        if not math.isnan(PER_SECOND[unit]):
            if given is not None:
                raise ValueError(
                    "Give one of time_unit= and sample_rate=, since each sets the unit."
                )
            rate, origin = PER_SECOND[unit], "the option"
        elif rate in (None, 1, 1000):
            rate = UNKNOWN_SAMPLE_RATE
    if given is not None:
        check_number("sample_rate", given, above=True)
        rate, origin = given, "the option"
    if rate is not None and not rate > 0:
        raise source.error("its times are in samples, at no stated rate, so set sample_rate=.")
    if rate is None:
        source.facts.append("Nothing states the unit of time, so it was taken for seconds.")
    else:
        how = "are in seconds" if rate == 1 else f"were divided by {rate:g} to give seconds"
        source.facts.append(f"Times {how}, as {origin} says.")
    return rate or 1.0, origin == "the option"


def _check_observed(source: Source, trains: SpikeTrains) -> None:
    own = list(trains.observed.values())
    if trains.never_together:
        source.doubts.append("Its units were never all observed at once: set units= or missing=.")
    elif any(not np.array_equal(rows, own[0]) for rows in own):
        source.guesses.append(
            "The units' obs_intervals differ, so without missing= only their overlap is used."
        )


def _with_trials(
    source: Source, times: dict[Any, Array], numbers: dict[Any, Array], windows: Array | None
) -> SpikeTrains:
    """Give trials that each have a clock of their own a stretch of one clock."""
    every, trial = (np.concatenate([part[unit] for unit in times]) for part in (times, numbers))
    if (asked := source.option("trial_window")) is not None:
        windows = read_intervals(list(map(float, as_list(asked))))
    elif windows is None:
        present, trial = np.unique(trial, return_inverse=True)
        numbers = {unit: np.searchsorted(present, numbers[unit]) for unit in times}
        spans = np.tile([np.inf, -np.inf], (len(present), 1))
        np.minimum.at(spans[:, 0], trial, every)
        np.maximum.at(spans[:, 1], trial, every)
        if len(merged(spans)) == len(spans) and (np.diff(spans) > 0).mean() > 0.5:
            source.facts.append("Its times run on through the trials.")
            pause = 5 * np.diff(spans).sum() / len(every)  # Shorter gaps are not between trials.
            rows = merged(spans + np.array([-pause, pause])) + np.array([pause, 1e-9 - pause])
            return SpikeTrains(times, rows if len(rows) > 1 else None)
        windows = _windows(source, spans, np.bincount(trial))
    if trial.min() < 0 or 1 < len(windows) <= trial.max():
        raise source.error(f"a spike lies in a trial beyond its {len(windows)} trials.")
    windows = np.broadcast_to(windows, (max(len(windows), trial.max() + 1), 2))
    return SpikeTrains.end_to_end(times, numbers, windows)


def _windows(source: Source, spans: Array, counts: Array) -> Array:
    """Guess the trials' starts and stops, as round as their spikes allow."""
    if (span := common_span(spans, counts)) is None:
        source.guesses.append(
            "Each trial was cut to its own first and last spike; trial_window= settles it."
        )
        return spans + np.array([0, 1e-9])
    length = span[1] - span[0] or 1.0
    for step in 10.0 ** (np.ceil(np.log10(length)) - np.arange(8)):
        start, stop = np.floor(span[0] / step) * step, (np.floor(span[1] / step) + 1) * step
        if ((stop - start) / length - 1) * counts.sum() < 8:
            break
    source.guesses.append(
        f"The trials were taken to run from {start:g} to {stop:g} s; trial_window= settles it."
    )
    return np.array([[start, stop]])


def _check_names(source: Source, trains: SpikeTrains) -> None:
    """Doubt names that look like two spellings of one unit, or like a total."""
    seen: dict[str, str] = {}
    for name in (unit for unit in trains if isinstance(unit, str)):
        key = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        if seen.setdefault(key, name) != name:
            source.doubts.append(f"{seen[key]!r} and {name!r} were taken for two units.")
        if key in ("total", "sum", "mean", "average"):
            source.doubts.append(f"{name!r} was taken for a unit; units= can leave it out.")


def _check_rates(source: Source, trains: SpikeTrains, is_stated: bool) -> None:
    rows = np.array([trains.span()], float) if trains.intervals is None else trains.intervals
    seen = trains if trains.intervals is None else trains.within(rows)
    duration = float(np.diff(rows).sum())
    rate = np.median([len(times) for times in seen.values()]) / duration if duration else 0
    stretches = f" in {len(rows):,} trials or observed stretches" * (len(rows) > 1)
    source.facts.append(
        f"It holds {len(trains):,} units and {trains.n_spikes:,} spikes, over {duration:,.6g} s"
        f"{stretches}. The median firing rate is {rate:.3g} Hz."
    )
    if is_stated:
        return
    unit = likely_unit(list(trains.values()))
    if unit or (rate > _FASTEST and trains.n_spikes > 30):
        hint = "time_unit=ms" if unit == "milliseconds" else "sample_rate= or time_unit="
        source.doubts.append(
            f"A median rate of {rate:.2g} Hz is absurd for neurons: the times look like "
            f"{unit or 'minutes or hours'}. If so, set {hint}; time_unit=s settles it."
        )

"""The one step from any reader's ``Record`` to checked spike trains in seconds."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from kiest.data.time_spans import merged
from kiest.io.options import PER_SECOND, UNKNOWN_SAMPLE_RATE, as_list, fits_any
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.trial_windows import lay_out_trials
from kiest.runtime.arguments import check_choice, check_number
from kiest.validation.names import plain
from kiest.validation.roles import Role
from kiest.validation.spikes.clock import likely_unit
from kiest.validation.spikes.pauses import find_stretches
from kiest.validation.spikes.trains import SpikeTrains
from kiest.validation.words import look_alikes, refuse_stray_spelling

# A user may ask for these even if no cluster has them. Any other absent label is taken for a typo.
_USUAL_GROUPS = {"good", "mua", "noise", "unsorted"}
# In hertz. A refractory period of about a millisecond keeps any neuron below this rate.
_MAX_FIRING_RATE = 1000.0
# A handful of spikes may lie close together by accident, so their rate is not judged.
_FEW_SPIKES = 30
_N_LABELS_SHOWN = 8


def to_spike_trains(source: Source, record: Record) -> SpikeTrains:
    """Choose the units, convert to seconds, lay out the trials, and check that it is plausible."""
    units = choose_units(source, _units_in_groups(source, record))
    rate = _ticks_per_second(source, record)
    times = {unit: record.trains[unit] for unit in units}
    if rate != 1:
        times = {unit: np.asarray(train) / rate for unit, train in times.items()}
    if not sum(map(np.size, times.values())):
        raise source.error("it holds no spikes.")
    valid = None if record.valid is None else record.valid / rate
    observed = {
        unit: merged(record.observed[unit]) / rate for unit in units if unit in record.observed
    }
    trains = SpikeTrains(times, valid, observed)
    if record.trials is not None:
        windows = None if record.windows is None else record.windows / rate
        trains = lay_out_trials(source, times, record.trials, windows, record.trial_labels)
    are_ticks = all(np.asarray(record.trains[unit]).dtype.kind in "iu" for unit in units)
    trains.clock = 1 / rate if are_ticks else None
    trains.positions = {unit: record.positions[unit] for unit in units if unit in record.positions}
    trains.bouts = {unit: record.bouts[unit] / rate for unit in units if unit in record.bouts}
    quality = record.quality or {}
    trains.quality = {unit: quality[unit] for unit in units if quality.get(unit)}
    _check_names(source, trains)
    _check_observed(source, trains)
    _check_firing_rate(source, trains.at_any_time() if trains.never_together else trains, record)
    return trains


def choose_units(source: Source, labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels that the option ``units`` names, and that ``ignore`` does not."""
    labels = [label for label in labels if not source.is_ignored(str(label))]
    wanted = source.option("units")
    if wanted is None:
        return labels
    chosen = set()
    for pattern in as_list(wanted):
        matches = [label for label in labels if fits_any(str(label), [pattern])]
        if not matches:
            examples = ", ".join(map(str, labels[:_N_LABELS_SHOWN]))
            raise source.error(
                f"no unit fits {pattern!r}: set units= to some of {examples}, or use *."
            )
        chosen.update(matches)
    unchosen = [str(label) for label in labels if label not in chosen]
    source.assign(unchosen, Role.LEFT_OUT, "units= does not name it")
    return [label for label in labels if label in chosen]


def _units_in_groups(source: Source, record: Record) -> list[Hashable]:
    """Return the units of the quality that the option ``groups`` names, or all but noise."""
    if record.quality is None:
        return list(record.trains)
    group_of = {unit: record.quality.get(unit, "").lower() or "unsorted" for unit in record.trains}
    present = sorted(set(group_of.values()))
    wanted = source.option("groups")
    if wanted is None:
        groups = set(present) - {"noise"}
    else:
        groups = {group.lower() for group in as_list(wanted)}
    unknown = sorted(groups - {*present, *_USUAL_GROUPS})
    if unknown:
        raise source.error(
            f"no cluster is labelled {unknown[0]!r}: set groups= to some of {present}."
        )
    units = [unit for unit, group in group_of.items() if group in groups]
    if not units:
        raise source.error(f"no cluster is left: set groups= to some of {present}.")
    for unit, group in group_of.items():
        if group not in groups:
            source.assign(f"unit {unit}", Role.LEFT_OUT, f"it is labelled {group}")
    n_left_out = len(group_of) - len(units)
    if wanted is None and n_left_out:
        source.guesses.append(f"{n_left_out} noise cluster(s) were left out; groups= settles it.")
    return units


def _ticks_per_second(source: Source, record: Record) -> float:
    """Return what divides the file's times to give seconds. The options overrule the file."""
    rate = _rate_from_options(source)
    origin = "the option"
    if rate is None:
        rate = record.rate
        origin = record.rate_from
        # The user says that the times are samples, and seconds or milliseconds are no sample rate.
        if source.is_set("time_unit") and rate in (None, 1, 1000):
            rate = UNKNOWN_SAMPLE_RATE
    if rate is None:
        source.facts.append("Nothing states the unit of time, so it was taken for seconds.")
        return 1.0
    if math.isnan(rate) or rate <= 0:
        raise source.error("its times are in samples, at no stated rate, so set sample_rate=.")
    how = "are in seconds" if rate == 1 else f"were divided by {rate:g} to give seconds"
    source.facts.append(f"Times {how}, as {origin} says.")
    return rate


def _rate_from_options(source: Source) -> float | None:
    """Return the rate that ``time_unit`` or ``sample_rate`` fixes. "samples" alone fixes none."""
    time_unit = source.option("time_unit")
    sample_rate: float | None = source.option("sample_rate")
    if time_unit is not None:
        check_choice("time_unit", time_unit, tuple(PER_SECOND))
        if not math.isnan(PER_SECOND[time_unit]):
            if sample_rate is not None:
                raise source.error(
                    "give one of time_unit= and sample_rate=, since each sets the unit."
                )
            return PER_SECOND[time_unit]
    if sample_rate is not None:
        check_number("sample_rate", sample_rate, above=True)
    return sample_rate


def _check_names(source: Source, trains: SpikeTrains) -> None:
    """Warn of names that look like two spellings of one unit, or like a total."""
    if alike := look_alikes(trains):
        refuse_stray_spelling(alike, {str(unit): len(trains[unit]) for unit in trains}, "unit")
        source.doubts.append(f"{alike[0]!r} and {alike[1]!r} were taken for two units.")
    for name in trains:
        if plain(name) in ("total", "sum", "mean", "average"):
            source.doubts.append(f"{name!r} was taken for a unit; units= can leave it out.")


def _check_observed(source: Source, trains: SpikeTrains) -> None:
    """Warn if the units were not all observed over the same intervals."""
    observed = list(trains.observed.values())
    if trains.never_together:
        source.doubts.append("Its units were never all observed at once: set units= or missing=.")
    elif any(not np.array_equal(intervals, observed[0]) for intervals in observed):
        source.guesses.append(
            "The units' obs_intervals differ, so without missing= only their overlap is used."
        )


def _check_firing_rate(source: Source, trains: SpikeTrains, record: Record) -> None:
    """State the median firing rate, and warn if it suggests that the times are not seconds."""
    if trains.intervals is None:
        found = find_stretches(trains.values())
        intervals = found.spans if found and found.are_certain else np.array([trains.span()], float)
        observed_trains = trains
    else:
        intervals = trains.intervals
        observed_trains = trains.within(intervals)
    duration = float(np.diff(intervals).sum())
    counts = [len(times) for times in observed_trains.values()]
    firing_rate = np.median(counts) / duration if duration else 0
    stretches = f" in {len(intervals):,} trials or observed stretches" if len(intervals) > 1 else ""
    source.facts.append(
        f"It holds {len(trains):,} units and {trains.n_spikes:,} spikes, over {duration:,.6g} s"
        f"{stretches}. The median firing rate is {firing_rate:.3g} Hz."
    )
    if record.is_dated or _rate_from_options(source) is not None:  # The unit of time is settled.
        return
    shorter_unit = likely_unit(list(trains.values()))
    is_too_fast = firing_rate > _MAX_FIRING_RATE and trains.n_spikes > _FEW_SPIKES
    if shorter_unit or is_too_fast:
        hint = "sample_rate= or time_unit="
        if shorter_unit == "milliseconds":
            shorter_unit += " or samples"
            hint = "time_unit=ms or sample_rate="
        source.doubts.append(
            f"A median rate of {firing_rate:.2g} Hz is absurd for neurons: the times look like "
            f"{shorter_unit or 'minutes or hours'}. If so, set {hint}; time_unit=s settles it."
        )

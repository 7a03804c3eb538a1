"""Choosing the width of fine bins, and checking it against the clock of the spike times."""

import numpy as np

from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.spikes.clock import find_tick, float32_spacing, likely_unit
from kiest.validation.spikes.trains import SpikeTrains

_USUAL_WIDTH = 0.0005  # Seconds. This resolves the rise of a synapse's effect.
_MOST_DELAYS = 100  # A long max_delay gets wider bins, so that the work stays bounded.
_COARSE_CLOCK = 0.0025  # Seconds. Most synapses have a shorter delay than this.
_SLOWEST_SYNAPSE = 1.0  # Seconds. A max_delay from here on was probably meant in milliseconds.

# Bins that hold different numbers of ticks put ripples in the correlograms. With this many ticks in
# a bin, one more or less no longer matters.
_MANY_TICKS = 8
_SAME_WIDTH = 1e-3  # Widths that differ by less than this share are the same.
_SAME_CLOCK = 1e-2  # A tick is only estimated, so it may be longer than a bin by this share.

# Long trials may be sessions, each with a clock of its own. So the first few are also examined
# one by one, if they have enough spikes for that.
_SESSIONS_EXAMINED = 20
_SPIKES_OF_A_SESSION = 5000

# float32 rounds late times more than early ones. Rounding below the finest tick that find_tick
# sees does no harm. Otherwise the clock is sought in the first part, where times are far finer.
_HARMLESS_ROUNDING = 5e-5
_EARLY_SHARE = 1 / 32
_SPIKES_TO_SHOW_FLOAT32 = 100
_TICK_ABOVE_ROUNDING = 1.5  # A tick that is so many roundings long can be recovered.


def require_seconds(trials: list[SpikeTrains], max_delay: float) -> None:
    """Refuse times that cannot be the seconds of neurons."""
    if max_delay >= _SLOWEST_SYNAPSE:
        return
    unit = likely_unit(_all_trains(trials))
    if unit:
        option = "time_unit=ms" if unit == "milliseconds" else "sample_rate="
        raise ValueError(
            f"The times look like {unit}: taken for seconds, the units hardly ever fire. Divide "
            f"them to give seconds, or set {option} when reading them."
        )


def choose_width(trials: list[SpikeTrains], asked: float | None, max_delay: float) -> float:
    """Return a width of whole ticks, and refuse times in which no synapse could be seen."""
    require_seconds(trials, max_delay)
    tick = coarsest_tick(trials)
    _check_delays_are_visible(tick, max_delay)
    if asked is None:
        wanted = min(max(_USUAL_WIDTH, max_delay / _MOST_DELAYS), max_delay)
        return _in_whole_ticks(wanted, tick)
    if is_finer_than_clock(asked, tick):
        raise ValueError(
            f"bin_width={asked:g} is finer than the times' clock of {tick:g} s, which would leave "
            "bins empty. Use bin_width='auto'."
        )
    whole = _in_whole_ticks(asked, tick)
    if asked < _MANY_TICKS * tick and not are_same_width(whole, asked):
        warn(
            "clock",
            f"bin_width={asked:g} is not a multiple of the times' clock of {tick:g} s, which puts "
            f"ripples in the correlograms. Use {whole:g}.",
        )
    return asked


def are_same_width(first: float, second: float) -> bool:
    return abs(first / second - 1) <= _SAME_WIDTH


def is_finer_than_clock(width: float, tick: float) -> bool:
    return tick > (1 + _SAME_CLOCK) * width


def coarsest_tick(trials: list[SpikeTrains]) -> float:
    """Return the longest tick that the trials state or that their times show, or 0 if none."""
    ticks = [_tick_through_float32(_all_trains(trials))]
    ticks += [trial.clock for trial in trials if trial.clock is not None]
    if len(trials) > 1:
        for trial in trials[:_SESSIONS_EXAMINED]:
            if trial.n_spikes > _SPIKES_OF_A_SESSION:
                ticks.append(_tick_through_float32(_all_trains([trial])))
    return max(ticks)


def _all_trains(trials: list[SpikeTrains]) -> list[Array]:
    return [times for trial in trials for times in trial.values()]


def _in_whole_ticks(width: float, tick: float) -> float:
    if not tick:
        return width
    n_ticks = max(1, round(width / tick))
    return float(f"{tick * n_ticks:.12g}")  # This drops the rounding error of the product.


def _check_delays_are_visible(tick: float, max_delay: float) -> None:
    if tick > (1 + _SAME_WIDTH) * max_delay:
        raise ValueError(
            f"The times lie on a clock of {1000 * tick:.4g} ms, which is coarser than max_delay "
            f"({1000 * max_delay:.4g} ms), so no delay can be seen. Raise max_delay, or bin the "
            "spikes and fit MaximumLikelihood. Are the times in seconds?"
        )
    if tick > _COARSE_CLOCK:
        warn(
            "coarse",
            f"The times lie on a clock of {1000 * tick:.3g} ms, so synapses with a shorter delay, "
            "which most have, cannot be told from synchrony.",
        )
    if max_delay >= _SLOWEST_SYNAPSE:
        warn("max_delay", f"max_delay={max_delay:g} is in seconds, and no synapse is that slow.")


def _tick_through_float32(trains: list[Array]) -> float:
    """Return the period of the clock, seen through the rounding of float32 if need be."""
    spacings = [spacing for spacing in map(float32_spacing, trains) if spacing is not None]
    rounding = float(max((spacing.max() for spacing in spacings), default=0.0))
    n_long_trains = sum(len(times) > _SPIKES_TO_SHOW_FLOAT32 for times in trains)
    mostly_float32 = 2 * len(spacings) >= n_long_trains
    if rounding < _HARMLESS_ROUNDING or not mostly_float32:
        return find_tick(trains)
    end = max(np.abs(times).max(initial=0) for times in trains)
    early_tick = find_tick([times[np.abs(times) < _EARLY_SHARE * end] for times in trains])
    if early_tick > _TICK_ABOVE_ROUNDING * rounding:
        return early_tick
    # The rounding now acts as the clock. That serves if the true clock is well within a usual bin,
    # and the rounding is not far beyond one.
    if early_tick > _USUAL_WIDTH / 2 or rounding > 2 * _USUAL_WIDTH:
        raise ValueError(
            f"The times were stored as float32, which by their end is only good to "
            f"{1000 * rounding:.2g} ms. Read them again as float64, or use only the first part."
        )
    return rounding

"""Controls for a result: the same recording, with its units made independent."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from kiest.data.time_spans import Time, read_duration
from kiest.runtime.arguments import check_choice, check_count
from kiest.runtime.extras import is_instance
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed
from kiest.validation.containers import RasterAdapter, RasterInput
from kiest.validation.containers.notes import notes_of, with_notes
from kiest.validation.covariates import ColumnChoice
from kiest.validation.rasters import read_rows
from kiest.validation.spikes.containers import are_spike_times, as_spike_trains, spike_trials
from kiest.validation.spikes.observed import observed_spans
from kiest.validation.spikes.trains import SpikeTrains, all_units

# With fewer trials than units, some units must share a trial. A pair then keeps one over the number
# of trials of its dependence. With fewer than these, that passed for edges.
_TRIALS_FOR_ANY_UNITS = 20
_EQUAL_DURATIONS = 0.01  # Trials of spike times may differ by this share, as triggers do.


def make_surrogate(
    data: Any,
    method: str,
    *,
    jitter: Time | None = None,
    covariates: ColumnChoice | None = None,
    random_state: Seed = None,
) -> Any:
    """Return a copy of the data in which the units are independent. Each keeps all its spikes.

    Parameters
    ----------
    data : a raster, spike times, or trials of either
    method : {"shift", "trials", "jitter"}
        "shift" turns each unit in a circle within each trial, by a time of its own. That keeps its
        bursts and its rhythms. "trials" gives each unit its own order of a subject's trials, which
        also keeps its response to a stimulus. "jitter" cuts time into windows, and moves each spike
        at random within its window. That keeps all that is slower, even what the units share.
    jitter : float or int
        The length of those windows: in seconds for spike times, and in rows for a raster.
    covariates : names, positions, a mask, a slice or a function of ``data``, optional
        The columns of a raster that are not units. They stay as they are.
    random_state : int, Generator or None

    Returns
    -------
    surrogate
        The same kind of container, with the same labels. Spike times that are not in a list, a
        dict or ``SpikeTrains`` come back as ``SpikeTrains``.

    Examples
    --------
    >>> spins = np.tile(np.eye(8, 1, dtype=int), 2)  # Two units spike together.
    >>> surrogate = make_surrogate(spins, "shift", random_state=0)
    >>> surrogate.sum(axis=0).tolist(), int(surrogate.all(axis=1).sum())
    ([1, 1], 0)
    """
    check_choice("method", method, ("shift", "trials", "jitter"))
    if (jitter is None) == (method == "jitter"):
        raise ValueError("method='jitter' needs jitter, the length of its windows; no other does.")
    rng = make_generator(random_state)
    if not are_spike_times(data):
        return _of_raster(data, method, jitter, covariates, rng)
    if covariates is not None:
        raise ValueError("covariates names columns of a raster, but these are spike times.")
    window = None if jitter is None else read_duration("jitter", jitter)
    trials = spike_trials(data)
    surrogates = _of_spike_times(trials or [as_spike_trains(data)], method, window, rng)
    if trials is None:
        return _trains_like(data, surrogates[0])
    return list(map(_trains_like, data, surrogates)) if isinstance(data, Sequence) else surrogates


def _turns(n_trials: int, n_units: int, rng: np.random.Generator) -> Array:
    """Return each unit's shift, as a share of each trial. They are spread out, so no two meet."""
    places = rng.permuted(np.tile(np.arange(n_units), (n_trials, 1)), axis=1)
    return np.asarray(
        (rng.random((n_trials, 1)) + (places + rng.random(places.shape) / 2) / n_units) % 1
    )


def _donors(subjects: Array, n_units: int, rng: np.random.Generator) -> Array:
    """Return the trial that each unit takes in the place of each, from the same subject."""
    donors = np.empty((len(subjects), n_units), int)
    for subject in np.unique(subjects):
        own = rng.permutation(np.flatnonzero(subjects == subject))
        if len(own) < (fewest := np.clip(n_units, 2, _TRIALS_FOR_ANY_UNITS)):
            raise ValueError(
                f"method='trials' needs {fewest} trials of each subject to part {n_units} units; "
                f"got {len(own)}. Use 'shift', or cut repeats apart with split_into_trials."
            )
        if len(own) < n_units:
            donors[own] = rng.permuted(np.tile(own[:, None], n_units), axis=0)
        else:  # There are enough for no two units ever to share one.
            offsets = rng.permutation(len(own))[:n_units]
            donors[own] = own[(np.arange(len(own))[:, None] + offsets) % len(own)]
    return donors


def _require_repeats(durations: Array, tolerance: float) -> None:
    if np.ptp(durations) > tolerance * durations.max():
        raise ValueError(
            f"method='trials' needs trials of equal length; these last from {durations.min():g} to "
            f"{durations.max():g}. Trim them, or use 'shift'."
        )


def _of_raster(
    data: Any, method: str, jitter: Any, covariates: ColumnChoice | None, rng: np.random.Generator
) -> Any:
    recordings = RasterInput.of(data, "data", covariates=covariates)
    rows = read_rows(recordings, subjects=None)
    require_memory(16 * len(rows) * recordings.n_units, "This surrogate", "Pass spike times.")
    values = np.concatenate([part.read(slice(None)) for part in recordings.parts])
    if values.dtype.kind == "f" and (values % 1 > 0).any():
        raise ValueError(
            "The data hold fractions. Name the columns that are not units in covariates."
        )
    places = rows.in_time_order(np.arange(len(rows)))
    trial = np.repeat(np.arange(rows.n_trials), rows.lengths)
    step, first, length = rows.positions(), rows.bounds[trial], rows.lengths[trial]

    if method == "shift":
        turns = _turns(rows.n_trials, recordings.n_units, rng)
        origins = (first + (step + (turn[trial] * length).astype(int)) % length for turn in turns.T)
    elif method == "trials":
        _require_repeats(rows.lengths, tolerance=0)
        subjects = 0 * trial if rows.subjects is None else rows.subjects.of_row
        donors = _donors(subjects[rows.bounds[:-1]], recordings.n_units, rng)
        origins = (rows.bounds[donor[trial]] + step for donor in donors.T)
    else:
        if not isinstance(jitter, int | np.integer):
            raise ValueError(f"For a raster, jitter is a whole number of rows; got {jitter!r}.")
        check_count("jitter", jitter, 2)
        window = first + step // jitter
        origins = (np.argsort(window + rng.random(len(rows))) for _ in range(recordings.n_units))
    for unit, origin in enumerate(origins):
        values[places, unit] = values[places[origin], unit]

    pieces = iter(np.split(values, np.cumsum([part.shape[0] for part in recordings.parts])))

    def refill(part: RasterAdapter) -> object:
        filled = part.like(next(pieces))
        return type(part.held)(filled) if sparse.issparse(part.held) else filled

    return with_notes(recordings.map(refill), **notes_of(data))


def _of_spike_times(
    recordings: list[SpikeTrains], method: str, window: float | None, rng: np.random.Generator
) -> list[SpikeTrains]:
    if any(each.bouts for each in recordings):
        raise ValueError("These events last for some time. Bin them first, with bin_spikes.")
    units = all_units(recordings)
    recordings = [each.of_units(units) for each in recordings]
    spans = _spans_of(recordings, are_repeats=method == "trials")
    starts, stops = np.vstack(spans).T
    durations = stops - starts
    # since[trial][unit] holds the times since that trial's start.
    since = [
        [times[slice(*np.searchsorted(times, span))] - span[0] for times in each.values()]
        for each, its_spans in zip(recordings, spans, strict=True)
        for span in its_spans
    ]
    if method == "trials":
        _require_repeats(durations, _EQUAL_DURATIONS)
        donors = _donors(np.zeros(len(since)), len(units), rng)
    turns = _turns(len(since), len(units), rng) * durations[:, None]

    def moved(trial: int, unit: int) -> Array:
        times, duration = since[trial][unit], durations[trial]
        if window is not None:
            lower = times // window * window
            return np.asarray(rng.uniform(lower, np.minimum(lower + window, duration)))
        if method == "trials":
            return np.asarray(since[donors[trial, unit]][unit] % duration)
        return np.asarray((times + turns[trial, unit]) % duration)

    bounds = np.cumsum([0, *map(len, spans)])
    return [
        each.with_times(
            np.concatenate([starts[trial] + moved(trial, unit) for trial in range(*trials)])
            for unit in range(len(units))
        )
        for each, trials in zip(recordings, pairwise(bounds), strict=True)
    ]


def _spans_of(recordings: list[SpikeTrains], are_repeats: bool) -> list[Array]:
    """Return the starts and stops of the trials in each recording."""
    spans = []
    for each in recordings:
        first, last = each.span() if each.n_spikes else (0.0, 0.0)
        observed = observed_spans(each, None, None, None)[0] if each.n_spikes else [(None, None)]
        enclosed = [
            (first if a is None else a, np.nextafter(last, np.inf) if b is None else b)
            for a, b in observed
        ]
        spans.append(np.array(enclosed, float) if each.intervals is None else each.intervals)
    if not are_repeats or len(spans) == 1 or any(each.knows_its_time for each in recordings):
        return spans
    every = np.vstack(spans)
    if (every[1:, 0] > every[:-1, 1]).all():
        raise ValueError(
            "These trials follow one another on one clock, and their starts are not known. Pass "
            "SpikeTrains with intervals."
        )
    return [np.array([[every.min(), every.max()]])] * len(spans)


def _train_like(original: Any, seconds: Array) -> object:
    if not is_instance(original, "neo", "SpikeTrain"):
        return seconds
    times = seconds * original.units / float(original.units.rescale("s"))
    return original.duplicate_with_new_data(times)


def _trains_like(original: object, trains: SpikeTrains) -> object:
    if isinstance(original, list | tuple):
        return list(map(_train_like, original, trains.values()))
    is_dict = isinstance(original, dict)
    return dict(trains) if is_dict else trains

"""Small steps between reading data and fitting them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.runtime.reporting import warn
from kiest.validation.coding import gaps_as_nan
from kiest.validation.containers import RasterAdapter, RasterInput
from kiest.validation.containers.notes import notes_of, with_notes
from kiest.validation.covariates import ColumnChoice
from kiest.validation.rasters import read_trials
from kiest.validation.spikes.observed import observed_spans
from kiest.validation.spikes.trains import SpikeTrains
from kiest.validation.states import read_states


def validate_spins(
    spins: Any,
    *,
    binarize: float | None = None,
    covariates: ColumnChoice | None = None,
    subjects: SubjectChoice = None,
    units: Sequence[Hashable] | None = None,
    states: bool = False,
) -> Any:
    """Check and pack a raster once, in a form that estimators, selectors and displays all take.

    Printed, the result says how the data were understood. Its ``names`` are those of the units, and
    ``has_gaps`` says whether any entry is missing.

    Parameters
    ----------
    spins, binarize, covariates, subjects
        As in ``MaximumLikelihood``. An estimator needs the same ``covariates`` and ``subjects``.
    units : sequence, optional
        The labels of the columns, for a container that has none.
    states : bool
        Whether the entries are states, for ``KineticPotts``.

    Examples
    --------
    >>> print(validate_spins([[0, 1], [0, 0]]))
    2 units, 2 steps in 1 trial(s), 25.00% active.
    """
    if states:
        if any(each is not None for each in (binarize, covariates, units)):
            raise ValueError("With states=True, no other option applies but subjects.")
        return read_states(spins, subjects)
    trials: Trials = read_trials(
        spins, binarize=binarize, allow_missing=True, covariates=covariates, subjects=subjects
    )
    if trials.n_active.sum() == trials.n_observed().sum():
        warn(
            "all active",
            "Every entry is active. For ratings or measurements, choose a threshold with "
            "binarize=. For levels such as prices, take their changes from step to step with "
            "changes=True.",
        )
    if units is not None:
        if len(units) != trials.n_spins:
            raise ValueError(f"units has {len(units)} labels, for {trials.n_spins} units.")
        trials = replace(trials, names=np.array(list(units), object))
    with_notes(trials, **notes_of(spins))
    return trials


def standardize(spins: Any, *, covariates: ColumnChoice | None = None) -> Any:
    """Return each unit's values in standard deviations from its mean, over all the trials.

    With ``binarize=3``, each calcium trace then has a threshold of its own. The columns that
    ``covariates`` chooses stay as they are.

    Examples
    --------
    >>> standardize(np.array([[1.0, 5.0], [3.0, 5.0]])).tolist()
    [[-1.0, 0.0], [1.0, 0.0]]
    """
    rasters = RasterInput.of(spins, covariates=covariates)

    def values_of(part: RasterAdapter) -> np.ma.MaskedArray:
        return np.ma.masked_invalid(gaps_as_nan(part.read(slice(None))).astype(np.float32))

    values = np.ma.vstack([values_of(part) for part in rasters.parts])
    mean = values.mean(axis=0, dtype=float)
    deviation = values.std(axis=0, dtype=float).filled(0)
    deviation[deviation == 0] = np.inf  # A constant unit lies at its mean throughout.
    return rasters.map(
        lambda part: part.like(((values_of(part) - mean) / deviation).filled(np.nan))
    )


def crop_spikes(
    trains: SpikeTrains, start: float | None = None, stop: float | None = None
) -> SpikeTrains:
    """Keep the observed time from ``start`` to ``stop``, by default the first and the last spike.

    In trials that each have their own zero, the two count from that.

    Examples
    --------
    >>> crop_spikes(SpikeTrains({"a": [0.5, 1.5, 2.5]}), start=1)
    SpikeTrains(1 units, 2 spikes)
    """
    spans, _ = observed_spans(trains, start, stop, None)
    first, last = trains.span()
    after_last = np.nextafter(last, np.inf)  # An interval excludes its own end.
    intervals = [(first if a is None else a, after_last if b is None else b) for a, b in spans]
    return trains.within(np.array(intervals, float))

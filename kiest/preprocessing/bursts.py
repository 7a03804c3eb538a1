"""Cutting population bursts, and the time that follows them, out of a recording."""

from itertools import pairwise
from typing import ClassVar, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.subjects import Stretches
from kiest.data.trials import Trials
from kiest.preprocessing.feature_names import check_features
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.reporting import warn
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput
from kiest.validation.containers.notes import notes_of, with_notes
from kiest.validation.covariates import ColumnChoice
from kiest.validation.rasters import read_trials

# A burst must be far beyond anything that independent units would do. Its count exceeds their mean
# by so many of their standard deviations, and by a few units more for the long tail of rare events.
_STDS_ABOVE_INDEPENDENT = 6
_UNITS_ABOVE_INDEPENDENT = 3
# It also takes at least this share of the units. Smaller volleys are what synapses are seen in.
_LEAST_SHARE_OF_UNITS = 0.1
# A state that fills more than this share of the steps is one of the network's states, and no burst.
_MOST_SHARE_OF_STEPS = 0.2
# Shared input gives the counts a long tail, whose steps lie just above any threshold. Bursts are a
# class of their own if their mean lies so many standard deviations of the calm steps above it.
_STDS_APART = 3

# The time since a burst is cut into windows, each about this many times as long as the one before.
_WINDOW_GROWTH = 1.25
# The aftermath lasts while the activity in a window differs from its calm level by this share, and
# by so many standard errors.
_AFTERMATH_SHARE = 0.25
_AFTERMATH_STDS = 4
# A trial of at least so many steps that keeps less than this share of them gets a warning. A
# shorter one may well lie within a single burst and its aftermath.
_LONG_TRIAL = 200
_LEAST_SHARE_KEPT = 0.2
_NEVER = np.iinfo(np.int64).max  # The steps since a burst, where there has been none.


class BurstRemover(TransformerMixin, Stateful, BaseEstimator):
    """Cut out population bursts and their aftermath, and return the calm stretches as trials.

    In a burst nearly every unit is active, whatever it is connected to, so bursts make every pair
    look coupled. In calcium imaging the signal then takes a second or two to settle.

    Parameters
    ----------
    threshold : float or "auto"
        A step is part of a burst if more than this share of the units is active. "auto" takes the
        share that best divides the steps into two classes (Otsu's method). It is at least 0.1, and
        far above what independent units would reach. If no class of steps stands clearly apart
        from the rest, it is 1, and nothing is cut.
    aftermath : int or "auto"
        The number of steps to cut after each burst. "auto" cuts until the mean activity is back
        within a quarter of its calm level, but leaves at least half of the time between bursts.
    binarize : float, optional
        Entries above this threshold count as active.
    covariates : names, positions, a mask, a slice or a function of ``spins``, optional
        The columns that are not units. They are cut along with the units.

    Attributes
    ----------
    threshold_, aftermath_ : float and int
        The settings that were used.
    n_bursts_ : int
        The number of bursts in the training data.
    kept_ : float
        The share of their steps that is kept.

    Examples
    --------
    >>> spins = np.random.default_rng(0).random((1000, 40)) < 0.02
    >>> spins[[300, 700]] = True
    >>> [len(trial) for trial in BurstRemover(aftermath=10).fit_transform(spins)]
    [300, 389, 289]
    """

    _state: ClassVar[tuple[str, ...]] = ("threshold_", "aftermath_", "n_bursts_", "kept_")

    # scikit-learn would otherwise take an argument that is not named X for metadata to route.
    __metadata_request__fit: ClassVar = {"spins": UNUSED}
    __metadata_request__transform: ClassVar = {"spins": UNUSED}

    def __init__(
        self,
        *,
        threshold: float | Literal["auto"] = "auto",
        aftermath: int | Literal["auto"] = "auto",
        binarize: float | None = None,
        covariates: ColumnChoice | None = None,
    ) -> None:
        self.threshold = threshold
        self.aftermath = aftermath
        self.binarize = binarize
        self.covariates = covariates

    def fit(self, spins: object, y: object = None) -> Self:
        """Choose the threshold and the aftermath, unless they are given. ``y`` is ignored."""
        if self.threshold != "auto":
            check_number("threshold, a share of the units,", self.threshold, 0, 1, above=True)
        if self.aftermath != "auto":
            check_count("aftermath, a number of steps,", self.aftermath, low=0)
        trials = self._read(spins)
        counts = trials.states.row_counts()
        with self._whole_or_nothing():
            if self.threshold == "auto":
                self.threshold_ = _choose_threshold(trials, counts)
            else:
                self.threshold_ = float(self.threshold)
            since_burst = _steps_since_burst(trials, self.threshold_)
            if self.aftermath == "auto":
                self.aftermath_ = _choose_aftermath(counts, since_burst)
            else:
                self.aftermath_ = int(self.aftermath)
            is_burst = since_burst == 0
            self.n_bursts_ = int(np.count_nonzero(is_burst & ~np.r_[False, is_burst[:-1]]))
            self.kept_ = sum(map(len, self._calm_rows(trials))) / trials.n_rows
            check_features(self, *trials.features, reset=True)
        return self

    def transform(self, spins: object) -> list[object] | Trials:
        """Return a list of the calm stretches, each in the container and coding of ``spins``.

        The list remembers which trial each stretch came from, so ``subjects="trials"`` still means
        the trials that you gave.
        """
        check_is_fitted(self)
        trials = self._read(spins)
        check_features(self, *trials.features, reset=False)
        calm_rows = self._calm_rows(trials)
        _warn_of_lost_trials(trials, calm_rows)
        if isinstance(spins, Trials):
            calm = trials.take(np.concatenate(calm_rows))
            stops = np.cumsum([0, *map(len, calm_rows)])
            cut_from = _trials_of(trials, calm_rows)
            return calm.with_rows(recording_bounds=stops, layout="list", cut_from=cut_from)
        recordings = RasterInput.of(spins, covariates=self.covariates).parts
        stretches = Stretches(of_trial=_trials_of(trials, calm_rows))
        for rows in calm_rows:
            number = np.searchsorted(trials.rows.recording_bounds, rows[0], side="right") - 1
            input_rows = rows if trials.rows.order is None else trials.rows.order[rows]
            stretch = recordings[number].of_rows(input_rows - trials.rows.recording_bounds[number])
            stretches.append(stretch)
        stretches[:] = [with_notes(stretch, **notes_of(spins)) for stretch in stretches]
        return stretches

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a pipeline's setting. The stretches always keep the container of the input."""
        return self

    def _calm_rows(self, trials: Trials) -> list[Array]:
        """Return the rows of each calm stretch that has a transition, within a trial."""
        is_calm = _steps_since_burst(trials, self.threshold_) > self.aftermath_
        bounds = np.union1d(trials.rows.bounds, np.flatnonzero(np.diff(is_calm)) + 1).tolist()
        stretches = [
            np.arange(start, stop)
            for start, stop in pairwise(bounds)
            if is_calm[start] and stop - start > 1
        ]
        if not stretches:
            raise ValueError(
                f"No two consecutive steps are calm, with threshold={self.threshold_:.3g} and "
                f"aftermath={self.aftermath_}. Raise the threshold, or shorten the aftermath."
            )
        return stretches

    def _read(self, spins: object) -> Trials:
        return read_trials(
            spins, binarize=self.binarize, allow_missing=True, covariates=self.covariates
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        return tags


def _trials_of(trials: Trials, stretches: list[Array]) -> Array:
    """Return the number of the trial that each stretch lies in."""
    first_rows = [rows[0] for rows in stretches]
    return np.searchsorted(trials.rows.given_bounds, first_rows, side="right") - 1


def _warn_of_lost_trials(trials: Trials, stretches: list[Array]) -> None:
    """Name the long trials that are cut almost whole, as a merely more active one would be."""
    lengths = np.diff(trials.rows.given_bounds)
    kept = np.bincount(_trials_of(trials, stretches), list(map(len, stretches)), len(lengths))
    lost = np.flatnonzero((kept < _LEAST_SHARE_KEPT * lengths) & (lengths >= _LONG_TRIAL))
    if len(lost):
        warn(
            "lost trials",
            f"Over {1 - _LEAST_SHARE_KEPT:.0%} of the trials {lost[:10].tolist()} (counted "
            "from 0) is cut as bursts. If they are only more active than the rest, raise "
            "threshold, or cut each trial with a BurstRemover of its own.",
        )


def _choose_threshold(trials: Trials, counts: Array) -> float:
    """Return the share of active units above which a step is a burst, or 1 if there are none."""
    n_steps = np.bincount(counts, minlength=trials.n_spins + 1)
    share_below = np.cumsum(n_steps) / len(counts)
    sum_below = np.cumsum(n_steps * np.arange(len(n_steps))) / len(counts)
    # Otsu's split maximises the variance between the classes, (m w - s)² / (w (1 - w)), where the
    # lower class has the share w of the steps and contributes s to the mean count m.
    between = (counts.mean() * share_below - sum_below) ** 2
    between /= np.maximum(share_below * (1 - share_below), 1e-12)
    split = np.median(np.flatnonzero(between == between.max()))  # The middle of an empty valley.

    # The bursts would raise a mean over all the steps, so that is taken below the split.
    calm_mean = counts[counts <= max(split, np.median(counts))].mean()
    calm_std = np.sqrt(calm_mean * (1 - calm_mean / trials.n_spins))
    beyond_chance = calm_mean + _STDS_ABOVE_INDEPENDENT * calm_std + _UNITS_ABOVE_INDEPENDENT
    count = int(max(split, beyond_chance, _LEAST_SHARE_OF_UNITS * trials.n_spins))
    is_burst = counts > count
    if not 0 < is_burst.mean() <= _MOST_SHARE_OF_STEPS:
        return 1.0
    stands_apart = counts[is_burst].mean() - count >= _STDS_APART * counts[~is_burst].std()
    return (count + 0.5) / trials.n_spins if stands_apart else 1.0


def _steps_since_burst(trials: Trials, threshold: float) -> Array:
    """Return for each row the steps since the last burst of its trial, which is 0 in a burst."""
    rows = np.arange(trials.n_rows)
    is_burst = trials.states.row_counts() / trials.n_spins > threshold
    last_burst = np.maximum.accumulate(np.where(is_burst, rows, -1))
    is_same_trial = last_burst >= trials.rows.origin_of_rows()
    return np.where(is_same_trial, rows - last_burst, _NEVER)


def _choose_aftermath(counts: Array, since_burst: Array) -> int:
    """Return the last time since a burst at which the activity differs from its calm level."""
    follows_burst = (since_burst > 0) & (since_burst < _NEVER)
    if not follows_burst.any():
        return 0
    longest = int(np.median(since_burst[follows_burst]))
    calm = counts[since_burst >= longest]
    n_windows = int(np.log(longest) / np.log(_WINDOW_GROWTH)) + 1
    ends = np.unique(np.geomspace(1, longest, n_windows).round().astype(int))
    is_early = follows_burst & (since_burst <= ends[-1])
    windows = np.searchsorted(ends, since_burst[is_early])
    sizes = np.maximum(np.bincount(windows, minlength=len(ends)), 1)
    differences = np.abs(np.bincount(windows, counts[is_early], len(ends)) / sizes - calm.mean())
    margins = np.maximum(_AFTERMATH_SHARE * calm.mean(), _AFTERMATH_STDS * calm.std() / sizes**0.5)
    return int(ends[differences > margins].max(initial=0))

"""A synapse's transmission in any part of a recording, from the counts around its source's spikes.

The extra spikes are a weighted sum of those counts, in which the flanks take off the background.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.modulation.curves import Cells, sum_by_cell

# The background is measured within this many seconds on either side of a synapse's effect. A wider
# window is less noisy, but follows a change in the background's shape less well.
_FLANK = 0.012
# A synapse's effect reaches as far as it has at least this share of its peak.
_SHARE_OF_PEAK = 0.1
# A target that fires r times as much passes on between 1 and r times as many spikes through the
# same synapse. These are the powers of r that are tried.
POWERS_OF_THE_RATE = 0.0, 0.25, 0.5, 0.75, 1.0
# Over a long block of time, r is counted this many seconds on either side of the source's spikes.
# The flanks would be noisier, and would take a change of fast shared input for one of the rate.
_REACH_OF_A_SLOW_RATE = 1.0
# A target is taken to be lost if it is silent for so many of its mean intervals, and for this share
# of the recording. A source's spikes then say nothing of the synapse.
_INTERVALS_OF_AN_ABSENCE = 15
_SHARE_OF_AN_ABSENCE = 0.005
_LEAST_SHARE_OF_THE_VARIANCE = 0.2  # Inhibition lowers the variance, but not below this share.


class Synapse(NamedTuple):
    """The sorted bins of two units' spikes, and their fitted correlogram with its background."""

    source: Array
    target: Array
    background: Array
    fitted: Array
    bin_width: float

    @property
    def lags(self) -> Array:
        return np.arange(len(self.fitted)) - len(self.fitted) // 2

    @property
    def effect(self) -> Array:
        """The extra counts at each lag."""
        return np.asarray((self.fitted - self.background) * (self.lags > 0))

    def strong_lags(self) -> Array:
        sizes = np.abs(self.effect)
        return np.asarray(self.lags[sizes >= _SHARE_OF_PEAK * sizes.max()])

    def while_present(self, duration: float) -> "Synapse":
        """Leave out the source's spikes at which the target seems to have been lost."""
        longest = duration * max(
            _INTERVALS_OF_AN_ABSENCE / (len(self.target) + 1), _SHARE_OF_AN_ABSENCE
        )
        ends = np.r_[self.source[:1], self.target, self.source[-1:]]
        silences = np.diff(ends)[np.searchsorted(self.target, self.source)]
        return self._replace(source=self.source[silences <= longest])


@dataclass(frozen=True)
class TransmissionEvidence:
    """Sums over the source's spikes in each cell.

    Attributes
    ----------
    n_spikes, extra
        Their number, and the extra spikes that followed.
    background, rate
        The counts in the flanks and the target's rate, each over its mean.
    noise, noise_of_extra
        The variance of ``extra`` from the background of one spike, and from one extra spike.
    """

    n_spikes: Array
    extra: Array
    background: Array
    rate: Array
    noise: float
    noise_of_extra: float

    @classmethod
    def of(
        cls, synapse: Synapse, cells: Array, shape: tuple[int, int], are_slow: bool = False
    ) -> "TransmissionEvidence":
        """Sum up the source's spikes by their ``cells``. One more cell holds the unused."""
        weights = _lag_weights(synapse)
        which, lags = coincidences(synapse.source, synapse.target, len(weights) // 2)
        strong = synapse.strong_lags()
        is_flank = (synapse.lags < 0) | (synapse.lags > 2 * strong.max())
        places = lags + len(weights) // 2
        n_spikes = sum_by_cell(cells, None, shape)
        extra = sum_by_cell(cells[which], weights[places], shape)
        in_flanks = sum_by_cell(cells[which], is_flank[places], shape)
        per_spike = in_flanks.sum() / max(n_spikes.sum(), 1)
        in_background = synapse.background * per_spike / (synapse.background @ is_flank + 1e-9)
        around = in_flanks
        if are_slow:
            reach = round(_REACH_OF_A_SLOW_RATE / synapse.bin_width)
            ends = np.searchsorted(synapse.target, synapse.source + np.array([[-reach], [reach]]))
            around = sum_by_cell(cells, ends[1] - ends[0], shape)
        return cls(
            n_spikes,
            extra,
            background=_over_its_mean(in_flanks, n_spikes),
            rate=_over_its_mean(around, n_spikes),
            noise=weights**2 @ in_background,
            noise_of_extra=weights**2 @ synapse.effect / (synapse.effect.sum() or np.inf),
        )

    def variance(self, transmission: Array | float) -> Array:
        """Return that of ``extra``. One spike is added, so that no count looks exact."""
        of_background = self.noise * self.background
        each = np.maximum(
            of_background + self.noise_of_extra * transmission,
            _LEAST_SHARE_OF_THE_VARIANCE * of_background,
        )
        return np.asarray(self.n_spikes * each + 1 / len(self.n_spikes.flat) + 1e-9)

    def near(self, values: Array) -> Cells:
        return self._cells(values, scale=np.ones(1))

    def if_static(self) -> list[Cells]:
        scales = [self.rate**power for power in POWERS_OF_THE_RATE]
        return [
            self._cells(self.extra.sum() / max((self.n_spikes * x).sum(), 1), x) for x in scales
        ]

    def _cells(self, values: Array, scale: Array) -> Cells:
        exposure = self.n_spikes * scale
        estimate = self.extra / np.where(exposure > 0, exposure, np.inf)
        return Cells(estimate, exposure**2 / self.variance(values * scale))


def _over_its_mean(counts: Array, n_spikes: Array) -> Array:
    return np.asarray((counts + 1) / (n_spikes * counts.sum() / max(n_spikes.sum(), 1) + 1))


def coincidences(source_bins: Array, target_bins: Array, reach: int) -> tuple[Array, Array]:
    """List the pairs of spikes within ``reach`` bins: which of the source's, and the lag."""
    firsts = np.searchsorted(target_bins, source_bins - reach)
    counts = np.searchsorted(target_bins, source_bins + reach, side="right") - firsts
    which = np.repeat(np.arange(len(source_bins)), counts)
    n_earlier = np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
    return which, target_bins[firsts[which] + n_earlier] - source_bins[which]


def _lag_weights(synapse: Synapse) -> Array:
    """Return the weights by which a correlogram's counts add up to the synapse's extra spikes.

    Near the synapse, counts = a · effect + (b + c · lag) · background + d + e · reverse effect,
    with the shapes of the static fit. The effect sums to 1, and the weights are those of least
    squares for a.
    """
    lags, effect, background = synapse.lags, synapse.effect, synapse.background
    if not effect.sum():
        return np.zeros(len(lags))
    strong = synapse.strong_lags()
    flank = max(_FLANK / synapse.bin_width, 2)
    is_near = (lags >= strong.min() - flank) & (lags <= strong.max() + flank)
    # Lag 0 is left out, since synchrony and the faults of sorting may change it alone.
    root_precision = (is_near & (lags != 0)) / np.sqrt(np.maximum(synapse.fitted, 1))
    reverse = (synapse.fitted - background) * (lags < 0)
    shapes = [effect / effect.sum(), background, lags * background, np.ones(len(lags)), reverse]
    design = np.column_stack(shapes) * root_precision[:, None]
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    weights: Array = np.linalg.pinv(design / sizes, 1e-3)[0] / sizes[0] * root_precision
    return weights

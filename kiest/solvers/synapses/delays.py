"""Learning the delays of a network's synapses, and how many of its apparent ones are relays.

A path through an unrecorded cell looks like a synapse whose delay is the sum of two. The delays of
true synapses are taken to have one mode, so a second mode at twice the first shows such relays:

    density = (1 - π) f + π (f ∗ f).

The second term also has the unrecorded cell's latency. The result is the posterior mean over a
family of densities f and over the share π of relays.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS

_STEP = 0.25  # The milliseconds between the points at which densities are kept.
_N_EDGES = 20  # The number of shortest and longest delays that the family tries.
_LOG_NORMAL_SPREADS = 0.25, 0.4, 0.6, 0.9
_NEGLIGIBLE_COUNT = 1e-3  # Delays with fewer synapses than this are skipped, to save time.

_RELAY_SHARES = np.array([0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5])  # Each has a prior of 1 / share.
# A broad density can also be written as a narrow one with its relays. This penalty, in nats for
# each relay, settles such ties in favour of synapses.
_RELAY_PENALTY = 0.25
_RELAY_JITTER = 0.5  # Milliseconds. The standard deviation of the unrecorded cell's latency.


class Delays(NamedTuple):
    """The densities of the delays of synapses and of relays, and the share that are relays."""

    direct: Array
    relayed: Array
    relay_share: float


def normalised(values: Array) -> Array:
    """Scale each row to a sum of 1."""
    shares: Array = values / values.sum(axis=-1, keepdims=True)
    return shares


@dataclass(frozen=True)
class DelayFamily:
    """Densities with one mode: flat ones between two delays, and log-normal ones.

    Attributes
    ----------
    grid
        The delays at which they are kept.
    densities, log_prior
        Each member with its share of any delay, and its log probability.
    spectra, relayed
        Each member's Fourier transform, and the density of the relays that it makes by itself.
    """

    grid: Array
    densities: Array
    log_prior: Array
    spectra: Array
    relayed: Array

    def learn(self, delays: Array, counts: Array, first_steps: Array | None = None) -> Delays:
        """Learn from the number of apparent synapses at each of some delays.

        The first step of an inhibitory relay is excitatory, so it has the density ``first_steps``.
        """
        histogram = np.bincount(np.rint(delays / _STEP).astype(int), counts, len(self.grid))
        relayed = self.relayed
        if first_steps is not None:
            relayed = _relayed(self.spectra, _spectrum(first_steps), len(self.grid))
        shares = _RELAY_SHARES[:, None, None]
        seen = np.flatnonzero(histogram > _NEGLIGIBLE_COUNT)
        mixtures = (1 - shares) * self.densities[:, seen] + shares * relayed[:, seen]
        log_posterior = np.log(mixtures) @ histogram[seen] + self.log_prior
        log_posterior -= _RELAY_PENALTY * _RELAY_SHARES[:, None] * histogram.sum()
        log_posterior -= np.log(_RELAY_SHARES)[:, None]
        posterior = special.softmax(log_posterior)
        by_member = posterior.sum(axis=0)
        relay_share = float(posterior.sum(axis=1) @ _RELAY_SHARES)
        return Delays(by_member @ self.densities, by_member @ relayed, relay_share)


@lru_cache(maxsize=4)
def make_delay_family(earliest: float, latest: float) -> DelayFamily:
    """Return the family for synapses between two delays, in milliseconds."""
    grid = np.arange(0, latest + 2 * _STEP, _STEP)
    is_allowed = grid >= earliest - _STEP
    edges = np.geomspace(min(0.5, latest), grid[-1], _N_EDGES)
    shortest, longest = (edges[indices, None] for indices in np.triu_indices(_N_EDGES))
    # A delay is measured less exactly the longer it is, so the edges grow softer.
    rise = special.ndtr((grid - 0.95 * shortest) / (0.2 + 0.04 * shortest))
    fall = special.ndtr((grid - 1.05 * longest) / (0.2 + 0.06 * longest))
    flat = np.maximum(rise - fall, 0)
    positive = np.maximum(grid, _STEP / 100)
    log_normal = [
        np.exp(-0.5 * (np.log(positive / median) / spread) ** 2) / positive
        for median in edges
        for spread in _LOG_NORMAL_SPREADS
    ]
    members = normalised(np.vstack([flat, log_normal]) * is_allowed + 1e-12)

    # Both halves of the family are equally likely, and short delays are commoner than long ones.
    sizes = [len(flat), len(log_normal)]
    log_prior = -np.log(np.repeat(sizes, sizes) * (members @ grid + 2))
    any_delay = normalised(is_allowed / (grid + 2) ** 1.5)
    densities = (1 - BELIEFS.unusual_synapses) * members + BELIEFS.unusual_synapses * any_delay
    spectra = _spectrum(members)
    return DelayFamily(grid, densities, log_prior, spectra, _relayed(spectra, spectra, len(grid)))


def _spectrum(densities: Array) -> Array:
    """Transform densities, with room for the sum of two delays."""
    spectra: Array = fft.rfft(densities, 2 * fft.next_fast_len(densities.shape[-1] + 16, real=True))
    return spectra


def _relayed(last_steps: Array, earlier_steps: Array, n_points: int) -> Array:
    """Return the densities of paths of two steps, given the spectra of their steps."""
    frequencies = fft.rfftfreq(2 * last_steps.shape[-1] - 2, _STEP)
    angles = 2 * np.pi * frequencies
    cell = -((angles * _RELAY_JITTER) ** 2) / 2 - 1j * angles * BELIEFS.relay_latency
    paths = earlier_steps * np.exp(cell) * last_steps
    return normalised(np.maximum(fft.irfft(paths)[:, :n_points], 1e-12))

"""The records that version 3 of the model file holds for ``SynapticIsing``.

They exist only so that such files and pickles can be opened. ``migrations`` then converts them.
"""

from dataclasses import dataclass

import numpy as np

from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.solvers.synapses.network import SynapseFit
from kiest.solvers.synapses.verdicts import ARTEFACTS, DETECTION_Z, DUPLICATES, NONE, SYNAPSE

_DUPLICATES = 1  # In ``Synapses.artefact``. Every higher number is a kind of hole.


@dataclass(frozen=True, eq=False)
class Patterns(Value):
    covariance: Array


@dataclass(frozen=True, eq=False)
class Prior(Value):
    synapses: Array
    centres: Array
    kinds: Array


@dataclass(frozen=True, eq=False)
class Synapses(Value):
    """As ``SynapseFit``. ``clear`` marks the pairs whose evidence does not rest on an artefact."""

    log_odds: Array
    log_prior: float
    peak: Array
    peak_error: Array
    delay: Array
    transmission: Array
    artefact: Array
    clear: Array
    excitatory: Array
    ends: Array
    curves: Array
    log_gains: Array
    patterns: Patterns
    prior: Prior

    def converted(self) -> SynapseFit:
        """Return the same estimates. Of the rivals, this version knew only duplicates."""
        has_duplicates = self.artefact == _DUPLICATES
        artefacts = [ARTEFACTS.index("duplicates"), ARTEFACTS.index("hole")]
        is_synapse = self.clear & (self.log_odds > 0)
        # The transmission is about proportional to the peak, and so is its standard error.
        error = np.abs(self.transmission * self.peak_error)
        error = np.divide(error, np.abs(self.peak), out=np.ones(error.shape), where=self.peak != 0)
        return SynapseFit(
            log_odds=self.log_odds,
            log_prior=self.log_prior,
            peak=self.peak,
            peak_error=self.peak_error,
            delay=self.delay,
            transmission=self.transmission,
            detectable=np.minimum(DETECTION_Z * error, 1),
            verdict=np.select([is_synapse, has_duplicates], [SYNAPSE, DUPLICATES], NONE),
            artefact=np.select([has_duplicates, self.artefact > _DUPLICATES], artefacts),
            excitatory=self.excitatory,
            ends=self.ends,
            log_gains=self.log_gains,
            n_lookalikes=0,
        )

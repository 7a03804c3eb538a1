"""The spike-and-slab prior on the couplings, and how it is learned."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from kiest.runtime.types import Array

# The range within which the slab's precision is learned.
_MIN_ALPHA = 1e-2
_MAX_ALPHA = 1e8
# The number of fixed-point steps each time that the prior is learned.
_N_LEARNING_STEPS = 20
# The prior is learned as if there were one more coupling, of 0.1, whose inclusion probability is a
# half. That keeps tiny data from choosing an extreme prior.
_PSEUDO_COUPLING_SQUARED = 0.01
_PSEUDO_INCLUSION = 0.5
# This bounds the site's precision for a coupling that is surely zero.
_MIN_VARIANCE = 1e-12


class Cavity(NamedTuple):
    """What all but its own prior says of each coupling w: exp(shift w - precision w² / 2)."""

    precision: Array
    shift: Array


class Prior(NamedTuple):
    """A share ``density`` of the couplings is Gaussian with precision ``alpha``: the slab.

    The rest are zero: the spike. A density of 1 gives a plain Gaussian prior.
    """

    alpha: float
    density: float

    def slab(self, cavity: Cavity) -> tuple[Array, Array, Array]:
        """Return each coupling's probability of being in the slab, and its moments if it is.

        The variance is v = 1 / (precision + alpha), and the mean is μ = shift v. The Bayes factor
        of the slab against the spike is √(alpha v) exp(shift μ / 2).
        """
        variance = 1 / (cavity.precision + self.alpha)
        mean = cavity.shift * variance
        log_bayes_factor = 0.5 * (np.log(self.alpha * variance) + cavity.shift * mean)
        inclusion = expit(logit(self.density) + log_bayes_factor)
        return inclusion, mean, variance

    def moments(self, cavity: Cavity) -> tuple[Array, Array]:
        """Return each coupling's posterior mean and variance."""
        inclusion, slab_mean, slab_variance = self.slab(cavity)
        mean = inclusion * slab_mean
        variance = inclusion * (slab_variance + (1 - inclusion) * slab_mean**2)
        return mean, variance

    def sites(self, cavity: Cavity) -> tuple[Array, Array]:
        """Return the precision and the shift of the Gaussian that stands in for the prior.

        Its product with the cavity has the posterior mean. It has the posterior variance too,
        unless the site would have to be wider than the slab.
        """
        mean, variance = self.moments(cavity)
        precision = np.maximum(1 / (variance + _MIN_VARIANCE) - cavity.precision, self.alpha)
        shift = mean * (precision + cavity.precision) - cavity.shift
        return precision, shift

    def learned(self, cavity: Cavity) -> "Prior":
        """Raise the evidence by MacKay's fixed point for ``alpha``, and by EM for ``density``.

        With p the inclusion probabilities, and μ and v the moments in the slab::

            alpha   = Σ p precision v / Σ p μ²
            density = mean of p
        """
        if not cavity.shift.size:
            return self
        is_sparse = self.density < 1
        max_alpha = _MAX_ALPHA
        if is_sparse:
            # A slab narrower than the error bars could not be told from the spike.
            max_alpha = max(float(np.median(cavity.precision)) / 2, 1.0)

        prior = self
        for _ in range(_N_LEARNING_STEPS):
            inclusion, mean, variance = prior.slab(cavity)
            n_determined = inclusion @ (cavity.precision * variance) + 1
            sum_of_squares = inclusion @ mean**2 + _PSEUDO_COUPLING_SQUARED
            alpha = np.clip(n_determined / sum_of_squares, _MIN_ALPHA, max_alpha)
            density = 1.0
            if is_sparse:
                density = (inclusion.sum() + _PSEUDO_INCLUSION) / (len(inclusion) + 1)
            prior = Prior(float(alpha), float(density))
        return prior

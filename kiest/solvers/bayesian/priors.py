"""Priors on the couplings, and how they are learned."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from kiest.runtime.types import Array

_LEAST_PRECISION, _MOST_PRECISION = 1e-2, 1e8
_LEARNING_STEPS = 20


class Cavity(NamedTuple):
    """What all but its own prior says of each coupling: exp(shift w - precision w² / 2)."""

    precision: Array
    shift: Array


class Prior(NamedTuple):
    """A share ``density`` of couplings is Gaussian with precision ``alpha``; the rest are zero."""

    alpha: float
    density: float

    def slab(self, cavity: Cavity) -> tuple[Array, Array, Array]:
        """Return each coupling's chance of being there, and its mean and variance if it is."""
        variance = 1 / (cavity.precision + self.alpha)
        mean = cavity.shift * variance
        evidence = 0.5 * (np.log(self.alpha * variance) + cavity.shift * mean)
        return expit(logit(self.density) + evidence), mean, variance

    def moments(self, cavity: Cavity) -> tuple[Array, Array]:
        """Return each coupling's posterior mean and variance."""
        there, mean, variance = self.slab(cavity)
        return there * mean, there * (variance + (1 - there) * mean**2)

    def sites(self, cavity: Cavity) -> tuple[Array, Array]:
        """Return the Gaussian that stands in for the prior; it is never wider than the slab."""
        mean, variance = self.moments(cavity)
        precision = np.maximum(1 / (variance + 1e-12) - cavity.precision, self.alpha)
        return precision, mean * (precision + cavity.precision) - cavity.shift

    def learned(self, cavity: Cavity) -> "Prior":
        """Raise the evidence by MacKay's fixed point for ``alpha`` and EM for ``density``."""
        prior, sparse = self, self.density < 1
        if not cavity.shift.size:
            return prior
        # A slab narrower than the error bars could not be told from the spike.
        most = max(float(np.median(cavity.precision)) / 2, 1.0) if sparse else _MOST_PRECISION
        for _ in range(_LEARNING_STEPS):
            there, mean, variance = prior.slab(cavity)
            # One imagined coupling of 0.1 keeps tiny data from choosing an extreme prior.
            alpha = (there @ (cavity.precision * variance) + 1) / (there @ mean**2 + 0.01)
            density = (there.sum() + 0.5) / (len(there) + 1) if sparse else 1.0
            prior = Prior(float(np.clip(alpha, _LEAST_PRECISION, most)), float(density))
        return prior

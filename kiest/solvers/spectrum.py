"""One factorisation of a covariance that serves every spin, penalty and scale."""

import numpy as np

from kiest.runtime.types import Array


class Spectrum:
    """The eigenvalues and eigenvectors of a covariance C, with its null directions set apart."""

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance
        varies = np.diag(covariance) > 0
        values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)])
        kept = values > 1e-12 * values.max(initial=0)
        self.values = values[kept]
        self.vectors = np.zeros((len(covariance), len(self.values)))
        self.vectors[varies] = vectors[:, kept]
        # The directions in which inputs are linear functions of one another, and those inputs.
        self.null = np.zeros((len(covariance), np.count_nonzero(~kept)))
        self.null[varies] = vectors[:, ~kept]
        self.collinear = np.flatnonzero((self.null**2).sum(axis=1) > 1e-8)

    def solve(self, right: Array, scale: Array | float = 1.0, ridge: Array | float = 0.0) -> Array:
        """Solve ``(scale C + ridge) x = right``, with a scale and a ridge for each column."""
        return self.vectors @ (self.vectors.T @ right / (self.values[:, None] * scale + ridge))

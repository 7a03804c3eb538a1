"""One factorisation of a covariance that serves every spin, penalty and scale."""

import numpy as np

from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array

# An eigenvalue below this share of the largest is zero, apart from rounding errors.
_RANK_TOLERANCE = 1e-12
# An input counts as collinear if its squared projection on the null space exceeds this.
_COLLINEAR_TOLERANCE = 1e-8
# A covariance is not nearly diagonal if a correlation exceeds this, or if the largest eigenvalue of
# the correlations is this many times what sampling noise explains.
_MAX_CORRELATION = 0.3
_MAX_EIGENVALUE_RATIO = 2.0
# The number of steps of the power iteration that estimates that eigenvalue.
_N_POWER_STEPS = 10


class Spectrum:
    """The eigenvalues and eigenvectors of a covariance C, with its null directions set apart.

    Attributes
    ----------
    values, vectors
        The positive eigenvalues, and their eigenvectors in columns.
    null
        In columns, the directions in which varying inputs are linear functions of one another.
        Constant inputs have no part in these, or in ``vectors``.
    collinear
        The indices of the inputs that those directions involve.
    """

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance
        n_inputs = len(covariance)
        varies = np.diag(covariance) > 0
        values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)])
        is_positive = values > _RANK_TOLERANCE * values.max(initial=0)

        self.values = values[is_positive]
        self.vectors = np.zeros((n_inputs, len(self.values)))
        self.vectors[varies] = vectors[:, is_positive]
        self.null = np.zeros((n_inputs, np.count_nonzero(~is_positive)))
        self.null[varies] = vectors[:, ~is_positive]
        self.collinear = np.flatnonzero((self.null**2).sum(axis=1) > _COLLINEAR_TOLERANCE)

    def solve(self, right: Array, scale: Array | float = 1.0, ridge: Array | float = 0.0) -> Array:
        """Solve ``(scale C + ridge) x = right`` within the range of C.

        The scale and the ridge may have a value for each column of ``right``.
        """
        eigenvalues = self.values[:, None] * scale + ridge
        solution: Array = self.vectors @ (self.vectors.T @ right / eigenvalues)
        return solution

    def inverse_diagonal(self, scale: Array, ridge: float) -> Array:
        """Return the diagonal of (scale C + ridge)⁻¹, in a column for each scale.

        The null directions count only if there is a ridge.
        """
        inverse_eigenvalues = 1 / (np.outer(self.values, scale) + ridge)
        chunks = row_chunks(*self.vectors.shape)
        from_range = np.vstack([self.vectors[rows] ** 2 @ inverse_eigenvalues for rows in chunks])
        from_null = (self.null**2).sum(axis=1, keepdims=True) / (ridge or np.inf)
        diagonal: Array = from_range + from_null
        return diagonal


class Diagonal:
    """A stand-in for a ``Spectrum`` that keeps only the variances, for uncorrelated inputs."""

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance
        self._variances = np.diag(covariance).copy()
        self.values = self._variances[self._variances > 0]

    def solve(self, right: Array, scale: Array, ridge: float) -> Array:
        """Solve ``(scale diag(C) + ridge) x = right``, with a scale for each column."""
        return right * self.inverse_diagonal(scale, ridge)

    def inverse_diagonal(self, scale: Array, ridge: float) -> Array:
        """Return 1 / (scale C_jj + ridge), or 0 where it is undefined, in a column per scale."""
        diagonal = np.outer(self._variances, scale) + ridge
        return 1 / np.where(diagonal > 0, diagonal, np.inf)


def is_nearly_diagonal(covariance: Array, n_rows: int) -> bool:
    """Test that no pair is strongly correlated, and no common mode is far above sampling noise."""
    n_inputs = len(covariance)
    stds = np.sqrt(np.diag(covariance))
    inverse_stds = 1 / np.where(stds > 0, stds, np.inf)
    for rows in row_chunks(n_inputs, n_inputs):
        correlations = np.abs(covariance[rows]) * inverse_stds * inverse_stds[rows, None]
        if np.triu(correlations, rows.start + 1).max() > _MAX_CORRELATION:
            return False

    mode = np.ones(n_inputs)
    for _ in range(_N_POWER_STEPS):
        norm = np.linalg.norm(mode) or 1
        mode = inverse_stds * (covariance @ (inverse_stds * mode / norm))
    largest_eigenvalue = np.linalg.norm(mode)
    # Independent inputs would reach the upper edge of the Marchenko-Pastur law.
    noise_edge = (1 + (n_inputs / n_rows) ** 0.5) ** 2
    return bool(largest_eigenvalue < _MAX_EIGENVALUE_RATIO * noise_edge)

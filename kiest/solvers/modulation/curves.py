"""From an edge's measurements at each level, to the test that they differ and to their band."""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, special

from kiest.runtime.types import Array

# A change in time is sought in the first so many cosines. Each such test gets its share of the
# level: most goes to a steady rise or fall, and the rest to changes that come and go.
_SHARES_OF_SHAPES = {1: 0.7, 3: 0.2, 8: 0.1}
_SHARE_OF_A_TREND = 0.5  # The same among intervals, where the rest goes to any difference.
# A path is constant, a straight line or a random walk. Those have the first prior probabilities,
# and the last two rise or wander by about so many standard errors of the static estimate.
_PRIOR_OF_PATHS = 0.7, 0.2, 0.1
_SIZES_OF_A_CHANGE = np.geomspace(4, 256, 7)
_MOST_LINEARISATIONS = 6
_AMPLE_DEGREES = 1000  # Where nothing shows the scatter, the errors count as known.
_TAIL = 0.025  # Beyond each side of a band.
_NO_INFORMATION = 1e-9  # As a share of that of the best cell.


class Cells(NamedTuple):
    """An edge's estimate in each part of the data at each level, and one over its variance."""

    estimate: Array
    information: Array

    def by_level(self) -> tuple[Array, Array]:
        """Return the mean over the parts, and its information."""
        information = self.information.sum(axis=0)
        totals = (self.estimate * self.information).sum(axis=0)
        return totals / np.where(information > 0, information, np.inf), information

    def mean(self) -> float:
        return float((self.estimate * self.information).sum() / (self.information.sum() or np.inf))

    def informative(self) -> "Cells":
        """Return the same cells, with no information at all in those that have next to none."""
        is_kept = self.information > _NO_INFORMATION * self.information.max()
        return Cells(np.where(is_kept, self.estimate, 0), self.information * is_kept)


def sum_by_cell(cells: Array, values: Array | None, shape: tuple[int, int]) -> Array:
    """Add up ``values``, or count, in each cell. The cell after the last collects the unused."""
    size = shape[0] * shape[1]
    return np.bincount(cells, values, size + 1)[:size].reshape(shape)


class Evidence(Protocol):
    """What the data say of one edge."""

    def near(self, values: Array) -> Cells:
        """Return the measurements, as they are if the edge has about these ``values`` by level."""

    def if_static(self) -> list[Cells]:
        """Return measurements that would be equal at all levels, for each way of not changing."""


class Curve(NamedTuple):
    """An edge's estimate and its band at each level, and the test of whether it changes."""

    estimate: Array
    lower: Array
    upper: Array
    p_value: float


def curve_of(evidence: Evidence, kind: str, doubt: Array | float = 0.0) -> Curve:
    """Test and estimate an edge, at levels of the ``kind`` "time", "interval" or "state".

    ``doubt`` is a further standard error of the estimates, which plays no part in the test.
    """
    nulls = [cells.informative() for cells in evidence.if_static()]
    p_value = p_value_of_change(nulls, kind)
    values = np.full(nulls[0].estimate.shape[1], nulls[0].mean())
    if not nulls[0].information.any():
        return Curve(values * np.nan, values * np.nan, values * np.nan, p_value=1.0)
    for _ in range(_MOST_LINEARISATIONS):
        before = values
        values, variance = estimates_of(evidence.near(values).informative(), kind)
        if not ((values - before) ** 2 > variance).any():
            break
    margin = special.ndtri(1 - _TAIL) * np.sqrt(variance + doubt**2)
    return Curve(values + 0 * margin, values - margin, values + margin, p_value)


def estimates_of(cells: Cells, kind: str) -> tuple[Array, Array]:
    """Return the estimate at each level, and its variance. Nearby times inform one another."""
    estimate, information = cells.by_level()
    dispersion, degrees = _dispersion(cells, kind)
    if kind == "time":
        return _smoothed(estimate, information / dispersion)
    widening = (special.stdtrit(degrees, _TAIL) / special.ndtri(_TAIL)) ** 2
    return estimate, widening * dispersion / np.where(information > 0, information, np.nan)


def p_value_of_change(nulls: list[Cells], kind: str) -> float:
    """Test that the levels have one value, under whichever of the ``nulls`` fits best.

    F compares the least sum of squares with no change, and with one in the first few cosines.
    """
    contrasts = [_contrasts(*cells.by_level()) ** 2 for cells in nulls]
    n_contrasts = len(contrasts[0])
    if not n_contrasts:
        return 1.0
    within = [_squares_within_levels(cells) for cells in nulls]
    dispersion, degrees = min(_dispersion(cells, kind) for cells in nulls)

    def least_squares(n_free: int) -> float:
        return float(
            min(rest + each[n_free:].sum() for rest, each in zip(within, contrasts, strict=True))
        )

    shares = {
        "time": _SHARES_OF_SHAPES,
        "interval": {1: _SHARE_OF_A_TREND, n_contrasts + 1: 1 - _SHARE_OF_A_TREND},
        "state": {n_contrasts: 1.0},
    }[kind]
    p_values = [1.0]
    for n_free, share in shares.items():
        n_free = min(n_free, n_contrasts)
        ratio = max(least_squares(0) - least_squares(n_free), 0) / n_free / dispersion
        p_values.append(special.fdtrc(n_free, degrees, ratio) / share)
    return float(min(p_values))


def _squares_within_levels(cells: Cells) -> float:
    return float((cells.information * (cells.estimate - cells.by_level()[0]) ** 2).sum())


def _contrasts(estimate: Array, information: Array) -> Array:
    """Return the weights of ever faster cosines of the levels. With no change, each is N(0, 1)."""
    estimate, information = estimate[information > 0], information[information > 0]
    place = (np.cumsum(information) - information / 2) / information.sum()
    roots = np.sqrt(information)
    cosines = np.cos(np.pi * np.outer(place, np.arange(len(place))))
    orthonormal, _ = np.linalg.qr(roots[:, None] * cosines)
    return np.asarray((roots * estimate) @ orthonormal)[1:]


def _dispersion(cells: Cells, kind: str) -> tuple[float, float]:
    """Return how many times too much the measurements scatter, and the degrees of freedom of that.

    Bursts and shared input make them scatter. In time it shows in the fastest cosines, and
    otherwise between the parts at one level.
    """
    estimate, information = cells.by_level()
    if kind == "time":
        squares = _contrasts(estimate, information)[max(_SHARES_OF_SHAPES) :] ** 2
        total, degrees = squares.sum(), len(squares)
    else:
        total = _squares_within_levels(cells)
        degrees = int(np.count_nonzero(cells.information) - np.count_nonzero(information))
    return (max(total / degrees, 1.0), degrees) if degrees else (1.0, _AMPLE_DEGREES)


def _smoothed(estimate: Array, information: Array) -> tuple[Array, Array]:
    """Return the posterior mean and variance of a path, averaged over its kinds and sizes.

    A path with the prior covariance K gives the whitened measurements y the covariance
    A = 1 + R K R, where R² is their information. Its posterior mean is then K R A⁻¹ y.
    """
    total = information.sum()
    centre = estimate @ information / total
    roots = np.sqrt(information / total)  # The unit is now the static estimate's standard error.
    whitened = np.sqrt(information) * (estimate - centre)
    priors, log_shares = _priors_of_paths(len(estimate))
    factors = np.linalg.cholesky(np.eye(len(roots)) + priors * np.outer(roots, roots))
    sides = np.concatenate(
        [roots[:, None] * priors, np.tile(whitened[:, None], (len(priors), 1, 1))], axis=2
    )
    solved = np.array(
        [
            linalg.solve_triangular(*each, lower=True, check_finite=False)
            for each in zip(factors, sides, strict=True)
        ]
    )
    gains, residuals = solved[..., :-1], solved[..., -1]
    means = np.einsum("kij,ki->kj", gains, residuals)
    variances = np.einsum("kii->ki", priors) - (gains**2).sum(axis=1)
    log_determinants = np.log(np.einsum("kii->ki", factors)).sum(axis=1)
    weights = special.softmax(log_shares - (residuals**2).sum(axis=1) / 2 - log_determinants)
    mean = weights @ means
    return centre + mean / np.sqrt(total), weights @ (variances + (means - mean) ** 2) / total


@cache
def _priors_of_paths(n_levels: int) -> tuple[Array, Array]:
    """Return the covariance of each kind and size of path, and the log of its probability."""
    times = np.linspace(0, 1, n_levels)
    line, walk = np.outer(times - 0.5, times - 0.5), np.minimum.outer(times, times)
    changes = [size**2 * shape for shape in (line, walk) for size in _SIZES_OF_A_CHANGE]
    counts = 1, len(_SIZES_OF_A_CHANGE), len(_SIZES_OF_A_CHANGE)
    level = (10 * _SIZES_OF_A_CHANGE.max()) ** 2  # The path's mean is as good as free.
    return level + np.array([0 * line, *changes]), np.log(
        np.repeat(np.divide(_PRIOR_OF_PATHS, counts), counts)
    )

"""Couplings from means and covariances: naive, TAP and exact mean field."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit

from kiest.data.rasters.moments import Moments, resting_field
from kiest.runtime.reporting import count_with_progress, progress
from kiest.runtime.types import Array
from kiest.solvers.spectrum import Spectrum

_WIDEST_FIELD = 15.0  # The grid below resolves tanh H up to this standard deviation of H.
_GRID = np.linspace(-8, 8, 401)
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


class Estimate(NamedTuple):
    """Couplings, fields, the spins whose equations have a solution, and how the search ended."""

    couplings: Array
    fields: Array
    valid: Array
    n_iter: int = 1
    converged: bool = True


class Response:
    """How each spin's next state follows the present one, with updates at ``rate``."""

    def __init__(self, moments: Moments, rate: Array, alpha: float) -> None:
        self.mean, covariance = moments.equal_time()
        self.spectrum = Spectrum(covariance)
        up, down = moments.outcomes(rate)
        drawn = np.minimum(up, down) > 1e-9
        self.delayed = moments.delayed(rate) * drawn[:, None]
        self.rest = resting_field(up, down)
        self.gain = np.cosh(self.rest) ** -2.0
        self.ridge = alpha / (rate * moments.duration)

    def couplings(self, gain: Array) -> Array:
        """Solve J_i (gain_i C + ridge) = D_i."""
        return self.spectrum.solve(self.delayed.T, gain, self.ridge).T


def naive(response: Response) -> Estimate:
    """Return J = A⁻¹ D C⁻¹."""
    couplings = response.couplings(response.gain)
    return Estimate(couplings, response.rest - couplings @ response.mean, response.gain > 0)


@dataclass(frozen=True)
class Iteration:
    """When to stop iterating."""

    tol: float
    max_iter: int
    verbose: bool = False


def tap_factor(x: Array) -> tuple[Array, Array]:
    """Return the root of F (1 - F)² = x in [0, 1/3], or 1/3, and whether there is such a root."""
    return 4 / 3 * np.sin(np.arcsin(np.sqrt(np.minimum(27 * x / 4, 1))) / 3) ** 2, x <= 4 / 27


def _iterated_factor(x: Array, iteration: Iteration) -> tuple[Array, Array, int, bool]:
    factor, previous = np.zeros(len(x)), np.zeros(len(x))
    for n_iter in count_with_progress(iteration.max_iter, "step", iteration.verbose):
        factor, previous = np.minimum(x / (1 - factor) ** 2, 1 / 3), factor
        if np.abs(factor - previous).max() <= iteration.tol:
            return factor, factor < 1 / 3, n_iter, True
    return factor, factor < 1 / 3, iteration.max_iter, False


def tap(response: Response, iteration: Iteration | None) -> Estimate:
    """Return J = J_naive / (1 - F), from the cubic or by iteration."""
    couplings, spread = response.couplings(response.gain), 1 - response.mean**2
    x = response.gain * (couplings**2 @ spread)
    factor, *status = tap_factor(x) if iteration is None else _iterated_factor(x, iteration)
    couplings /= 1 - factor[:, None]
    reaction = np.tanh(response.rest) * (couplings**2 @ spread)
    return Estimate(couplings, response.rest - couplings @ response.mean + reaction, *status)


def _gaussian_field(width: Array, rest: Array) -> tuple[Array, Array]:
    """Return the centre at which a Gaussian field gives the mean tanh(rest), and E[1 - tanh² H]."""

    def chances(centre: Array, width: Array) -> Array:
        return expit(2 * (centre[..., None] + width[..., None] * _GRID))

    def excess(centre: Array, width: Array, target: Array) -> Array:
        return np.log(chances(centre, width) @ _WEIGHTS / target)

    low = -np.abs(rest)  # The rarer outcome, whose chance keeps its digits.
    found = find_root(excess, (low - 8 * width - 1, 1.0), args=(width, expit(2 * low)))
    up = chances(found.x, width)
    return np.where(rest > 0, -found.x, found.x), 4 * (up * (1 - up)) @ _WEIGHTS


def exact(response: Response, iteration: Iteration) -> Estimate:
    """Find the width of each spin's Gaussian field that its own couplings reproduce."""
    values = response.spectrum.values
    power = (response.delayed @ response.spectrum.vectors) ** 2 * values

    def excess(width: Array, spin: Array) -> Array:
        spin = spin.astype(int)
        gain = _gaussian_field(width, response.rest[spin])[1]
        scales = gain[..., None] * values + response.ridge[spin][..., None]
        return width - np.sqrt((power[spin] / scales**2).sum(axis=-1))

    with progress(iteration.max_iter, "step", iteration.verbose) as bar:
        found = find_root(
            excess,
            (0.0, _WIDEST_FIELD),
            args=(np.arange(len(power)),),
            tolerances={"xatol": iteration.tol},
            maxiter=iteration.max_iter,
            callback=lambda _: bar.update(),
        )
    valid = found.status != -1  # No change of sign in the bracket.
    centre, gain = _gaussian_field(np.where(valid, found.x, 0), response.rest)
    couplings = response.couplings(gain)
    n_iter, converged = max(1, int(found.nit.max())), bool(found.success[valid].all())
    return Estimate(couplings, centre - couplings @ response.mean, valid, n_iter, converged)

"""Random and patterned matrices of couplings."""

import numpy as np

from kiest.runtime.arguments import check_choice, check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed

_BYTES_PER_COUPLING = 40  # Room for five float64 matrices: the result and its intermediates.


def make_couplings(
    n_spins: int = 20,
    *,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    pattern: str = "gaussian",
    width: int = 4,
    self_couplings: bool = True,
    random_state: Seed = None,
) -> Array:
    """Generate a matrix of couplings whose mean square is g² / n_spins.

    Parameters
    ----------
    n_spins : int
        The number of spins in the network.
    g : float
        The coupling strength, which is the typical field that a spin receives from the others.
    k : float
        The asymmetry of the "gaussian" pattern, J ∝ J_symmetric + k J_antisymmetric. With 0 the
        matrix is symmetric. With 1, J_ij and J_ji are independent, as in the asymmetric
        Sherrington-Kirkpatrick model. With ``numpy.inf`` the matrix is antisymmetric.
    density : float
        The probability that a coupling is kept and not set to zero. The couplings that remain are
        scaled up, so that the strength is still ``g``. Unless ``k`` is 1, J_ij and J_ji are kept
        or removed together.
    pattern : {"gaussian", "band", "block"}
        With "gaussian", the couplings are normally distributed. With "band", they change sign
        every ``width`` diagonals and weaken away from the main diagonal. With "block", the spins
        form groups of ``width``, and all couplings from one group to another share a random sign.
        The last two follow Hoang et al., Phys. Rev. E 99, 023311.
    width : int
        The width of a band or a block.
    self_couplings : bool
        If False, the diagonal is set to zero.
    random_state : int, Generator or None
        The source of randomness. Pass an int to get the same result on every call.

    Returns
    -------
    coef : array of shape (n_spins, n_spins)
        ``coef[i, j]`` is the effect of spin j on spin i.

    Examples
    --------
    >>> coef = make_couplings(5, k=0, random_state=0)
    >>> bool((coef == coef.T).all())
    True
    """
    check_count("n_spins", n_spins)
    check_count("width", width)
    check_number("g", g)
    if k != np.inf:
        check_number("k", k)
    check_number("density", density, 0, 1, above=True)
    check_choice("pattern", pattern, ("gaussian", "band", "block"))
    n_bytes = _BYTES_PER_COUPLING * n_spins**2
    require_memory(n_bytes, f"A network of {n_spins} spins", "Ask for fewer.")

    rng = make_generator(random_state)
    if pattern == "gaussian":
        coef = _gaussian_pattern(n_spins, k, rng)
    elif pattern == "band":
        coef = _band_pattern(n_spins, width)
    else:
        coef = _block_pattern(n_spins, width, rng)

    if density < 1:
        is_kept = rng.random(coef.shape) < density
        if k != 1:  # J_ij and J_ji are correlated, and removing only one would weaken that.
            is_kept = np.triu(is_kept) | np.triu(is_kept).T
        coef = np.where(is_kept, coef, 0)
    if not self_couplings:
        np.fill_diagonal(coef, 0)
    scaled: Array = coef * g / np.sqrt(n_spins * density)
    return scaled


def _gaussian_pattern(n_spins: int, k: float, rng: np.random.Generator) -> Array:
    """Return normal couplings with variance 1 and asymmetry k.

    For standard normal Z and θ = arctan k, J = (cos θ (Z + Zᵀ) + sin θ (Z - Zᵀ)) / √2. The
    diagonal is that of Z, or zero if J is antisymmetric.
    """
    noise = rng.standard_normal((n_spins, n_spins))
    angle = np.arctan(k)
    if k == np.inf:
        symmetric_weight = 0.0  # In floating point, cos(π / 2) is not exactly zero.
        diagonal_weight = 0.0
    else:
        symmetric_weight = np.cos(angle)
        diagonal_weight = 1.0
    coef: Array = symmetric_weight * (noise + noise.T) + np.sin(angle) * (noise - noise.T)
    coef /= np.sqrt(2)
    np.fill_diagonal(coef, diagonal_weight * np.diag(noise))
    return coef


def _band_pattern(n_spins: int, width: int) -> Array:
    """Return J_ij ∝ (-1)^⌊d / width⌋ / log(d + 2), where d = |i - j|, with a mean square of 1."""
    indices = np.arange(n_spins)
    distance = np.abs(indices[:, None] - indices)
    coef: Array = (-1.0) ** (distance // width) / np.log(distance + 2)
    coef /= np.sqrt(np.mean(coef**2))
    return coef


def _block_pattern(n_spins: int, width: int, rng: np.random.Generator) -> Array:
    """Return couplings of ±1 that are constant within each ``width`` × ``width`` block."""
    # Only a corner of these is used, but drawing fewer would change the result of every seed.
    signs = rng.choice([-1.0, 1.0], (n_spins, n_spins))
    groups = np.arange(n_spins) // width
    return signs[np.ix_(groups, groups)]

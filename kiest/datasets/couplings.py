"""Matrices of couplings."""

import numpy as np

from kiest.runtime.arguments import check_choice, check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed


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
    """Return couplings whose mean square is g² / n_spins; ``[i, j]`` is the effect of j on i.

    Parameters
    ----------
    n_spins : int
        The size of the network.
    g : float
        The strength: the typical field that a spin feels from the others.
    k : float
        The asymmetry in J = J_sym + k J_anti. 0 is symmetric, 1 makes J_ij and J_ji independent
        (Sherrington-Kirkpatrick), and ``numpy.inf`` is antisymmetric. For "gaussian" only.
    density : float
        The share of couplings that are kept. They are scaled up to keep the strength.
    pattern : {"gaussian", "band", "block"}
        "band" alternates in sign every ``width`` diagonals and fades with distance; "block" gives
        each pair of groups of ``width`` spins a random sign. Both follow Hoang et al.,
        Phys. Rev. E 99, 023311.
    width : int
        The width of a band or block.
    self_couplings : bool
        Whether the diagonal may differ from zero.
    random_state : int, Generator or None
        The source of randomness.

    Examples
    --------
    >>> coef = make_couplings(5, k=0, random_state=0)
    >>> bool((coef == coef.T).all())
    True
    """
    check_count("n_spins", n_spins)
    check_count("width", width)
    check_number("g", g)
    check_number("k", 0 if k == np.inf else k)
    check_number("density", density, 0, 1, above=True)
    check_choice("pattern", pattern, ("gaussian", "band", "block"))
    require_memory(40 * n_spins**2, f"A network of {n_spins} spins", "Ask for fewer.")
    rng, spins = make_generator(random_state), np.arange(n_spins)
    if pattern == "gaussian":
        noise, angle = rng.standard_normal((n_spins, n_spins)), np.arctan(k)
        symmetric = 0 if k == np.inf else np.cos(angle)
        coef = (symmetric * (noise + noise.T) + np.sin(angle) * (noise - noise.T)) / np.sqrt(2)
        np.fill_diagonal(coef, np.diag(noise) * (k != np.inf))
    else:
        distance = np.abs(spins[:, None] - spins)
        coef = (-1.0) ** (distance // width) / np.log(distance + 2)
        if pattern == "block":
            coef = rng.choice([-1.0, 1.0], (n_spins, n_spins))[
                np.ix_(spins // width, spins // width)
            ]
        coef /= np.sqrt(np.mean(coef**2))
    if density < 1:
        kept = rng.random(coef.shape) < density
        if k != 1:  # Pairs that are tied go together.
            kept = np.triu(kept) | np.triu(kept).T
        coef = np.where(kept, coef, 0)
    if not self_couplings:
        np.fill_diagonal(coef, 0)
    return coef * g / np.sqrt(n_spins * density)

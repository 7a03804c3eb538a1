"""The effect of one spin on the fields, which both the filter and the Gibbs sweeps need."""

from kiest.models.simulation_kernels import add_multiple
from kiest.runtime.helpers import helper
from kiest.runtime.types import Array


@helper
def write_effect(
    outgoing: Array,
    quadratic: Array,
    by_count: Array,
    state: Array,
    source: int,
    lag: int,
    effect: Array,
) -> None:
    """Write half the change in every field when spin j, the ``source``, goes from -1 to +1.

    With K the number of other active spins, and the last two terms only at lag 0::

        effect_i = J_lag,ij + 2 Σ_k Q_ijk s_k + (by_count[K + 1, i] - by_count[K, i]) / 2
    """
    n_spins = len(effect)
    for i in range(n_spins):
        effect[i] = outgoing[lag, source, i]
        if lag == 0 and len(quadratic):
            for k in range(n_spins):
                effect[i] += 2 * quadratic[i, source, k] * state[k]
    if lag == 0 and len(by_count):
        n_others_active = (state.sum() - state[source] + len(state) - 1) / 2
        add_by_count(effect, 0.5, by_count, n_others_active + 1)
        add_by_count(effect, -0.5, by_count, n_others_active)


@helper
def add_by_count(field: Array, factor: float, by_count: Array, count: float) -> None:
    """Add a multiple of the population term, interpolated linearly between whole counts."""
    below = min(int(count), len(by_count) - 2)
    add_multiple(field, factor * (below + 1 - count), by_count[below])
    add_multiple(field, factor * (count - below), by_count[below + 1])

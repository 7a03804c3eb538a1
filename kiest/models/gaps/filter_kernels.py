"""Mean-field filters, which predict the observed entries without imputing the missing ones."""

import numpy as np

from kiest.models.gaps.effect_kernels import add_by_count, write_effect
from kiest.models.simulation_kernels import add_multiple, add_quadratic_fields, proba_up
from kiest.runtime.helpers import inlined
from kiest.runtime.jit import allocating_kernel
from kiest.runtime.types import Array

# These keep ratios and logarithms finite where a probability or the odds under- or overflow.
_TINY = 1e-300
_HUGE = 1e300
# A mean of exactly ±1 could make the cavity mean 0 / 0, so means are scaled by this.
_MAX_MEAN = 1 - 1e-12


@inlined
def _effective_field(mean: float, variance: float) -> float:
    """Return the field whose P(+1) is about the average under a Gaussian field.

    H_eff = mean / √(1 + π variance / 2). See MacKay, Neural Comput. 4, 720 (1992).
    """
    field: float = mean / np.sqrt(1 + np.pi / 2 * max(variance, 0.0))
    return field


@allocating_kernel
def filter_kinetic(
    outgoing: Array,
    quadratic: Array,
    by_count: Array,
    initial_mean: Array,
    bounds: Array,
    rates: Array,
    revises: bool,
    states: Array,
    fields: Array,
) -> None:
    """Write the effective field of each row, given the observed past.

    On entry, ``fields`` holds the part that does not depend on the spins, and ``states`` has 0 for
    each missing entry. Such an entry is replaced by its predicted mean m, and makes the fields
    that it acts on Gaussian. With γ the probability of an update, from ``rates``::

        mean of H_i     = H_i(m)
        variance of H_i = Σ_{lag, j} (1 - m_j²) effect_ij²
        m_i(t + 1)      = γ_i tanh H_eff,i + (1 - γ_i) m_i(t)

    If the filter ``revises``, the observed entries of row t + 1 correct m(t) before that last step.
    """
    n_lags, n_spins = outgoing.shape[:2]
    recent_means = np.empty((n_lags, n_spins))  # A ring buffer over the steps.
    predicted_means = np.empty(n_spins)
    field = np.empty(n_spins)
    variance = np.empty(n_spins)
    # The spins that are uncertain in the present row, and the effect of each on the fields.
    unknown = np.empty(n_spins, np.int64)
    effects = np.empty((n_spins, n_spins))

    for trial in range(len(bounds) - 1):
        for step in range(bounds[trial + 1] - bounds[trial]):
            t = bounds[trial] + step
            means = recent_means[step % n_lags]
            for i in range(n_spins):
                if states[t, i]:
                    means[i] = states[t, i]
                else:
                    means[i] = predicted_means[i] if step else initial_mean[i]
                states[t, i] = means[i]
                field[i] = fields[t, i]
                variance[i] = 0.0

            # Only the effects of lag 0 are kept. It comes last, and overwrites the others.
            n_unknown = 0
            for lag in range(n_lags - 1, -1, -1):
                is_in_trial = lag <= step
                past = recent_means[(step - lag) % n_lags] if is_in_trial else initial_mean
                for j in range(n_spins):
                    add_multiple(field, past[j], outgoing[lag, j])
                    if is_in_trial and abs(past[j]) < 1:
                        effect = effects[n_unknown]
                        write_effect(outgoing, quadratic, by_count, past, j, lag, effect)
                        for i in range(n_spins):
                            variance[i] += (1 - past[j] ** 2) * effect[i] ** 2
                        if lag == 0:
                            unknown[n_unknown] = j
                            n_unknown += 1
            add_quadratic_fields(field, quadratic, means)
            if len(by_count):
                n_active = (means.sum() + n_spins) / 2
                add_by_count(field, 1.0, by_count, n_active)
            for i in range(n_spins):
                fields[t, i] = _effective_field(field[i], variance[i])

            if t + 1 == bounds[trial + 1]:
                break
            if revises:
                _revise(effects, unknown[:n_unknown], states[t + 1], means, field, variance)
            for i in range(n_spins):
                if not states[t + 1, i]:
                    rate = rates[t % len(rates), i]
                    mean_if_updated = np.tanh(_effective_field(field[i], variance[i]))
                    predicted_means[i] = rate * mean_if_updated + (1 - rate) * means[i]


@allocating_kernel
def _revise(
    effects: Array, unknown: Array, next_state: Array, means: Array, field: Array, variance: Array
) -> None:
    """Update the means of a row's unknown spins by Bayes's rule, and the fields with them.

    Each observed entry s'_i of the next row is taken in turn. For an unknown spin with the mean m::

        P(s = ±1 | s'_i) ∝ (1 ± m) P(s'_i | H_i + effect_i (±1 - m))

    The other unknown spins enter through the mean and the variance of H_i.
    """
    revised = means[unknown]
    for i in range(len(next_state)):
        if not next_state[i]:
            continue
        # These are the moments of H_i under the revisions so far.
        field_mean = field[i]
        field_variance = variance[i]
        for k, j in enumerate(unknown):
            field_mean += effects[k, i] * (revised[k] - means[j])
            field_variance += effects[k, i] ** 2 * (means[j] ** 2 - revised[k] ** 2)

        for k in range(len(unknown)):
            effect = effects[k, i]
            mean = revised[k]
            variance_of_others = field_variance - effect**2 * (1 - mean**2)
            scale = next_state[i] * _effective_field(1.0, variance_of_others)
            up = (1 + mean) * proba_up(scale * (field_mean + effect * (1 - mean))) + _TINY
            down = (1 - mean) * proba_up(scale * (field_mean - effect * (1 + mean))) + _TINY
            revised[k] = (up - down) / (up + down)

    for k, j in enumerate(unknown):
        for i in range(len(field)):
            field[i] += effects[k, i] * (revised[k] - means[j])
            variance[i] += effects[k, i] ** 2 * (means[j] ** 2 - revised[k] ** 2)
        means[j] = revised[k]


@allocating_kernel
def filter_equilibrium(couplings: Array, signs: Array, fields: Array) -> None:
    """Add the effect of a row's missing entries to ``fields``, which hold that of the observed.

    Each missing spin j is summed out by the cavity method. It feels the observed spins, apart from
    the spin i that is being predicted::

        H_i += Σ_j atanh(tanh J_ij · tanh(H_j - J_ij s_i))

    The inner tanh comes from the addition formula, and the sum of the atanh from one logarithm of a
    product, so that no pair needs a transcendental function.
    """
    tanh_couplings = np.tanh(couplings)
    n_spins = signs.shape[1]
    means = np.empty(n_spins)
    for row in range(len(signs)):
        for j in range(n_spins):
            means[j] = 0.0 if signs[row, j] else np.tanh(fields[row, j]) * _MAX_MEAN
        for i in range(n_spins):
            if not signs[row, i]:
                continue
            odds = 1.0
            for j in range(n_spins):
                from_i = tanh_couplings[i, j] * signs[row, i]
                message = tanh_couplings[i, j] * (means[j] - from_i) / (1 - means[j] * from_i)
                odds *= 1.0 if signs[row, j] else (1 + message) / (1 - message)
            fields[row, i] += 0.5 * np.log(min(max(odds, _TINY), _HUGE))

"""Panels of subjects whose fields and couplings vary, simulated without kiest."""

import numpy as np


def sparse_couplings(n_spins, rng, density=0.15, size=0.3, self_coupling=0.4):
    signs = rng.choice([-1, 1, 1], (n_spins, n_spins))
    coef = size * signs * (rng.random((n_spins, n_spins)) < density)
    np.fill_diagonal(coef, self_coupling)
    return coef


def simulate_panel(coef, n_subjects, n_steps, rng, field_spread=0.5, coef_spread=0.0, field=0.0):
    """Return spins of shape (n_subjects, n_steps, n_spins).

    Half of the variance of a subject's fields is common to all the units, which is what turns into
    false edges in a pooled fit. Every coupling varies, whether its mean is zero or not.
    """
    n_spins = len(coef)
    common = rng.standard_normal((n_subjects, 1))
    own = rng.standard_normal((n_subjects, n_spins))
    fields = field + field_spread * (common + own) / np.sqrt(2)
    couplings = coef + coef_spread * rng.standard_normal((n_subjects, n_spins, n_spins))
    burn_in = 20
    spins = np.ones((n_subjects, burn_in + n_steps, n_spins), np.int8)
    for step in range(1, burn_in + n_steps):
        total = fields + np.einsum("gij,gj->gi", couplings, spins[:, step - 1])
        spins[:, step] = np.where(rng.uniform(-1, 1, total.shape) < np.tanh(total), 1, -1)
    return spins[:, burn_in:]

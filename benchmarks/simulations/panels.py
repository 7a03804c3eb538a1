"""Panels of subjects whose fields and couplings vary, and the real diaries."""

import numpy as np
import pandas as pd

from kiest import MaximumLikelihood
from kiest.inspection import edge_table
from kiest.io import read_spins
from kiest.metrics import edge_recovery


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


def error_rates(n_subjects, n_steps, seeds, coef_spread):
    """Return the mean share of the called edges that are false, and of the true ones found."""
    shares = []
    for seed in seeds:
        rng = np.random.default_rng([seed, n_subjects, n_steps])
        coef = sparse_couplings(10, rng)
        panel = simulate_panel(coef, n_subjects, n_steps, rng, coef_spread=coef_spread)
        table = edge_table(
            MaximumLikelihood(subjects="trials").fit(panel), panel, null="theoretical"
        )
        found = edge_recovery(coef, table)
        shares.append([found.false_discovery_rate, found.power])
    return np.mean(shares, axis=0)


def read_diaries(path):
    """Return the answered beeps, with each item cut at its median."""
    ratings = read_spins(path, ignore="group").dropna()
    return ratings > ratings.median()


def rotated(diaries, rng):
    """Rotate each item within each subject, which leaves no true edge."""
    values = diaries.to_numpy().copy()
    for rows in diaries.groupby("subject").indices.values():
        for column in values.T:
            column[rows] = np.roll(column[rows], rng.integers(len(rows)))
    return pd.DataFrame(values, diaries.index, diaries.columns)


def random_halves(diaries, rng):
    subjects = diaries.index.get_level_values("subject")
    is_first = subjects.isin(rng.permutation(subjects.unique())[: subjects.nunique() // 2])
    return {"first": diaries[is_first], "second": diaries[~is_first]}

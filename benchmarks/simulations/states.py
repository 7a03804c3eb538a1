"""How well KineticPotts recovers simulated networks."""

import numpy as np

from kiest import KineticPotts
from kiest.datasets import make_kinetic_potts
from kiest.inspection import edge_table
from kiest.metrics import edge_recovery

LENGTHS = 4000, 16_000, 64_000


def errors_by_length(method, n_states):
    """Return the MSE of the couplings of eight units at each length, and its power of L."""
    states, coef, _ = make_kinetic_potts(LENGTHS[-1], 8, n_states, random_state=0)
    fits = [KineticPotts(method=method).fit(states[:length]) for length in LENGTHS]
    errors = [((fit.state_coef_ - coef) ** 2).mean() for fit in fits]
    return errors, np.polyfit(np.log(LENGTHS), np.log(errors), 1)[0]


def error_rates(n_states, n_steps, seeds):
    """Return the mean share of the called edges that are false, and of the true ones found."""
    shares = []
    for seed in seeds:
        states, coef, _ = make_kinetic_potts(
            n_steps, 10, n_states, g=0.6, density=0.2, random_state=seed
        )
        table = edge_table(KineticPotts().fit(states), states, fdr=0.05)
        found = edge_recovery(np.abs(coef).max(axis=(1, 3)), table)
        shares.append([found.false_discovery_rate, found.power])
    return np.mean(shares, axis=0)

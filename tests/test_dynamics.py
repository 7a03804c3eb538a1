"""The forward mean-field equations predict the means of simulations."""

import numpy as np
import pytest

from kiest.datasets import make_async_ising, make_couplings, make_kinetic_ising
from kiest.dynamics import forward_mean_field

COEF = make_couplings(20, g=0.4, self_couplings=False, random_state=0)


def test_tap_follows_a_driven_simulation_better_than_naive():
    drive = 0.5 * np.sin(2 * np.pi * np.arange(39) / 10)[:, None]
    spins, _, _ = make_kinetic_ising(
        40, coef=COEF, intercept=drive, n_trials=5000, burn_in=5, random_state=0
    )
    simulated_means = spins.mean(axis=0)

    def mean_squared_error(method):
        means = forward_mean_field(COEF, drive, initial=simulated_means[0], method=method)
        return ((means - simulated_means) ** 2).mean()

    tap_error = mean_squared_error("tap")
    assert tap_error < mean_squared_error("naive") / 3
    assert tap_error < 3e-4


def test_asynchronous_tap_settles_at_the_simulated_means():
    spins, _, _, _ = make_async_ising(
        500_000, coef=COEF, intercept=0.4, update_rate=0.1, random_state=0
    )
    simulated_means = spins.mean(axis=0)

    def largest_error(method):
        final_means = forward_mean_field(COEF, 0.4, 500, method=method, update_rate=0.1)[-1]
        return np.abs(final_means - simulated_means).max()

    tap_error = largest_error("tap")
    assert tap_error < largest_error("naive") / 2
    assert tap_error < 0.025


def test_a_constant_field_needs_a_length():
    with pytest.raises(ValueError, match="n_steps"):
        forward_mean_field(COEF, 0.1)

import numpy as np
import pytest

from kiest.datasets import make_async_ising, make_couplings, make_kinetic_ising
from kiest.dynamics import forward_mean_field

COEF = make_couplings(20, g=0.4, self_couplings=False, random_state=0)


def test_tap_follows_a_driven_simulation_better_than_naive():
    drive = 0.5 * np.sin(2 * np.pi * np.arange(39) / 10)[:, None]
    truth = make_kinetic_ising(
        40, coef=COEF, intercept=drive, n_trials=5000, burn_in=5, random_state=0
    )[0].mean(axis=0)
    naive, tap = (
        ((forward_mean_field(COEF, drive, initial=truth[0], method=method) - truth) ** 2).mean()
        for method in ("naive", "tap")
    )
    assert tap < naive / 3
    assert tap < 3e-4


def test_asynchronous_tap_settles_at_the_simulated_means():
    truth = make_async_ising(500_000, coef=COEF, intercept=0.4, update_rate=0.1, random_state=0)[
        0
    ].mean(axis=0)
    naive, tap = (
        np.abs(forward_mean_field(COEF, 0.4, 500, method=method, update_rate=0.1)[-1] - truth).max()
        for method in ("naive", "tap")
    )
    assert tap < min(naive / 2, 0.025)


def test_a_constant_field_needs_a_length():
    with pytest.raises(ValueError, match="n_steps"):
        forward_mean_field(COEF, 0.1)

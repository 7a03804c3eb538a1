import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kiest
from kiest.datasets import (
    make_async_ising,
    make_couplings,
    make_equilibrium_ising,
    make_kinetic_ising,
)

SPARSE = 0.3 * np.sign(make_couplings(15, density=0.15, k=0, self_couplings=False, random_state=0))


@pytest.mark.parametrize(
    ("inner", "data"),
    [
        (kiest.MaximumLikelihood(), make_kinetic_ising(5000, coef=SPARSE, random_state=0)[:1]),
        (kiest.PseudoLikelihood(), make_equilibrium_ising(5000, coef=SPARSE, random_state=0)[:1]),
        (kiest.AsyncSUH(), make_async_ising(75_000, coef=SPARSE, random_state=0)[:2]),
    ],
)
def test_decimation_finds_the_support(inner, data):
    model = kiest.Decimation(inner).fit(*data)
    assert_array_equal(model.support_, SPARSE != 0)
    assert_allclose(model.coef_, SPARSE, atol=0.07)
    assert model.path_[model.path_[:, 1].argmax(), 0] == np.count_nonzero(SPARSE)


def test_decimation_needs_a_support():
    with pytest.raises(ValueError, match="NaiveMeanField has none"):
        kiest.Decimation(kiest.NaiveMeanField()).fit(np.eye(3))


def test_a_moving_window_follows_a_change():
    halves = [
        make_kinetic_ising(3000, coef=[[0, 0], [j, 0]], random_state=0)[0] for j in (-0.5, 0.5)
    ]
    spins = np.vstack(halves)
    model = kiest.MovingWindow(window=2000, step=2000).fit(spins)
    assert_allclose(model.coef_path_[:, 1, 0], [-0.5, 0, 0.5], atol=0.08)
    assert_array_equal(model.coef_path_[1], kiest.MaximumLikelihood().fit(spins[2000:4000]).coef_)


def test_a_window_pools_the_same_steps_of_all_trials():
    spins = make_kinetic_ising(30, 3, n_trials=20, random_state=0)[0]
    model = kiest.MovingWindow(kiest.NaiveMeanField(), window=10, step=10).fit(spins)
    assert_allclose(model.coef_path_[2], kiest.NaiveMeanField().fit(spins[:, 20:]).coef_)

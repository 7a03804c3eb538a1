import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kiest import datasets
from tests.oracles import frequencies, gibbs

SYMMETRIC = datasets.make_couplings(4, k=0, self_couplings=False, random_state=0)
FIELDS = np.array([0.2, -0.3, 0.0, 0.1])


@pytest.mark.parametrize(("k", "correlation"), [(0, 1), (0.5, 0.6), (1, 0), (np.inf, -1)])
def test_strength_and_asymmetry(k, correlation):
    coef = datasets.make_couplings(300, g=2, k=k, self_couplings=False, random_state=0)
    assert 300 * coef.var() == pytest.approx(4, rel=0.03)
    assert np.corrcoef(coef.ravel(), coef.T.ravel())[0, 1] == pytest.approx(correlation, abs=0.02)


@pytest.mark.parametrize("pattern", ["gaussian", "band", "block"])
def test_sparse_patterns_keep_their_strength(pattern):
    coef = datasets.make_couplings(300, density=0.1, pattern=pattern, random_state=0)
    assert (coef != 0).mean() == pytest.approx(0.1, abs=0.005)
    assert 300 * (coef**2).mean() == pytest.approx(1, rel=0.06)


def test_synchronous_steps_follow_the_model():
    drive = np.array([[1.0, 0.0], [-1.0, 0.5]])
    spins, coef, _ = datasets.make_kinetic_ising(
        3, 2, intercept=drive, n_trials=6000, burn_in=5, random_state=0
    )
    residuals = spins[:, 1:] - np.tanh(drive + spins[:, :-1] @ coef.T)
    assert np.abs(residuals.mean(axis=0)).max() < 0.04
    assert np.abs(np.einsum("rti,rtj->ij", residuals, spins[:, :-1])).max() < 0.03 * 12_000


@pytest.mark.parametrize("kind", ["equilibrium", "steps", "events"])
def test_symmetric_couplings_give_the_gibbs_distribution(kind):
    model = {"coef": SYMMETRIC, "intercept": FIELDS, "random_state": 0}
    if kind == "equilibrium":
        spins = datasets.make_equilibrium_ising(100_000, **model)[0]
    elif kind == "steps":
        spins = datasets.make_async_ising(10**7, update_rate=[0.01, 0.02] * 2, **model)[0][::50]
    else:
        spins = datasets.make_flip_events(2e5, update_rate=[1, 2] * 2, **model)[0].to_array(1.0)
    assert_allclose(frequencies(spins), gibbs(SYMMETRIC, FIELDS)[1], atol=0.006)


def test_each_spin_is_updated_at_its_own_rate():
    mask = datasets.make_async_ising(100_000, 3, update_rate=[0.01, 0.5, 1], random_state=0)[1]
    assert_allclose(mask.mean(axis=0), [0.01, 0.5, 1], rtol=0.08)


@pytest.mark.parametrize("maker", ["kinetic", "async", "equilibrium"])
def test_a_seed_repeats_a_recording(maker):
    first, again, other = (
        getattr(datasets, f"make_{maker}_ising")(random_state=s)[0] for s in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert (first != other).any()


def test_masking_keeps_labels_and_leaves_the_input_alone():
    frame = pd.DataFrame(np.ones((50, 2)), columns=["a", "b"])
    masked = datasets.mask_at_random(frame, 0.3, random_state=0)
    assert masked[["a", "b"]].isna().to_numpy().sum() == 30
    assert frame.notna().all(axis=None)


def test_spiking_neurons_obey_dale_and_their_switches():
    def network(**options):
        return datasets.make_spiking_network(100.0, 12, random_state=0, **options)

    def synchrony(trains):
        counts = [np.histogram(times, 2000, (0, 100))[0] for times in trains.values()]
        return np.corrcoef(counts)[np.triu_indices(12, 1)].mean()

    trains, coef, delay = network(density=0.5, rate=8)
    assert trains.n_spikes / 1200 == pytest.approx(8, rel=0.3)
    assert not ((coef > 0).any(axis=0) & (coef < 0).any(axis=0)).any()
    assert 0.001 <= delay[coef != 0].min() < delay.max() <= 0.005
    assert min(np.diff(times).min() for times in trains.values()) > 0.002
    assert abs(synchrony(network(density=0)[0])) < 0.01
    for switch in "shared_noise", "population_bursts", "oscillation":
        assert synchrony(network(density=0, **{switch: True})[0]) > 0.02
    gaps = np.concatenate([np.diff(times) for times in network(bursting=True)[0].values()])
    assert (gaps < 0.007).mean() > 0.08
    assert_allclose((ticks := network(clock=0.002)[0][0] / 0.002), ticks.round())
    assert network(n_hidden=5)[1].shape == (12, 12)

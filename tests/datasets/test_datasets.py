"""The simulated data have the statistics that their models predict."""

from itertools import permutations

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
    """The variance is g² / n_spins, and J_ij and J_ji have the correlation (1 - k²) / (1 + k²)."""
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
    # The residuals are also uncorrelated with the previous step.
    summed_products = np.einsum("rti,rtj->ij", residuals, spins[:, :-1])
    n_transitions = 12_000
    assert np.abs(summed_products).max() < 0.03 * n_transitions


@pytest.mark.parametrize("kind", ["equilibrium", "steps", "events"])
def test_symmetric_couplings_give_the_gibbs_distribution(kind):
    model = {"coef": SYMMETRIC, "intercept": FIELDS, "random_state": 0}
    if kind == "equilibrium":
        spins = datasets.make_equilibrium_ising(100_000, **model)[0]
    elif kind == "steps":
        # The rates are low, because simultaneous updates would change the distribution.
        every_step = datasets.make_async_ising(10**7, update_rate=[0.01, 0.02] * 2, **model)[0]
        spins = every_step[::50]
    else:
        events = datasets.make_flip_events(2e5, update_rate=[1, 2] * 2, **model)[0]
        spins = events.to_array(1.0)
    probabilities = gibbs(SYMMETRIC, FIELDS)[1]
    assert_allclose(frequencies(spins), probabilities, atol=0.006)


def test_each_spin_is_updated_at_its_own_rate():
    rates = [0.01, 0.5, 1]
    _, update_times, _, _ = datasets.make_async_ising(100_000, 3, update_rate=rates, random_state=0)
    assert_allclose(update_times.mean(axis=0), rates, rtol=0.08)


@pytest.mark.parametrize(
    "make",
    [datasets.make_kinetic_ising, datasets.make_async_ising, datasets.make_equilibrium_ising],
)
def test_a_seed_repeats_a_recording(make):
    spins = make(random_state=0)[0]
    same_seed = make(random_state=0)[0]
    other_seed = make(random_state=1)[0]
    assert_array_equal(spins, same_seed)
    assert (spins != other_seed).any()


def test_masking_keeps_labels_and_leaves_the_input_alone():
    frame = pd.DataFrame(np.ones((50, 2)), columns=["a", "b"])
    masked = datasets.mask_at_random(frame, 0.3, random_state=0)
    assert masked[["a", "b"]].isna().to_numpy().sum() == 30
    assert frame.notna().all(axis=None)


def spiking_network(**options):
    """Simulate 12 neurons for 100 seconds."""
    return datasets.make_spiking_network(100.0, 12, random_state=0, **options)


def synchrony(trains):
    """Return the mean correlation between the spike counts of two neurons, in bins of 50 ms."""
    counts = [np.histogram(times, 2000, (0, 100))[0] for times in trains.values()]
    return np.corrcoef(counts)[np.triu_indices(12, 1)].mean()


def test_spiking_neurons_have_the_rate_signs_delays_and_refractory_period_of_the_model():
    trains, coef, delay = spiking_network(density=0.5, rate=8)
    mean_rate = trains.n_spikes / (12 * 100)
    assert mean_rate == pytest.approx(8, rel=0.3)
    excites = (coef > 0).any(axis=0)
    inhibits = (coef < 0).any(axis=0)
    assert not (excites & inhibits).any()  # Dale's principle.
    assert 0.001 <= delay[coef != 0].min() < delay.max() <= 0.005
    shortest_interval = min(np.diff(times).min() for times in trains.values())
    assert shortest_interval > 0.002


def test_unconnected_neurons_are_uncorrelated():
    trains, _, _ = spiking_network(density=0)
    assert abs(synchrony(trains)) < 0.01


@pytest.mark.parametrize("confound", ["shared_noise", "population_bursts", "oscillation"])
def test_shared_input_correlates_unconnected_neurons(confound):
    trains, _, _ = spiking_network(density=0, **{confound: True})
    assert synchrony(trains) > 0.02


def test_bursting_gives_short_intervals():
    trains, _, _ = spiking_network(bursting=True)
    intervals = np.concatenate([np.diff(times) for times in trains.values()])
    assert (intervals < 0.007).mean() > 0.08


def test_spike_times_lie_on_the_clock():
    trains, _, _ = spiking_network(clock=0.002)
    ticks = trains[0] / 0.002
    assert_allclose(ticks, ticks.round())


def test_hidden_neurons_are_left_out_of_the_couplings():
    _, coef, _ = spiking_network(n_hidden=5)
    assert coef.shape == (12, 12)


def lags_in_ms(source, target, limit):
    """Return the time from every source spike to every target spike within ``limit`` ms of it."""
    lags = 1000 * np.subtract.outer(target, source).ravel()
    return lags[np.abs(lags) < limit]


def excess(source, target, start, stop):
    """Return the pairs of spikes with a lag from start to stop ms, over those due by chance."""
    lags = lags_in_ms(source, target, 100)
    n_due = len(source) * len(target) * (stop - start) / 100_000
    return np.sum((start <= lags) & (lags < stop)) / n_due


def peak_lags(trains, limit, width):
    """Return the centre of the fullest window of each correlogram, indexed by [source, target]."""
    peaks = np.zeros((len(trains), len(trains)))
    for source, target in permutations(trains, 2):
        lags = lags_in_ms(trains[source], trains[target], limit)
        is_near = np.abs(np.subtract.outer(lags, lags)) < width / 2
        peaks[source, target] = lags[is_near[is_near.sum(axis=1).argmax()]].mean()
    return peaks


@pytest.mark.parametrize(
    ("condition", "rate", "spread", "width"), [("stimulus", 2, 15, 6), ("volleys", 1, 2, 2)]
)
@pytest.mark.parametrize("level", [1, 2])
def test_every_neuron_answers_an_event_at_its_own_latency(condition, rate, spread, width, level):
    trains, coef, _ = spiking_network(density=0, **{condition: level})
    assert not coef.any()
    peaks = peak_lags(trains, 25, width)
    latencies = peaks.mean(axis=0)
    assert_allclose(peaks, latencies - latencies[:, None], atol=width / 4)
    assert spread / 2 < np.ptp(latencies) < 1.1 * spread

    n_shared = []
    for source, target in permutations(trains, 2):
        lags = lags_in_ms(trains[source], trains[target], 100) - peaks[source, target]
        n_in_peak = np.sum(np.abs(lags) < width / 2)
        n_in_flank = np.sum(np.abs(lags - 50) < width / 2)
        n_shared.append(n_in_peak - n_in_flank)
    assert np.mean(n_shared) == pytest.approx(100 * rate * (0.5 * level) ** 2, rel=0.3)
    assert min(np.diff(times).min() for times in trains.values()) > 0.002


def test_a_gap_junction_gives_a_peak_on_each_side_and_is_no_synapse():
    trains, _, _ = spiking_network(density=0, rate=10, gap_junctions=True)
    for source, target in (0, 1), (1, 0), (8, 9), (9, 8):
        assert excess(trains[source], trains[target], 0.5, 2) > 3
        lags = lags_in_ms(trains[source], trains[target], 3)
        assert 0.8 < np.median(lags[lags > 0]) < 1.6
    assert excess(trains[2], trains[3], -2, 2) < 1.5
    assert_array_equal(spiking_network(gap_junctions=True)[1], spiking_network()[1])


@pytest.mark.parametrize("level", [1, 2.5])
def test_duplicates_repeat_spikes_at_one_offset(level):
    trains, coef, _ = spiking_network(duplicates=level)
    clean_trains, clean_coef, _ = spiking_network()
    assert_array_equal(coef, clean_coef)
    assert [unit for unit in trains if len(trains[unit]) != len(clean_trains[unit])] == [3, 11]
    for source in 2, 10:
        lags = lags_in_ms(trains[source], trains[source + 1], 1)
        offset = np.median(lags)
        assert -0.01 < offset < 0.51
        repeats = lags[np.abs(lags - offset) < 0.12]
        assert len(repeats) / len(trains[source]) == pytest.approx(0.2 * level, rel=0.25)
        assert repeats.std() == pytest.approx(0.033, rel=0.3)


def test_the_later_spikes_of_a_split_cell_follow_its_first_ones():
    trains, coef, delay = spiking_network(density=0.3, split_bursts=True)
    after = excess(trains[4], trains[5], 2, 8)
    before = excess(trains[4], trains[5], -8, -2)
    assert after > 4 * max(before, 1)
    assert excess(trains[4], trains[5], -2, 2) == 0  # They share one refractory period.
    for matrix in coef, delay:
        assert matrix[4].any()
        assert_array_equal(matrix[4], matrix[5])
        assert_array_equal(matrix[:, 4], matrix[:, 5])
        assert not matrix[4:6, 4:6].any()


def test_slow_inhibition_silences_targets_for_tens_of_milliseconds():
    def late_rate(**options):
        trains, coef, _ = spiking_network(strength=8, **options)
        inhibited = np.argwhere(coef < 0)
        return np.mean([excess(trains[j], trains[i], 25, 50) for i, j in inhibited])

    slow = late_rate(inhibition_time=0.02)
    assert slow < 0.2
    assert slow < late_rate() / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stimulus": 3}, "stimulus must be .* at most 2"),
        ({"volleys": -1}, "volleys must be"),
        ({"gap_junctions": np.nan}, "gap_junctions must be"),
        ({"duplicates": 6}, "duplicates must be .* at most 5"),
        ({"inhibition_time": 20}, "inhibition_time, in seconds"),
        ({"gap_junctions": 1, "n_units": 1}, "n_units of at least 2"),
        ({"duplicates": 1, "n_units": 3}, "n_units of at least 4"),
        ({"split_bursts": 1, "n_units": 5}, "n_units of at least 6"),
    ],
)
def test_a_condition_that_cannot_be_simulated_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        datasets.make_spiking_network(1.0, **options)

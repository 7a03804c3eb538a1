"""The sign and the size of planted effects, and peaks that only look like them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.simulations import spiking
from benchmarks.simulations.spiking import bursting_train, driven, poisson_train, with_copies
from kiest.data.spike_bins import SpikeBins
from kiest.solvers.synapses.peaks import Coincidences, Peak, evidence_of_clumps
from kiest.solvers.synapses.plausibility import impossible_signs
from kiest.solvers.synapses.transmission import extra_spikes
from tests.estimators.synaptic.test_verdicts import synapses_in, table_of

LAGS = np.arange(-60, 61) / 2
TROUGHS = {
    "square": lambda ms: 0.75 * ((ms > 1.2) & (ms < 7)),
    "long and square": lambda ms: 0.9 * ((ms > 2) & (ms < 13)),
    "slow": lambda ms: 0.6 * ms / 6 * np.exp(1 - ms / 6),
    "ramp": lambda ms: 0.8 * ms / 9 * (ms < 9),
    "triangle": lambda ms: 0.8 * (1 - np.abs(ms - 6) / 5).clip(0),
}


@pytest.mark.parametrize("shape", TROUGHS)
def test_a_trough_of_any_shape_is_never_excitation(shape):
    rng = np.random.default_rng(0)
    source, target = poisson_train(rng, 12, 1200), poisson_train(rng, 12, 1200)
    earlier = source[np.searchsorted(source, target)[:, None] - np.arange(1, 4)]
    kept = (1 - TROUGHS[shape](1000 * np.abs(target[:, None] - earlier))).prod(axis=1)
    table = table_of([source, target[rng.random(len(target)) < kept]])
    assert (table.transmission[table.significant] < 0).all()
    # No form deepens steadily and then ends at once, so a ramp may be missed.
    assert synapses_in(table) == {(0, 1)} or (shape == "ramp" and not synapses_in(table))


@pytest.mark.parametrize("delay", [0.0012, 0.0025, 0.005])
def test_a_strong_synapse_from_a_bursting_cell_keeps_its_sign_and_size(delay):
    rng = np.random.default_rng(0)
    source = bursting_train(rng, 10, 600)
    table = table_of([source, with_copies(rng, poisson_train(rng, 1), source, 0.3, delay, 0.0003)])
    assert synapses_in(table) == {(0, 1)}
    assert table.transmission[0, 1] == pytest.approx(0.3, rel=0.1)


def flags_of(log_gains, rates, n_target_spikes=10**6):
    arguments = log_gains[None], np.log(rates)[None], np.ones((1, len(LAGS)))
    return impossible_signs(*arguments, np.array([n_target_spikes]), LAGS)[0].tolist()


def test_an_effect_that_the_counts_do_not_show_is_impossible():
    decay = np.exp(-(LAGS - 5) / 4) * (LAGS >= 5)
    flat = np.full(len(LAGS), 100.0)
    assert flags_of(decay, flat * np.exp(decay)) == [False, False]
    assert flags_of(-decay, flat * np.exp(-decay)) == [False, False]
    assert flags_of(-decay, flat * np.exp(-decay), n_target_spikes=100) == [False, True]
    # The end of a trough, and a background that runs high over a level rate.
    assert flags_of(decay, np.where((LAGS > 1) & (LAGS < 5), 30.0, flat)) == [True, False]
    assert flags_of(-2 * decay, flat) == [False, True]


def test_a_strong_peak_is_counted_without_its_echoes_whatever_was_fitted():
    effect = 3000 * np.exp(-(((LAGS - 4) / 0.6) ** 2) / 2)
    own_lags = np.arange(-120, 121) / 2
    excess = 0.05 * np.exp(-((np.abs(own_lags) - 5) ** 2) / 4)
    counts = 200 + effect + np.convolve(excess, effect, "valid")
    rates = counts[None, 60:]
    for fitted_share in 0.3, 1.0:
        background = rates - fitted_share * effect[60:]
        total, _ = extra_spikes(rates, background, counts[None], excess[None])
        assert_allclose(total, effect.sum(), rtol=0.01)


@pytest.mark.slow
def test_two_standard_errors_cover_the_true_transmission():
    is_covered = []
    for seed in range(100, 120):
        trains, true = spiking.known_transmissions(seed)
        rows = table_of(trains).loc[[(2 * k, 2 * k + 1) for k in range(len(true))]]
        is_within = np.abs(rows.transmission - true) < 2 * rows.transmission_error
        is_covered += list(is_within[rows.significant])
    assert len(is_covered) > 120
    assert 0.9 <= np.mean(is_covered) <= 0.98


@pytest.mark.parametrize(("n_bursts", "clump"), [(24, 1), (3, 8)])
def test_counts_that_come_in_clumps_are_worth_one_for_each_clump(n_bursts, clump):
    source = np.add.outer(5000 * np.arange(n_bursts), 50 * np.arange(clump)).ravel()
    spikes = SpikeBins([source, source + 4], np.array([[0, 200_000]]), 0.0005, None)
    peak = Peak(0, 1, 4, 4, np.e, np.zeros(0))
    evidence = evidence_of_clumps(peak, Coincidences.of(peak, spikes), spikes)
    # Each count is worth log(gain) - 1 + 1 / gain, and chance is allowed clumps of 1.5.
    assert evidence == (np.inf if clump == 1 else pytest.approx(1.5 * n_bursts / np.e))


@pytest.mark.parametrize(("n_units", "share"), [(4, 0.7), (16, 0.25)])
def test_narrow_events_that_few_spikes_answer_are_no_synapses(n_units, share):
    rng = np.random.default_rng(0)
    events = poisson_train(rng, 2, 600)
    own = [poisson_train(rng, 5, 600) for _ in range(n_units + 2)]
    latencies = np.linspace(0.002, 0.007, n_units)
    trains = [
        with_copies(rng, train, events, share, latency, 0.0003)
        for train, latency in zip(own[2:], latencies, strict=True)
    ]
    table = table_of([own[0], with_copies(rng, own[1], own[0], 0.08, 0.002, 0.0005), *trains])
    assert synapses_in(table) == {(0, 1)}


def test_shared_drive_needs_some_drive():
    rng = np.random.default_rng(0)
    table = table_of([train for _ in range(2) for train in driven(rng, 6, 0.9, (0, 0.02), 0.004)])
    sources, targets = np.transpose(list(table.index))
    is_across = (sources < 6) != (targets < 6)
    assert (table.verdict[~is_across] == "shared drive").mean() > 0.9
    assert (table.verdict[is_across] == "none").mean() > 0.9


def regular_bursts(rng, rate, interval, duration=400):
    """Return bursts of one to five spikes, whose intervals vary by a tenth."""
    onsets = poisson_train(rng, rate, duration)
    times = onsets[:, None] + np.cumsum(
        rng.normal(interval, interval / 10, (len(onsets), 5)), axis=1
    )
    return np.sort(times[np.arange(5) < rng.integers(1, 6, (len(onsets), 1))])


@pytest.mark.parametrize("interval", [0.003, 0.006])
def test_regular_bursts_that_meet_by_chance_are_no_synapse_and_hide_none(interval):
    rng = np.random.default_rng(0)
    trains = [regular_bursts(rng, rng.uniform(1, 4), interval) for _ in range(16)]
    trains[1] = with_copies(rng, trains[1], trains[0], 0.15, 0.002, 0.0002)
    assert synapses_in(table_of(trains)) == {(0, 1)}


@pytest.mark.parametrize("delay", [0.0015, 0.0022, 0.003])
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_the_echo_of_a_synapse_is_neither_a_synapse_back_nor_duplicates(delay, share):
    rng = np.random.default_rng(0)
    source = regular_bursts(rng, 3, 0.004)
    table = table_of(
        [source, with_copies(rng, poisson_train(rng, 4, 400), source, share, delay, 3e-4)]
    )
    assert synapses_in(table) == {(0, 1)}

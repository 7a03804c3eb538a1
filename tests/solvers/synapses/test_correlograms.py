"""Correlograms and their prediction, against direct counts, regressions and planted truths."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kiest.data.spike_bins import SpikeBins
from kiest.solvers.synapses import counting, prediction
from kiest.solvers.synapses.correlograms import Correlograms, autocorrelograms
from kiest.solvers.synapses.partial_spectra import explain_by_others
from kiest.solvers.synapses.prediction import _best_combinations, _best_scale, predict
from kiest.solvers.synapses.spectra import Spectra
from kiest.validation.rasters import read_trials
from kiest.validation.spikes.clock import find_tick

REACH = 20


def listed(raster, width=0.001):
    return SpikeBins.of_trials(read_trials(raster), width, 200)


def after(counted):
    """Return the counts by source, target and lag."""
    n_units = len(counted.n_spikes)
    counts = counted.between(np.argwhere(np.ones((n_units, n_units))))
    return counts[:, counted.reach :].reshape(n_units, n_units, -1)


@given(st.integers(0, 99), st.integers(1, 12))
def test_correlograms_are_products_of_shifted_trials(seed, reach):
    trials = np.random.default_rng(seed).random((3, 40, 9)) < 0.2
    products = [
        np.einsum("ktj,kti->ji", 1 * trials[:, : 40 - lag], trials[:, lag:])
        for lag in range(reach + 1)
    ]
    np.fill_diagonal(products[0], 0)
    counted = Correlograms.of(listed(trials), reach)
    own = np.dstack(products[:0:-1] + products)[[4, 1], [4, 1]]
    assert_array_equal(autocorrelograms(listed(trials), np.array([4, 1]), reach), own)
    assert_array_equal(after(counted), np.dstack(products))
    both_sides = np.r_[after(counted)[2, 7, :0:-1], after(counted)[7, 2]]
    assert_array_equal(counted.between(np.array([[7, 2]]))[0], both_sides)


@pytest.mark.parametrize("reach", [5, 240, 3000])
def test_many_tiles_large_counts_and_empty_years_give_the_counts_of_all_differences(reach):
    rng = np.random.default_rng(0)
    n_units = counting.targets_in_a_tile(3000) + 3
    trains = [np.unique(rng.integers(0, 900, size)) for size in rng.integers(1, 2000, n_units)]
    trains = [np.r_[train, 10**11 + 2**14 - 400 + train[::7]] for train in trains]
    counted = Correlograms.of(SpikeBins(trains, np.array([[0, 2 * 10**11]]), 0.001, None), reach, 2)
    assert after(counted).max() > 2 * 256
    for source, target in np.ndindex(n_units, n_units):
        lags = np.subtract.outer(trains[target], trains[source]).ravel()
        expected = np.bincount(lags[(lags >= 0) & (lags <= reach)], minlength=reach + 1)
        expected[0] *= source != target
        assert_array_equal(counted.between(np.array([[source, target]]))[0, reach:], expected)


@given(st.integers(0, 99), st.integers(1, 12))
def test_overlaid_correlograms_count_every_pair_of_spikes_in_a_group(seed, reach):
    rng = np.random.default_rng(seed)
    trials = [rng.random((length, 3)) < 0.25 for length in (20, 31, 14, 31, 25)]
    groups = np.array([0, 0, 1, 1, 1])
    expected = np.zeros((3, 3, reach + 1))
    for group in 0, 1:
        spikes = np.vstack([np.argwhere(trials[k]) for k in np.flatnonzero(groups == group)])
        for (time, source), (later, target) in itertools.permutations(spikes, 2):
            if 0 <= later - time <= reach:
                expected[source, target, later - time] += 1
    assert_array_equal(after(Correlograms.of_overlaid(listed(trials), groups, reach)), expected)


@pytest.mark.parametrize(("ridge", "noise"), [(0.0, 0.0), (0.0, 0.05), (8.0, 0.05)])
def test_the_prediction_at_one_frequency_is_a_ridge_regression_on_the_other_units(ridge, noise):
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(12, 5)) + 1j * rng.normal(size=(12, 5))
    spectra = signals.conj().T @ signals
    pairs = np.triu_indices(5, 1)
    cross = spectra[pairs].astype(np.complex64)
    own = spectra.diagonal().real.copy()
    noises = noise * (1 - np.eye(5))
    predicted = np.zeros_like(cross)
    explain_by_others(
        cross, np.arange(5), own, np.full(5, ridge), noises, np.ones(5, bool), predicted
    )
    # A unit's leverage is the weight that the ridge regression on all five gives to itself.
    leverages = np.linalg.solve(spectra + ridge * np.eye(5), spectra).diagonal().real
    for found, first, second in zip(predicted, *pairs, strict=True):
        others = np.delete(signals, [first, second], axis=1)
        padded = np.vstack([others, np.sqrt(ridge) * np.eye(3)])
        weights = np.linalg.lstsq(padded, np.r_[signals[:, second], np.zeros(3)], rcond=None)[0]
        unexplained = np.vdot(signals[:, first], signals[:, second] - others @ weights)
        leak = noise * np.delete(leverages, [first, second]).sum()
        assert found == pytest.approx(spectra[first, second] - unexplained / (1 - leak), rel=1e-4)


@pytest.mark.parametrize("n_units", [20, 150])
def test_noisy_units_leave_no_copy_of_a_synapse_in_its_prediction(n_units, monkeypatch):
    monkeypatch.setattr(prediction, "_RELATED_TO_MANY", -np.inf)  # So that every unit is used.
    monkeypatch.setattr(prediction, "keep_above_noise", lambda *_: None)
    monkeypatch.setattr(prediction, "_MOST_SCALE", 1.0)
    rng = np.random.default_rng(0)
    raster = rng.random((60_000, n_units)) < 0.01
    raster[:, 1] |= np.roll(raster[:, 0], 3) & (rng.random(len(raster)) < 0.5)
    counts, predicted = counts_and_prediction(raster, 0, 1)
    copied = predicted[REACH + 3] - np.median(predicted)
    assert abs(copied) < 0.03 * np.ptp(counts)


def counts_and_prediction(raster, first, second):
    """Return both at the lags of ``second`` after ``first``."""
    spikes = listed(raster)
    counted = Correlograms.of(spikes, 6 * REACH)
    row = counted.pairs.tolist().index(sorted([first, second]))
    found = predict(Spectra.of(counted, spikes, REACH, None), np.empty((0, 2)), None)
    predicted = found.counts(np.array([row]), counted.pairs[[row]])[0]
    counts = counted.between(np.array([[first, second]]), REACH)[0].astype(int)
    return counts, predicted if first < second else predicted[::-1]


def chain_and_fork(a, b, c, d):
    """Return a raster in which a excites b and d, and b excites c."""
    rng = np.random.default_rng(0)
    raster = rng.random((600_000, 4)) < 0.01
    for source, target, lag in (a, b, 2), (b, c, 3), (a, d, 6):
        is_passed = rng.random(len(raster)) < 0.2
        raster[:, target] |= np.roll(raster[:, source], lag) & is_passed
    return raster


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_chains_and_common_sources_are_predicted_and_a_lone_synapse_is_not(order, monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_SCALE", 1.0)  # No drive is hidden here.
    a, b, c, d = order
    raster = chain_and_fork(*order)
    for first, second, lag in (a, c, 5), (b, d, 4):
        counts, predicted = counts_and_prediction(raster, first, second)
        assert predicted.argmax() == REACH + lag
        assert predicted.max() == pytest.approx(counts[REACH + lag], rel=0.2)
        assert np.median(predicted) == pytest.approx(np.median(counts), rel=0.05)
    counts, predicted = counts_and_prediction(raster, a, d)
    assert np.ptp(predicted) < 0.1 * np.ptp(counts)


def test_the_prediction_is_not_scaled_up_when_every_unit_is_recorded():
    counts, predicted = counts_and_prediction(chain_and_fork(0, 1, 2, 3), 0, 2)
    assert predicted.max() == pytest.approx(counts.max(), rel=0.2)


def test_a_prediction_that_is_too_small_is_scaled_to_fit():
    rng = np.random.default_rng(0)
    predicted = rng.normal(size=(20, 500)) + 1j * rng.normal(size=(20, 500))
    slope = (1 + prediction._MOST_SCALE) / 2
    cross = slope * predicted + rng.normal(size=predicted.shape)
    assert_allclose(_best_scale(cross, predicted, np.ones(500)), slope, rtol=0.05)


def test_two_guesses_are_combined_by_weighted_least_squares():
    rng = np.random.default_rng(0)
    guesses = rng.normal(size=(2, 30, 50)) + 1j * rng.normal(size=(2, 30, 50))
    actual = 2 * guesses[0] - 0.7 * guesses[1] + rng.normal(size=(30, 50))
    weights = rng.random(50)
    frequencies = np.array([3, 20])  # These are too far apart to be smoothed together.
    found = _best_combinations(actual, guesses, weights, frequencies)
    for frequency, coefficients in zip(frequencies, found, strict=True):
        rows = np.vstack([guesses[:, frequency], actual[frequency]]) * np.sqrt(weights)
        rows = np.hstack([rows.real, rows.imag])
        assert_allclose(coefficients, np.linalg.lstsq(rows[:2].T, rows[2], rcond=None)[0])


def test_the_spectra_return_to_the_counts_although_the_furthest_lags_overlap():
    spikes = listed(chain_and_fork(0, 1, 2, 3))
    counted = Correlograms.of(spikes, 6 * REACH)
    spectra = Spectra.of(counted, spikes, REACH, None)
    transform = spectra.transform
    assert transform.period < 2 * counted.reach
    rows = np.arange(len(counted.pairs))
    bands = [
        prediction.PredictedBand(rows, spectra.band(band).cross.T.copy(), transform.backward(band))
        for band in np.array_split(transform.frequencies, 5)
    ]
    restored = prediction.Prediction(transform, bands, None).counts(rows, counted.pairs)
    assert_allclose(restored, counted.between(counted.pairs, REACH), rtol=1e-4)


def test_counts_that_need_more_than_two_bytes_are_kept_whole():
    raster = np.zeros((140_000, 10), bool)
    raster[::2, 8] = raster[1::2, 9] = True
    assert after(Correlograms.of(listed(raster), 2))[8, 9].tolist() == [0, 70_000, 0]


def test_bands_of_frequencies_give_nearly_the_same_prediction(monkeypatch):
    raster = chain_and_fork(0, 1, 2, 3)
    _, whole = counts_and_prediction(raster, 0, 2)
    monkeypatch.setattr(prediction, "FREQUENCIES_IN_A_BAND", 12)
    assert_allclose(counts_and_prediction(raster, 0, 2)[1], whole, atol=0.03 * np.ptp(whole))


def test_repeated_trials_predict_a_stimulus_but_not_a_synapse():
    rng = np.random.default_rng(0)
    onsets = rng.random(4000) < 0.01
    rate = 0.01 + 0.2 * np.convolve(onsets, np.hanning(9), "same")
    rates = np.column_stack([rate, np.roll(rate, 6)])
    trials = rng.random((40, *rates.shape)) < rates
    without_synapse, _ = counts_and_prediction(trials, 0, 1)
    trials[..., 0] |= np.roll(trials[..., 1], 9, axis=1) & (rng.random((40, 4000)) < 0.1)

    counts, predicted = counts_and_prediction(trials, 0, 1)
    stimulus = slice(REACH, None)
    assert np.ptp(without_synapse[stimulus]) > 2 * without_synapse.min()
    assert_allclose(predicted[stimulus], counts[stimulus], rtol=0.15, atol=30)
    assert counts[REACH - 9] > 2 * predicted[REACH - 9]


def test_a_stimulus_and_a_chain_are_each_predicted_once(monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_SCALE", 1.0)  # No drive is hidden here.
    rng = np.random.default_rng(0)
    onsets = rng.random(10_000) < 0.02
    rates = 0.01 + 0.6 * np.column_stack([np.roll(onsets, lag) for lag in (0, -4, -11)])
    trials = rng.random((48, *rates.shape)) < rates
    for source, target, lag in (0, 1, 2), (1, 2, 3):
        is_passed = rng.random(trials.shape[:2]) < 0.3
        trials[..., target] |= np.roll(trials[..., source], lag, axis=1) & is_passed

    counts, predicted = counts_and_prediction(trials, 0, 2)
    assert_allclose(predicted, counts, rtol=0.08, atol=50)


def test_independent_units_are_predicted_to_meet_less_often_at_lags_near_a_trials_length():
    trials = np.random.default_rng(0).random((6, 30, 2)) < 0.5
    _, predicted = counts_and_prediction(trials, 0, 1)
    n_places = 6 * (30 - np.abs(np.arange(-REACH, REACH + 1)))
    assert_allclose(predicted, n_places * trials.mean(axis=(0, 1)).prod(), rtol=1e-5)


@settings(max_examples=12)
@given(
    st.sampled_from([1e-4, 3e-4, 1 / 1500, 0.001, 0.005, 1 / 30]), st.integers(0, 99), st.booleans()
)
def test_the_clock_is_found(tick, seed, shifted):
    rng = np.random.default_rng(seed)
    free = [np.sort(rng.uniform(4000, 4300, 1500)) for _ in range(4)]
    ticked = [
        np.round(np.unique(np.floor(t / tick)) * tick, 6) + shifted * rng.random() for t in free
    ]
    assert find_tick(ticked) == pytest.approx(tick, rel=1e-6)
    assert find_tick(free) == 0

"""A surrogate keeps what belongs to each unit, and nothing of what joins two."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks.simulations.spiking import one_way
from kiest import MaximumLikelihood, SynapticIsing
from kiest.datasets import make_kinetic_ising, make_surrogate
from kiest.inspection import edge_table
from kiest.preprocessing import SpikeTrains

METHODS = {"shift": {}, "trials": {}, "jitter": {"jitter": 100}}
DRIVE = np.sin(np.arange(199) / 20)[:, None] / 2
COEF = [[0, 0, 0], [0.4, 0, 0], [0, -0.4, 0]]
TRIALS = (
    make_kinetic_ising(200, coef=COEF, intercept=DRIVE, n_trials=40, random_state=0)[0] + 1
) // 2


@pytest.mark.parametrize("method", METHODS)
def test_a_raster_keeps_its_spikes_and_loses_its_edges(method):
    before = TRIALS.copy()
    surrogate = make_surrogate(TRIALS, method, random_state=0, **METHODS[method])
    assert_array_equal(TRIALS, before)
    kept = 0 if method == "trials" else 1  # The response at each time, or the count in each trial.
    assert_array_equal(surrogate.sum(axis=kept), TRIALS.sum(axis=kept))
    assert not edge_table(MaximumLikelihood().fit(surrogate), surrogate).significant.any()


@pytest.mark.parametrize("method", METHODS)
def test_containers_and_the_order_of_rows_do_not_matter(method):
    options = {"method": method, "random_state": 1, **METHODS[method]}
    expected = make_surrogate(TRIALS, **options)
    matrices = make_surrogate(list(map(sparse.csr_array, TRIALS)), **options)
    assert_array_equal([matrix.toarray() for matrix in matrices], expected)
    index = pd.MultiIndex.from_product([range(40), range(200)], names=["trial", "time"])
    frame = pd.DataFrame(TRIALS.reshape(-1, 3), index, list("abc")).assign(x=np.arange(8000) / 7)
    shuffled = frame.sample(frac=1, random_state=0)
    surrogate = make_surrogate(shuffled, covariates="x", **options)
    assert surrogate.x.equals(shuffled.x)
    assert_array_equal(surrogate.sort_index()[list("abc")], expected.reshape(-1, 3))


def test_trials_stay_with_their_subject():
    names = ["subject", "trial", "time"]
    index = pd.MultiIndex.from_product([list("pq"), range(20), range(200)], names=names)
    frame = pd.DataFrame(TRIALS.reshape(-1, 3), index)
    surrogate = make_surrogate(frame, "trials", random_state=0)
    assert_array_equal(surrogate.groupby("subject").sum(), frame.groupby("subject").sum())


@pytest.mark.parametrize("method", METHODS)
def test_spike_times_lose_their_synapse_and_stay_in_their_trials(method):
    source, target = one_way(np.random.default_rng(0), 0.2, 0.002, 0.0003)
    intervals = 30 * np.arange(15)[:, None] + [0, 25]
    trains = SpikeTrains({"a": source, "b": target}).within(intervals)
    jitter = 0.05 if method == "jitter" else None
    surrogate = make_surrogate(trains, method, jitter=jitter, random_state=0)
    assert surrogate.within(intervals).n_spikes == trains.n_spikes
    found = [edge_table(SynapticIsing().fit(x), x).significant.sum() for x in (trains, surrogate)]
    assert found == [1, 0]


def test_plain_spike_times_come_back_in_their_own_container():
    times = [np.array([0.11, 0.52, 0.93]), np.array([0.23, 0.74])]
    jittered = make_surrogate(times, "jitter", jitter=0.05, random_state=0)
    assert isinstance(jittered, list)
    assert_allclose(np.concatenate(jittered), np.concatenate(times), atol=0.05)
    trials = [{"a": times[0] + k / 100, "b": times[1] + k / 100} for k in range(3)]
    shuffled = make_surrogate(trials, "trials", random_state=0)
    assert_allclose(sorted(trial["a"][0] for trial in shuffled), [0.11, 0.12, 0.13])
    assert all(abs(trial["b"][0] - trial["a"][0] - 0.12) > 0.005 for trial in shuffled)


def test_neo_keeps_its_units_and_its_names():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain([110.0, 520.0], units="ms", t_stop=900, name=name) for name in "ab"]
    first, second = make_surrogate(trains, "jitter", jitter=0.05, random_state=0)
    assert (first.name, second.name, float(first.t_stop)) == ("a", "b", 900)
    assert_allclose(first.magnitude, [125, 525], atol=25)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (TRIALS, {"method": "jitter"}, "needs jitter"),
        (TRIALS, {"method": "shift", "jitter": 5}, "no other"),
        (TRIALS, {"method": "jitter", "jitter": 0.02}, "number of rows"),
        (TRIALS[0], {"method": "trials"}, "needs 3 trials"),
        ([TRIALS[0], TRIALS[1, :50]], {"method": "trials"}, "equal length"),
        (TRIALS / 3, {"method": "shift"}, "covariates"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_surrogate(data, **options)

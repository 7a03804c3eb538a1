"""What must not matter to the synapses: unrelated units, their order, and unrecorded time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.simulations.spiking import chain, one_way, sparse_network, unrelated_units
from kiest import SynapticIsing
from kiest.preprocessing import SpikeTrains
from tests.estimators.synaptic.test_verdicts import synapses_in, table_of


@pytest.mark.filterwarnings("ignore:There are too few spikes")
@pytest.mark.parametrize(
    ("seed", "n_unrelated", "duration"),
    [
        (0, 70, 60),
        *(pytest.param(seed, 300, 40 * seed, marks=pytest.mark.slow) for seed in (1, 2, 3)),
    ],
)
def test_unrelated_units_hide_no_plain_synapse_and_add_few(seed, n_unrelated, duration):
    rng = np.random.default_rng(seed)
    trains, planted = sparse_network(rng, 16, 20, duration)
    alone = table_of(trains)
    plain = planted & set(alone.index[alone.proba > 0.999])
    found = synapses_in(table_of(trains + unrelated_units(rng, n_unrelated, duration)))
    assert len(plain) >= 5
    assert plain <= found
    assert len(found - planted) <= 1


def test_the_order_of_the_units_does_not_matter():
    rng = np.random.default_rng(0)
    trains = dict(zip("abcde", chain(rng, 0.2) + one_way(rng, 0.3, 0.0002, 0.00003), strict=True))
    table = table_of(trains).sort_index()
    reordered = table_of({unit: trains[unit] for unit in "dbeca"}).sort_index()
    columns = ["verdict", "significant", "artefact", "source_spikes", "shared_spikes"]
    assert_frame_equal(table[columns], reordered[columns])
    assert_allclose(table.transmission, reordered.transmission, atol=0.005)


def test_a_stray_spike_changes_nothing_and_a_pause_next_to_nothing():
    source, target = one_way(np.random.default_rng(0), 0.1, 0.002, 0.0005)
    clean = SynapticIsing().fit([source, target])
    score = clean.score([source, target])
    for stray in -500, 5000:
        trains = [source, np.r_[target, stray]]
        with pytest.warns(UserWarning, match="not recorded"):
            model = SynapticIsing().fit(trains)
        assert_allclose(model.coef_, clean.coef_)
        assert_allclose(model.intercept_, clean.intercept_)
    paused = [train + 1000 * (train > 100) for train in (source, target)]
    with pytest.warns(UserWarning, match="not recorded"):
        assert SynapticIsing().fit(paused).score(paused) == pytest.approx(score, rel=0.002)


def test_the_table_gives_the_counts_and_the_distance_from_either_source():
    source, target = one_way(np.random.default_rng(0), 0.1, 0.002, 0.0005)
    trains = SpikeTrains({"a": source, "b": target})
    row = table_of(trains).loc["a", "b"]
    # Two spikes in one bin count as one.
    assert_allclose([row.source_spikes, row.target_spikes], [len(source), len(target)], rtol=0.01)
    assert np.isnan(row.distance)
    trains.positions = {"a": np.array([0.0, 10]), "b": np.array([30.0, 50])}
    assert list(table_of(trains).distance) == [50, 50]
    assert list(table_of(trains, positions=[[0], [200]]).distance) == [200, 200]

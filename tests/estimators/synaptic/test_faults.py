"""Advice to merge needs evidence of one cell, and what a sorter makes is no synapse."""

import numpy as np
import pytest

from benchmarks.simulations.spiking import driven, one_way, poisson_train, split_cell, with_copies
from kiest.datasets import make_spiking_network
from tests.estimators.synaptic.test_verdicts import synapses_in, table_of


def merges_in(table):
    advised = table[table.verdict.isin(["duplicates", "split cell"])]
    assert {pair[::-1] for pair in advised.index} == set(advised.index)
    return {pair for pair in advised.index if pair[0] < pair[1]}


def refractory_train(rng, period, rate=8, duration=600):
    return np.cumsum(period + rng.exponential(1 / rate, rate * duration))


def on_one_detector(trains, dead_time):
    """Drop every spike that comes too soon after another."""
    pooled = np.sort(np.concatenate(trains))
    is_seen = np.diff(pooled, prepend=-1) > dead_time
    return [train[is_seen[np.searchsorted(pooled, train)]] for train in trains]


@pytest.mark.parametrize(("share", "is_merged"), [(0.02, False), (0.1, True), (0.6, True)])
def test_only_a_real_share_of_spikes_makes_duplicates(share, is_merged):
    table = table_of(one_way(np.random.default_rng(0), share, 0.0002, 0.00003))
    assert bool(merges_in(table)) == is_merged
    assert (table.artefact == "duplicates").all()
    assert list(table.shared_spikes) == 2 * [pytest.approx(share, abs=0.02)]


def test_crosstalk_beside_a_synapse_is_only_a_flag():
    rng = np.random.default_rng(0)
    source, target = one_way(rng, 0.1, 0.002, 0.0004)
    table = table_of([source, with_copies(rng, target, source, 0.015, 0, 0.00002)])
    assert synapses_in(table) == {(0, 1)}
    assert table.flag.all()
    assert not merges_in(table)


def test_artefacts_that_reach_many_units_merge_none_and_inhibit_none():
    rng = np.random.default_rng(0)
    artefacts = poisson_train(rng, 0.2, 1200)
    own = (poisson_train(rng, 0.6, 1200) for _ in range(10))
    table = table_of([with_copies(rng, train, artefacts, 0.7, 0, 0.00005) for train in own])
    assert table.shared_spikes.median() > 0.1
    assert not merges_in(table)
    assert not synapses_in(table)


@pytest.mark.parametrize("period", [0.0017, 0.004, 0.02])
def test_a_detectors_dead_time_is_a_hole_whatever_the_refractory_period(period):
    rng = np.random.default_rng(0)
    table = table_of(on_one_detector([refractory_train(rng, period) for _ in range(3)], 0.0017))
    assert (table.artefact == "hole").all()
    assert not merges_in(table)


def test_a_split_cell_is_found_among_the_holes_of_its_detector():
    rng = np.random.default_rng(0)
    cell, *others = on_one_detector([refractory_train(rng, 0.004, 15) for _ in range(3)], 0.0012)
    is_first = rng.random(len(cell)) < 0.4
    assert merges_in(table_of([cell[is_first], cell[~is_first], *others])) == {(0, 1)}


@pytest.mark.parametrize("seed", range(3))
def test_the_parts_of_a_bursting_cell_are_no_synapse(seed):
    assert not synapses_in(table_of(split_cell(np.random.default_rng(seed), 0.7, 0.002, 0.6)))


def test_spikes_that_are_timed_late_after_a_collision_are_no_synapse():
    rng = np.random.default_rng(0)
    trains = [poisson_train(rng, 12, 900) for _ in range(4)]
    for later in range(1, 4):
        for earlier in trains[:later]:
            times = trains[later]
            nearest = earlier[np.searchsorted(earlier, times - 0.0014).clip(max=len(earlier) - 1)]
            late = nearest + rng.normal(0.002, 0.0002, len(times))
            trains[later] = np.sort(np.where(np.abs(times - nearest) < 0.0014, late, times))
    table = table_of(trains)
    assert table.flag.all()
    assert not synapses_in(table)


def test_cells_that_answer_one_pulse_at_nearly_one_time_are_not_merged():
    rng = np.random.default_rng(0)
    pulses = poisson_train(rng, 3)
    latencies = 0.003, 0.0032, 0.005, 0.007
    trains = [driven(rng, 1, 0.8, (lag, lag), 0.0001, pulses)[0] for lag in latencies]
    table = table_of(trains)
    assert table.shared_spikes[0, 1] > 0.1
    assert not merges_in(table)
    assert not synapses_in(table)


@pytest.mark.slow
@pytest.mark.parametrize("confound", ["volleys", "oscillation", "gap_junctions", "stimulus"])
def test_a_network_that_was_never_sorted_has_nothing_to_merge(confound):
    trains, *_ = make_spiking_network(600.0, 24, random_state=2, **{confound: 2})
    assert not merges_in(table_of(trains))


def test_strong_synchrony_is_not_duplicates():
    table = table_of(one_way(np.random.default_rng(0), 0.6, 0, 0.0006))
    assert set(table.verdict) == {"synchrony"}


def test_many_copies_of_one_cell_are_all_duplicates():
    rng = np.random.default_rng(0)
    cell = poisson_train(rng)
    table = table_of([with_copies(rng, [], cell, 0.95, 0, 0.00003) for _ in range(5)])
    assert set(table.verdict) == {"duplicates"}

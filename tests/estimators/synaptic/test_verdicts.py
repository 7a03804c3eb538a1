"""Each rival of a synapse gets its own verdict, and a synapse beside it is still found."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.simulations.spiking import (
    both_ways,
    chain,
    driven,
    one_way,
    poisson_train,
    split_cell,
    with_copies,
)
from kiest import SynapticIsing
from kiest.datasets import make_spiking_network
from kiest.inspection import RefutedWarning, edge_table
from kiest.io import load_model, save_model
from kiest.metrics import edge_recovery
from kiest.preprocessing import SpikeTrains


def table_of(trains, **options):
    return edge_table(SynapticIsing(**options).fit(trains), trains).set_index(["source", "target"])


def synapses_in(table):
    assert (table.verdict[table.significant] == "synapse").all()
    return set(table.index[table.significant])


@pytest.mark.parametrize(
    ("verdict", "make", "arguments"),
    [
        ("duplicates", one_way, (0.2, 0.0003, 0.00003)),
        ("duplicates", one_way, (0.1, 0.0, 0.00003)),
        ("duplicates", one_way, (0.8, 0.0005, 0.00003)),
        ("synchrony", both_ways, (0.05, 0.001, 0.0003)),
        ("synchrony", both_ways, (0.2, 0.0007, 0.0002)),
        ("synchrony", one_way, (0.1, 0.0, 0.001)),
        ("split cell", split_cell, (0.9, 0.004, 0.5)),
        ("split cell", split_cell, (0.8, 0.003, 0.4)),
        ("split cell", split_cell, (0.97, 0.006, 0.6)),
    ],
)
def test_a_rival_is_named_and_a_synapse_beside_it_is_found(verdict, make, arguments):
    rng = np.random.default_rng(0)
    table = table_of(make(rng, *arguments) + one_way(rng, 0.05, 0.002, 0.0005))
    assert table.verdict[0, 1] == table.verdict[1, 0] == verdict
    assert table.flag[0, 1] == (verdict != "synchrony")
    assert synapses_in(table) == {(2, 3)}


@pytest.mark.parametrize(
    ("share", "delay", "jitter"),
    [(0.5, 0.002, 0.0003), (0.9, 0.001, 0.0001), (0.03, 0.008, 0.0005)],
)
def test_a_synapse_of_any_strength_is_measured_with_two_units(share, delay, jitter):
    table = table_of(one_way(np.random.default_rng(0), share, delay, jitter))
    assert synapses_in(table) == {(0, 1)}
    assert not table.flag.any()
    assert table.transmission[0, 1] == pytest.approx(share, rel=0.1, abs=0.01)


def test_both_directions_of_a_mutual_pair_are_found():
    assert synapses_in(table_of(both_ways(np.random.default_rng(0), 0.05, 0.003, 0.0005))) == {
        (0, 1),
        (1, 0),
    }


@pytest.mark.parametrize("radius", [0.0005, 0.001, 0.0015])
def test_collisions_do_not_hide_a_synapse(radius):
    first, second = one_way(np.random.default_rng(0), 0.05, radius + 0.0015, 0.0005)
    collides = np.abs(first[:, None] - second) < radius
    table = table_of([first[~collides.any(axis=1)], second[~collides.any(axis=0)]])
    assert synapses_in(table) == {(0, 1)}
    assert table.artefact[0, 1] == "hole"


def test_the_ends_of_a_chain_are_joined_indirectly():
    table = table_of(chain(np.random.default_rng(0), 0.4))
    assert synapses_in(table) == {(0, 1), (1, 2)}
    assert table.verdict[0, 2] == "indirect"


@pytest.mark.parametrize(
    ("n_units", "latencies", "jitter"), [(15, (0.01, 0.025), 0.001), (20, (0, 0.002), 0.0003)]
)
def test_a_stimulus_and_volleys_are_shared_drive(n_units, latencies, jitter):
    rng = np.random.default_rng(0)
    trains = driven(rng, n_units, 0.5, latencies, jitter)
    planted = {(0, 1), (2, 3), (4, 5)}
    for source, target in sorted(planted):
        trains[target] = with_copies(rng, trains[target], trains[source], 0.08, 0.003, 0.0005)
    table = table_of(trains)
    assert synapses_in(table) == planted
    assert (table.verdict == "shared drive").mean() > 0.9


@pytest.mark.filterwarnings("ignore::kiest.inspection.RefutedWarning")
def test_a_stimulus_and_volleys_together_leave_at_most_one_false_peak_among_sixteen_units():
    rng = np.random.default_rng(0)
    stimulus = driven(rng, 16, 0.5, (0.01, 0.025), 0.001)
    volleys = driven(rng, 16, 0.5, (0, 0.002), 0.0003)
    trains = [np.sort(np.r_[each]) for each in zip(stimulus, volleys, strict=True)]
    trains[1] = with_copies(rng, trains[1], trains[0], 0.08, 0.004, 0.0005)
    table = table_of(trains)
    assert len(synapses_in(table) - {(0, 1)}) <= 1
    assert table.proba.idxmax() == (0, 1)


def test_repeated_trials_show_a_stimulus_that_only_two_units_answer():
    rng = np.random.default_rng(0)
    events = np.add.outer(np.arange(300), [0.2, 0.45, 0.8]).ravel()
    trains = [driven(rng, 1, 0.6, (lag, lag), 0.0004, events)[0] for lag in (0.01, 0.013)]
    assert synapses_in(table_of(trains)) == {(0, 1)}
    intervals = np.column_stack([np.arange(300), np.arange(300) + 0.99])
    table = table_of(SpikeTrains(dict(enumerate(trains)), intervals))
    assert not table.significant.any()
    assert table.verdict[0, 1] == "shared drive"


def test_slow_inhibition_is_found_at_under_one_count_in_a_bin():
    rng = np.random.default_rng(0)
    source = poisson_train(rng, 1.5, 600)
    trains = [source]
    for _ in range(8):
        target = poisson_train(rng, 2, 600)
        since_source = target - source[np.searchsorted(source, target) - 1]
        trains.append(target[(since_source < 0.002) | (since_source > 0.025)])
    table = table_of(trains)
    assert synapses_in(table) == {(0, target) for target in range(1, 9)}
    assert table.transmission[0].mean() == pytest.approx(-2 * 0.023, rel=0.3)


def test_min_delay_turns_an_early_peak_into_synchrony():
    trains = one_way(np.random.default_rng(0), 0.1, 0.0015, 0.0003)
    assert synapses_in(table_of(trains)) == {(0, 1)}
    assert table_of(trains, min_delay=0.003).verdict[0, 1] == "synchrony"
    with pytest.raises(ValueError, match="min_delay"):
        SynapticIsing(min_delay=0.03).fit(trains)


def test_a_known_cell_type_allows_only_its_own_sign():
    trains = one_way(np.random.default_rng(0), 0.1, 0.002, 0.0005)
    assert synapses_in(table_of(trains, cell_types={0: "excitatory"})) == {(0, 1)}
    model = SynapticIsing(cell_types={0: "inhibitory"}).fit(trains)
    assert set(edge_table(model, trains).verdict) == {"indirect"}
    assert model.excitatory_proba_[0] < 1e-9


def test_distant_units_need_more_evidence_of_duplicates(tmp_path):
    trains = one_way(np.random.default_rng(0), 0.015, 0.0002, 0.00003)
    assert table_of(trains, positions=[[0, 0], [0, 0]]).flag.all()
    far = SynapticIsing(positions={0: (0, 0), 1: (0, 900)}).fit(trains)
    assert not edge_table(far, trains).flag.any()
    save_model(far, tmp_path / "model")
    assert_allclose(load_model(tmp_path / "model").fit(trains).coef_, far.coef_)


def test_detectable_is_about_the_smallest_synapse_that_is_found():
    limit = table_of(one_way(np.random.default_rng(0), 0, 0, 0)).detectable[0, 1]
    for seed in range(3):
        for factor, is_found in (2.5, True), (0.25, False):
            trains = one_way(np.random.default_rng(seed), factor * limit, 0.002, 0.0005)
            assert table_of(trains).significant[0, 1] == is_found


def test_synapses_against_dales_law_bring_a_warning():
    rng = np.random.default_rng(0)
    trains = []
    for _ in range(5):
        source, excited = one_way(rng, 0.1, 0.002, 0.0005)
        inhibited = poisson_train(rng, 20)
        since_source = inhibited - source[np.searchsorted(source, inhibited) - 1]
        trains += [source, excited, inhibited[(since_source < 0.002) | (since_source > 0.008)]]
    with pytest.warns(RefutedWarning, match="opposite sign"):
        assert table_of(trains).attrs["refuted"]


@pytest.mark.parametrize(
    "confounds",
    [{"stimulus": 1}, {"volleys": 1}, {"gap_junctions": 1, "duplicates": 1, "split_bursts": 1}],
    ids=str,
)
@pytest.mark.slow
def test_simulated_rivals_are_not_called_synapses(confounds):
    trains, coef, _ = make_spiking_network(n_units=24, random_state=1, **confounds)
    found = edge_recovery(coef, table_of(trains).reset_index())
    assert found.power > 0.7
    assert found.false_discovery_rate <= 0.1


@pytest.mark.slow
def test_thirty_units_tell_a_stimulus_from_volleys():
    trains, coef, _ = make_spiking_network(n_units=30, stimulus=1, volleys=1, random_state=0)
    found = edge_recovery(coef, table_of(trains).reset_index())
    assert found.power > 0.5
    assert found.false_discovery_rate <= 0.1


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_a_copy_of_a_unit_does_not_hide_its_synapse(share):
    rng = np.random.default_rng(0)
    source, target = one_way(rng, 0.1, 0.002, 0.0005)
    table = table_of([source, target, with_copies(rng, [], source, share, 0.0001, 0.00003)])
    assert table.significant[0, 1]
    assert table.verdict[0, 2] == "duplicates"

"""Edges against time, states and intervals, on data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import kiest
from benchmarks.simulations.plasticity import doubling_synapses, drifting_couplings, plastic_synapse
from kiest.cli import main
from kiest.datasets import make_kinetic_ising, make_spiking_network, mask_at_random
from kiest.inspection import edge_modulation
from kiest.plot import ModulationDisplay
from kiest.preprocessing import SpikeBinner, bin_spikes

FIRST = np.array([[0, 0, 0], [0.1, 0, 0], [0, 0.3, 0]])
LAST = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.3, 0]])
SPINS = make_kinetic_ising(12_000, coef=FIRST, final_coef=LAST, random_state=0)[0]
EDGES = pd.DataFrame({"source": [0, 1], "target": [1, 2]})


def called(table):
    rows = table[table.significant]
    return set(zip(rows.source, rows.target, strict=True))


@pytest.mark.parametrize(
    "estimator",
    [
        kiest.MaximumLikelihood(),
        kiest.MaximumLikelihood(n_lags=2),
        kiest.BayesianIsing(),
        kiest.MissingDataEM(posterior=True, random_state=0),
    ],
    ids=repr,
)
def test_a_drifting_coupling_is_followed(estimator):
    has_gaps = isinstance(estimator, kiest.MissingDataEM)
    spins = mask_at_random(SPINS, 0.1, random_state=0) if has_gaps else SPINS
    table = edge_modulation(estimator.fit(spins), spins, edges=EDGES, random_state=0)
    assert called(table) == {(0, 1)}
    truth = np.where(table.source == 0, 0.1 + 0.4 * table.level / 12_000, 0.3)
    assert_allclose(table.estimate, truth, atol=0.05)


def test_states_agree_with_separate_fits_however_they_are_given():
    parts = [
        make_kinetic_ising(4000, coef=coef, random_state=k)[0]
        for k, coef in enumerate([FIRST, LAST, FIRST])
    ]
    spins = np.vstack(parts)
    model = kiest.MaximumLikelihood().fit(spins)
    table = edge_modulation(model, spins, by=np.repeat(["a", "b", "c"], 4000), edges=EDGES)
    separate = [kiest.MaximumLikelihood().fit(part).coef_[1, 0] for part in parts]
    assert called(table) == {(0, 1)}
    assert_allclose(table.estimate[:3], separate, atol=0.01)
    spans = {"a": [0, 4000], "b": [[4000, 8000]], "c": [[8000, 12_000]]}
    assert_allclose(edge_modulation(model, spins, by=spans, edges=EDGES).estimate, table.estimate)
    trials = edge_modulation(model, parts, by=["a", "b", "c"], edges=EDGES)
    assert_allclose(trials.estimate, table.estimate, atol=0.005)
    assert len(ModulationDisplay.from_table(table).lines_) == 2


def test_states_within_trials():
    halves = [
        make_kinetic_ising(50, coef=x, n_trials=60, random_state=k)[0]
        for k, x in enumerate([FIRST, LAST])
    ]
    trials = np.concatenate(halves, axis=1)
    model = kiest.MaximumLikelihood().fit(trials)
    labels = np.tile(np.repeat(["early", "late"], 50), (60, 1))
    expected = edge_modulation(model, trials, by=labels, edges=EDGES)
    assert_allclose(expected.estimate[:2], [0.1, 0.5], atol=0.06)
    frames = [pd.DataFrame(trial, np.arange(100) / 4 - 5) for trial in trials]
    for data, ends in (trials, [0, 50, 100]), (frames, [-5, 7.5, 20]):
        table = edge_modulation(model, data, by={"early": ends[:2], "late": ends[1:]}, edges=EDGES)
        assert_allclose(table.estimate, expected.estimate)


def test_binned_spikes_keep_their_clock_and_a_fast_synapse_is_no_shared_input():
    rng = np.random.default_rng(0)
    source, target = np.sort(rng.uniform(100, 700, (2, 6000)))
    passed = source[rng.random(6000) < np.where(source < 400, 0.05, 0.3)]
    spikes = [source, np.sort(np.r_[target, passed + 0.0025])]
    frame = bin_spikes(spikes, bin_width=0.005, as_frame=True)
    timed = pd.DataFrame(frame.values, pd.to_timedelta(100_000 + 5 * frame.index, "ms"))
    for model, data in (
        (make_pipeline(SpikeBinner(bin_width=0.005), kiest.MaximumLikelihood()), spikes),
        (kiest.MaximumLikelihood(), frame.iloc[20_000:]),
        (kiest.MaximumLikelihood(), timed),
    ):
        states = {"a": [300, 400], "b": [400, 500]}
        table = edge_modulation(model.fit(data), data, by=states, edges=EDGES[:1])
        assert table.significant.all()
        assert table.upper[0] < table.lower[1]


def test_rates_that_drift_are_no_change():
    spins, *_ = drifting_couplings(np.random.default_rng(0), change=0)
    table = edge_modulation(kiest.MaximumLikelihood().fit(spins), spins)
    assert len(table) > 30 * 60
    assert not called(table)


def test_the_order_of_rows_and_units_does_not_matter():
    frame = pd.DataFrame(SPINS, columns=list("abc")).rename_axis("time")
    tables = [
        edge_modulation(kiest.MaximumLikelihood().fit(data), data)
        for data in (frame, frame.sample(frac=1, random_state=0)[list("cab")])
    ]
    assert called(tables[1]) == {("a", "b")}
    assert_allclose(tables[0].estimate, tables[1].estimate, atol=1e-3)


def test_a_transmission_that_doubles_is_followed():
    trains, truths = doubling_synapses(np.random.default_rng(0))
    table = edge_modulation(kiest.SynapticIsing().fit(trains), trains)
    assert called(table) == {(0, 1), (2, 3)}
    first, last = truths[table.source // 2].T
    errors = table.estimate - first - (last - first) * table.level / 2000
    assert np.sqrt((errors**2).mean()) < 0.008


@pytest.mark.parametrize("kind", ["static", "depressing", "facilitating"])
def test_intervals_give_the_transmission_and_test_the_synapse(kind):
    source, target, lost = plastic_synapse(np.random.default_rng(0), kind)
    model = kiest.SynapticIsing().fit([source, target])
    table = edge_modulation(model, [source, target], by="interval", edges=EDGES[:1], random_state=0)
    assert table.significant.all() == (kind != "static")
    truth = pd.Series(lost).groupby(np.searchsorted(table.stop, np.diff(source, prepend=-1))).mean()
    assert np.sqrt(((table.estimate - truth) ** 2).mean()) < 0.02


def test_simulated_synapses_depress_and_facilitate():
    ratios = []
    for options in {"depression": 1}, {}, {"facilitation": 1}:
        trains, coef, _ = make_spiking_network(300, 10, rate=15, random_state=0, **options)
        targets, sources = np.nonzero(coef > 0)
        edges = pd.DataFrame({"source": sources, "target": targets})
        model = kiest.SynapticIsing().fit(trains)
        table = edge_modulation(model, trains, by="interval", edges=edges, random_state=0)
        short, long = table.query("0.01 <= start < 0.04"), table.query("start > 0.07")
        ratios.append(short.estimate.mean() / long.estimate.mean())
    assert 1.2 * ratios[0] < ratios[1] < ratios[2] / 1.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "trial"}, "by must be"),
        ({"by": np.arange(12_000)}, "few ranges"),
        ({"by": {"a": [0, 7000], "b": [5000, 9000]}}, "overlap"),
        ({"by": {"a": [0, 7000], "b": [2e4, 3e4]}}, "outside"),
        ({"edges": EDGES + 5}, "no unit"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        edge_modulation(kiest.MaximumLikelihood().fit(SPINS), SPINS, **options)


def test_the_command_joins_the_curves_of_a_study(tmp_path, capsys):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", SPINS)
    files = [str(tmp_path / f"{name}.npy") for name in "ab"]
    main(["fit", *files, "--each", "--modulation", "time", "--out", str(tmp_path / "out")])
    assert "1 of 2 edges change in time" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out/modulation.csv")
    assert called(table) == {(0, 1)}
    assert len(ModulationDisplay.from_table(table).lines_) == 4
    assert (tmp_path / "out/a/modulation.png").stat().st_size > 10_000


@pytest.mark.parametrize("command", [["synapses"], ["fit", "--bin-width", "0.002"]])
def test_the_commands_tell_the_time_of_the_spikes(command, tmp_path):
    rng = np.random.default_rng(0)
    source, target = rng.uniform(100, 300, (2, 3000))
    times = np.r_[source, target, source[:600] + rng.uniform(0.002, 0.003, 600)]
    spikes = pd.DataFrame({"time": times, "unit": np.repeat(["a", "b"], [3000, 3600])})
    spikes.to_csv(tmp_path / "spikes.csv", index=False)
    options = ["--modulation", "time", "--out", str(tmp_path / "out")]
    assert main([*command, str(tmp_path / "spikes.csv"), *options]) == 0
    table = pd.read_csv(tmp_path / "out/modulation.csv")
    assert_allclose([table.start.min(), table.stop.max()], [100, 300], atol=0.2)

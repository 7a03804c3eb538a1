"""Whether two networks differ."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

import kiest
from benchmarks.simulations.panels import simulate_panel, sparse_couplings
from benchmarks.simulations.spiking import two_synapses
from kiest import MaximumLikelihood
from kiest.cli import main
from kiest.datasets import make_kinetic_ising
from kiest.inspection import compare_edges
from kiest.inspection.jackknife import Estimates, difference_scores
from kiest.plot import DifferenceDisplay
from kiest.preprocessing import ActiveUnitSelector

COEF = sparse_couplings(10, np.random.default_rng(0), self_coupling=0.2)
CHANGED = COEF.copy()
CHANGED[3, 5] += 0.25


def stretch(coef, seed, n_steps=4000, field=0.0):
    return make_kinetic_ising(n_steps, coef=coef, intercept=field, random_state=seed)[0]


def called(table):
    return table.loc[table.significant, ["source", "target"]].to_numpy().tolist()


@pytest.mark.parametrize("paired", [False, True])
def test_the_jackknife_of_a_mean_is_the_t_test(paired):
    first, second = np.random.default_rng(0).normal([[[0]], [[1]]], [[[1]], [[3]]], (2, 9, 4))

    def estimates(values):
        left_out = (values.sum(axis=0) - values) / 8
        return Estimates(values.mean(axis=0), left_out, np.zeros(4), *np.zeros((2, 4), bool))

    _, z = difference_scores(estimates(first), estimates(second), paired)
    test = (
        stats.ttest_rel(second, first)
        if paired
        else stats.ttest_ind(second, first, equal_var=False)
    )
    assert_allclose(np.sign(test.statistic) * stats.norm.isf(test.pvalue / 2), z)


@pytest.mark.parametrize("estimator", [MaximumLikelihood(), kiest.ExactMeanField()], ids=repr)
def test_one_changed_coupling_is_found(estimator):
    conditions = {"before": stretch(COEF, 1), "after": stretch(CHANGED, 2)}
    table = compare_edges(estimator, conditions, random_state=0)
    assert called(table) == [[5, 3]]
    assert table.difference[0] == pytest.approx(0.25, abs=0.08)
    assert_allclose(table.difference, table.after - table.before)
    assert table.attrs["p_value"] < 0.001
    assert table.attrs["resampled"] == "blocks"
    assert DifferenceDisplay.from_table(table).ax_.texts[0].get_text() == "5 → 3"


@pytest.mark.slow
def test_a_change_of_fields_is_no_change_of_couplings():
    n_different = 0
    for seed in range(40):
        conditions = {"a": stretch(COEF, 2 * seed), "b": stretch(COEF, 2 * seed + 1, field=-0.5)}
        table = compare_edges(MaximumLikelihood(), conditions, random_state=0)
        n_different += table.significant.any() or table.attrs["p_value"] < 0.05
    assert n_different <= 4


def test_many_small_changes_show_in_the_test_of_the_network():
    nudged = COEF + 0.03 * np.random.default_rng(1).choice([-1, 1], COEF.shape)
    conditions = {"a": stretch(COEF, 3), "b": stretch(nudged, 4)}
    table = compare_edges(MaximumLikelihood(), conditions, random_state=0)
    assert table.attrs["p_value"] < 0.01 < table.q_value.min()


def test_rare_spikes_give_no_false_differences():
    first, second = np.random.default_rng(0).random((2, 10_000, 12)) < 0.012
    table = compare_edges(MaximumLikelihood(), {"a": first, "b": second}, random_state=0)
    assert not table.significant.any()
    assert table.attrs["p_value"] > 0.05


def test_pairing_removes_the_differences_between_subjects():
    def panel(coef):
        # The same seed gives the same subjects, and another length gives them other noise.
        n_steps = 600 + (coef is CHANGED)
        spins = simulate_panel(coef[2:6, 2:6], 10, n_steps, np.random.default_rng(0), 0.2, 0.25)
        return spins[:, -300:] if coef is CHANGED else spins[:, :300]

    conditions = {"a": panel(COEF), "b": panel(CHANGED)}
    estimator = MaximumLikelihood(subjects="trials")
    assert called(compare_edges(estimator, conditions)) == []
    assert called(compare_edges(estimator, conditions, paired=True)) == [[3, 1]]


def test_units_are_matched_by_label_through_a_pipeline():
    first = pd.DataFrame(stretch(COEF, 1), columns=list("abcdefghij"))
    second = pd.DataFrame(stretch(CHANGED, 2), columns=list("abcdefghij"))
    reordered = {"x": first, "y": second[list("jihgfedcba")]}
    assert called(compare_edges(MaximumLikelihood(), reordered)) == [["f", "d"]]
    pipeline = make_pipeline(ActiveUnitSelector(), MaximumLikelihood())
    with_silent = {"x": first.assign(a=-1), "y": second}
    table = compare_edges(pipeline, with_silent)
    assert called(table)[0] == ["f", "d"]
    assert "a" not in set(table.source)


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ([stretch(COEF, 1)] * 2, {}, "two names"),
        ({"z": stretch(COEF, 1), "b": stretch(COEF, 2)}, {}, "cannot be called"),
        ({"a": stretch(COEF, 1), "b": stretch(COEF, 2)[:, :5]}, {}, "same units"),
        ({"a": stretch(COEF, 1), "b": stretch(COEF, 2)}, {"paired": True}, "without paired=True"),
        ({"a": stretch(COEF, 1), "b": stretch(COEF, 2, 30)}, {}, "at least 3"),
    ],
)
def test_mistakes_in_a_comparison_are_named(conditions, options, message):
    with pytest.raises(ValueError, match=message):
        compare_edges(MaximumLikelihood(), conditions, **options)


def test_a_synapse_that_doubles_is_found_and_new_rates_are_not():
    before = two_synapses(0, 0.03)
    table = compare_edges(kiest.SynapticIsing(), {"before": before, "after": two_synapses(1, 0.06)})
    assert len(table) == 2
    assert called(table) == [[0, 1]]
    assert_allclose(table[["before", "after"]], [[0.03, 0.06], [0.06, 0.06]], atol=0.013)
    faster = two_synapses(2, 0.03, source_rate=10, target_rate=20)
    assert called(compare_edges(kiest.SynapticIsing(), {"before": before, "after": faster})) == []


def test_a_source_that_falls_nearly_silent_is_reported():
    before = two_synapses(0, 0.03)
    after = dict(two_synapses(1, 0.06))
    after[0] = after[0][:20]
    with pytest.warns(UserWarning, match="second condition, 1 of the 2 synapses") as caught:
        table = compare_edges(kiest.SynapticIsing(), {"before": before, "after": after})
    assert not any("first condition" in str(each.message) for each in caught)
    assert called(table) == []


@pytest.mark.usefixtures("in_scratch_folder")
def test_the_command_compares_rasters_and_spike_times(capsys):
    np.save("rest.npy", stretch(COEF, 1))
    np.save("task.npy", stretch(CHANGED, 2))
    assert main(["compare", "rest.npy", "task.npy", "--out", "rasters"]) == 0
    assert "1 are larger in task than in rest" in capsys.readouterr().out
    assert called(pd.read_csv("rasters/differences.csv")) == [[5, 3]]

    for name, seed, share in ("before", 0, 0.03), ("after", 1, 0.06):
        trains = two_synapses(seed, share)
        rows = [(unit, time) for unit, train in trains.items() for time in train]
        pd.DataFrame(rows, columns=["unit", "time"]).to_csv(f"{name}.csv", index=False)
    assert main(["compare", "before.csv", "after.csv", "--out", "spikes", "--quiet"]) == 0
    assert called(pd.read_csv("spikes/differences.csv")) == [[0, 1]]

    # A unit that is known to inhibit cannot have the excitatory synapse that changed.
    Path("types.csv").write_text("unit,type\n0,inhibitory\n")
    with_types = ["--cell-types", "types.csv", "--out", "typed", "--quiet"]
    assert main(["compare", "before.csv", "after.csv", *with_types]) == 0
    assert pd.read_csv("typed/differences.csv").source.tolist() == [2]
    assert main(["compare", "rest.npy", "task.npy", "--method", "ml", *with_types[:3], "x"]) == 1
    assert "--cell-types is for --method synapses" in capsys.readouterr().err
    assert main(["compare", "rest.npy", "task.npy", "--out", "x", "--subjects"]) == 1
    assert "--subjects trials" in capsys.readouterr().err


@pytest.mark.usefixtures("in_scratch_folder")
@pytest.mark.slow
def test_the_command_compares_two_stretches_of_one_recording(capsys):
    before, after = two_synapses(0, 0.03), two_synapses(1, 0.06)
    split = float(np.ceil(max(train.max() for train in before.values())))
    for name, units in ("one", [0, 2]), ("two", [1, 3]):
        rows = [(unit, time) for unit in units for time in np.r_[before[unit], after[unit] + split]]
        pd.DataFrame(rows, columns=["unit", "time"]).to_csv(f"{name}.csv", index=False)
    command = ["compare", "one.csv", "two.csv", "--split", str(split), "--quiet", "--out"]
    assert main([*command, "results"]) == 0
    table = pd.read_csv("results/differences.csv")
    assert called(table) == [[0, 1]]
    assert_allclose(table[["before", "after"]], [[0.03, 0.06], [0.06, 0.06]], atol=0.013)

    pd.DataFrame(stretch(COEF, 1)).add_prefix("u").to_csv("raster.csv", index=False)
    for wrong, advice in [
        ([*command, "x", "--stop", "100"], "must lie among the spikes"),
        ([*command, "x", "--method", "ml"], "--split is for --method synapses"),
        (["compare", "raster.csv", "--split", "5", "--out", "x"], "not the raster"),
        (["compare", "one.csv", "two.csv", "--out", "x"], "no unit in common"),
        (["compare", "one.csv", "--out", "x"], "--split"),
    ]:
        assert main(wrong) == 1
        assert advice in capsys.readouterr().err

"""No result depends on the container that the spins arrive in."""

import numpy as np
import pandas as pd
import polars as pl
import pynapple as nap
import pytest
from elephant.conversion import BinnedSpikeTrain
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from neo import SpikeTrain
from numpy.testing import assert_allclose, assert_array_equal
from quantities import s
from sklearn.base import clone

import kiest
from kiest import metrics
from kiest.datasets import make_async_ising, make_kinetic_ising, mask_at_random
from kiest.inspection import edge_table
from kiest.plot import RasterDisplay
from kiest.preprocessing import ActiveUnitSelector, SpikeTrains, split_into_trials
from kiest.validation.rasters import read_trials
from tests.containers import conventions

SPINS = (make_kinetic_ising(40, 3, n_trials=6, random_state=0)[0] > 0).astype(np.int8)
# Six trials of 40 steps, in every supported container and with every way of labelling them.
FORMS = conventions(SPINS, [7, 1, 2])
ROWS = np.vstack(SPINS)


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(2, 5), st.integers(25, 40), st.booleans())
def test_every_form_gives_the_same_fit_and_labels(seed, n_trials, n_steps, has_text_labels):
    spins = make_kinetic_ising(n_steps, 3, g=0.6, n_trials=n_trials, random_state=seed)[0] > 0
    labels = ["oak", "elm", "fir"] if has_text_labels else [7, 1, 2]
    expected = kiest.MaximumLikelihood().fit(spins)
    edges = edge_table(expected, spins)
    for form, held in conventions(spins.astype(np.int8), labels).items():
        model = kiest.MaximumLikelihood().fit(held)
        assert_array_equal(model.coef_, expected.coef_, form)
        assert model.score(held) == expected.score(spins), form
        table = edge_table(model, held)
        names = range(3) if form in ("array", "sparse") else labels
        assert_array_equal(table.z, edges.z, form)
        for end in "source", "target":
            assert list(map(str, table[end])) == [str(names[unit]) for unit in edges[end]], form


@pytest.mark.parametrize("form", FORMS)
def test_everything_that_reads_data_sees_the_trials(form):
    held = FORMS[form]
    for estimator, attribute in (
        (kiest.MovingWindow(window=20), "coef_path_"),
        (kiest.MaximumLikelihoodCV(alphas=2, cv=4), "scores_"),
        (kiest.NonstationaryMeanField(), "intercept_"),
    ):
        actual = getattr(clone(estimator).fit(held), attribute)
        expected = getattr(clone(estimator).fit(SPINS), attribute)
        assert_array_equal(actual, expected)

    delayed = metrics.delayed_covariance(SPINS)
    assert_array_equal(metrics.delayed_covariance(held), delayed)
    assert_array_equal(
        kiest.NaiveMeanField().partial_fit(held).coef_, kiest.NaiveMeanField().fit(SPINS).coef_
    )

    display = RasterDisplay.from_spins(held, ax=Figure().subplots())
    assert_array_equal(display.bounds, np.arange(40, 240, 40))

    selector = ActiveUnitSelector(n_units=2).fit(held)
    kept = selector.get_support(indices=True)
    selected = selector.transform(held)
    assert_allclose(metrics.delayed_covariance(selected), delayed[np.ix_(kept, kept)])

    if form != "columns in any order":
        cut = read_trials(split_into_trials(held, 15))
        assert_array_equal(cut.states.flags(), np.vstack(SPINS[:, :30]))
        assert cut.rows.n_trials == 12

    masked = mask_at_random(held, 0.1, random_state=0)
    imputer = kiest.MissingDataEM(kiest.NaiveMeanField(), tol=1, random_state=0)
    filled = imputer.fit_transform(masked)
    assert isinstance(filled, type(held))
    assert_array_equal(read_trials(filled).rows.bounds, np.arange(0, 241, 40))
    assert 0.4 < metrics.restoration_accuracy(held, filled, masked) < 1


STREAMS = [form for form, held in FORMS.items() if isinstance(held, pd.DataFrame | nap.TsdFrame)]


@pytest.mark.parametrize("form", sorted(set(STREAMS) - {"newest first", "interleaved"}))
def test_chunks_are_joined_only_within_a_trial(form):
    held = FORMS[form]
    by_position = held.iloc if isinstance(held, pd.DataFrame) else held
    model = kiest.NaiveMeanField()
    for rows in slice(0, 30), slice(30, 40), slice(40, 100), slice(100, 160), slice(160, 240):
        model.partial_fit(by_position[rows])
    assert_allclose(model.coef_, kiest.NaiveMeanField().fit(SPINS).coef_)


def test_a_hole_does_not_restart_a_moving_window():
    frame = pd.DataFrame(ROWS).drop(index=[50, 130])
    assert len(kiest.MovingWindow(window=100, step=100).fit(frame).coef_path_) == 2


def test_a_calendar_has_no_boundary_at_a_weekend():
    assert read_trials(pd.DataFrame(ROWS, pd.bdate_range("2020", periods=240))).rows.n_trials == 1


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "column",
    [
        {"trial": np.repeat(range(6), 40)},
        {"Trial ID": np.repeat(list("fedcba"), 40)},
        {"time_s": np.tile(np.arange(40) / 50, 6)},
    ],
)
def test_a_column_of_labels_marks_the_trials(library, column):
    # One unit is named "t", like a column of times, and must stay a unit.
    frame = library.DataFrame(column | dict(zip("abt", ROWS.T, strict=True)))
    with pytest.warns(UserWarning, match="label the rows"):
        model = kiest.MaximumLikelihood().fit(ActiveUnitSelector().fit_transform(frame))
    assert_array_equal(model.coef_, kiest.MaximumLikelihood().fit(SPINS).coef_)
    assert list(model.feature_names_in_) == list("abt")


@pytest.mark.parametrize("column", [np.arange(240), np.arange(240) // 40, np.arange(240) % 40])
def test_a_counter_among_the_units_is_refused(column):
    with pytest.raises(ValueError, match="Columns 3 count upwards"):
        kiest.MaximumLikelihood().fit(np.c_[ROWS, column])


def test_values_that_look_like_codes_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"\(0, 1, 6, 9\) look like codes"):
        kiest.MaximumLikelihood().fit(rng.choice([0, 1, 6, 9], (200, 4)))
    with pytest.raises(ValueError, match="binarize"):
        metrics.covariance(ROWS + 1)
    assert_array_equal(metrics.covariance(ROWS + 1, binarize=1.5), metrics.covariance(ROWS))
    assert read_trials(50 * rng.poisson(1.5, (2000, 4))).n_spins == 4


def test_lengths_cut_trials_and_other_vectors_are_refused():
    model = kiest.MaximumLikelihood().fit(ROWS, [40] * 6)
    assert_array_equal(model.coef_, kiest.MaximumLikelihood().fit(SPINS).coef_)
    assert model.score(ROWS, np.full(6, 40)) == model.score(SPINS, list("abcdef"))
    for spins, vector in (
        (ROWS, [40] * 5),
        (SPINS, [1, 2]),
        (ROWS, []),
        (kiest.FlipEvents.from_array(ROWS), [3]),
    ):
        with pytest.raises(ValueError, match="vector of"):
            kiest.AsyncSHO().fit(spins, vector)


def test_whatever_is_labelled_is_aligned():
    spins, mask, coef, _ = make_async_ising(3000, 3, update_rate=[0.2, 0.4, 0.6], random_state=0)
    names = list("abc")
    support = np.tri(3, dtype=bool)

    def frame(values, index=None):
        return pd.DataFrame(values, index, names)

    expected = kiest.AsyncSUH(support=support, update_rate=[0.2, 0.4, 0.6]).fit(spins, mask)
    model = kiest.AsyncSUH(
        support=frame(support, names).iloc[::-1, [1, 0, 2]],
        update_rate={"c": 0.6, "a": 0.2, "b": 0.4},
    )
    times = {name: np.flatnonzero(mask[:, names.index(name)]) for name in "cab"}
    reversed_mask_with_extra_unit = frame(mask).assign(z=True).iloc[:, ::-1]
    for updates in reversed_mask_with_extra_unit, times:
        assert_array_equal(model.fit(frame(spins), updates).coef_, expected.coef_)
    assert_array_equal(model.update_rate_, expected.update_rate_)
    assert metrics.coupling_mse(frame(coef, names), frame(coef, names).iloc[::-1, ::-1]) == 0
    with pytest.raises(ValueError, match="update_times has nothing for 'b'"):
        model.fit(frame(spins), frame(mask).rename(columns={"b": "x"}))


def test_elephant_bins_are_read_and_spike_times_are_not():
    trains = [SpikeTrain((np.flatnonzero(unit) + 0.5) * s, 240 * s) for unit in ROWS.T]
    assert_array_equal(read_trials(BinnedSpikeTrain(trains, bin_size=1 * s)).states.flags(), ROWS)
    for times in trains, SpikeTrains({0: [1.0]}):
        with pytest.raises(ValueError, match="bin_spikes"):
            read_trials(times)


@pytest.mark.filterwarnings("ignore:The columns")
def test_a_long_table_may_be_sorted_by_time():
    table = pd.DataFrame(ROWS, columns=list("abc")).assign(trial=np.arange(240) // 40)
    table = table.assign(time=np.arange(240) % 40).sort_values("time", ignore_index=True)
    selected = ActiveUnitSelector().set_output(transform="pandas").fit_transform(table)
    for held in table, pl.DataFrame(table.to_dict("list")), selected:
        assert_array_equal(read_trials(held).states.flags(), ROWS)

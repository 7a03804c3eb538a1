import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kiest
from kiest import plot
from kiest.datasets import make_kinetic_ising, mask_at_random
from kiest.inspection import edge_table

COEF = np.array([[0, 0, 0], [0.6, 0, 0], [0, 0, 0]])
FRAME = pd.DataFrame(
    make_kinetic_ising(4000, coef=COEF, intercept=-0.3, random_state=0)[0],
    columns=["$x^$", "b", "c"],
)
MODEL = kiest.MaximumLikelihood().fit(FRAME)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # A name that is read as mathematics fails here.
    plt.close(figure)


def test_the_raster_shows_gaps(ax):
    display = plot.RasterDisplay.from_spins([[1, np.nan], [0, 1]], ax=ax)
    assert_array_equal(display.im_.get_array(), [[1, 0], [2, 1]])


def test_the_matrix_has_sources_along_the_bottom(ax):
    assert_array_equal(
        plot.CouplingDisplay.from_estimator(MODEL, ax=ax).im_.get_array(), MODEL.coef_
    )
    assert ax.get_xlabel() == "source"


def test_arrows_run_from_source_to_target(ax):
    tested = plot.NetworkDisplay.from_table(edge_table(MODEL, FRAME, fdr=0.001), ax=ax)
    strongest = plot.NetworkDisplay.from_estimator(MODEL, max_edges=1, ax=ax)
    assert tested.edges == strongest.edges == [("$x^$", "b", MODEL.coef_[1, 0])]


def test_long_names_stay_clear_of_the_title_of_a_network(ax):
    plot.NetworkDisplay([f"first_probe-{unit}" for unit in range(100, 112)], []).plot(ax)
    ax.figure.canvas.draw()
    highest_label = max(text.get_window_extent().y1 for text in ax.texts)
    assert highest_label < ax.title.get_window_extent().y0


def test_recovery_puts_the_truth_along_the_bottom(ax):
    points = plot.RecoveryDisplay.from_estimator(MODEL, COEF, ax=ax).scatter_.get_offsets()
    assert_array_equal(points, np.c_[COEF.ravel(), MODEL.coef_.ravel()])


def test_discrepancies_and_statistics_of_data_with_gaps(ax):
    masked = mask_at_random(FRAME, 0.2, random_state=0)
    model = kiest.DiscrepancyStopping(kiest.MissingDataEM(random_state=0)).fit(masked)
    assert_array_equal(
        plot.DiscrepancyDisplay.from_estimator(model, ax=ax).lines_[1].get_ydata(), model.d_mis_
    )
    display = plot.StatisticsDisplay.from_estimator(model, masked, random_state=0, ax=ax)
    assert len(display.axes_) == 4
    for name, values in display.data.items():
        assert_allclose(display.model[name], values, atol=0.06)


@pytest.mark.parametrize(("rate", "n_notes"), [(0.02, 0), (0.9, 1)])
def test_a_simulation_that_runs_away_is_marked(ax, rate, n_notes):
    spins, samples = np.random.default_rng(0).random((2, 2000, 5)) < [[[0.02]], [[rate]]]
    plot.StatisticsDisplay.from_samples(spins, samples, statistics="m", ax=ax)
    assert ["runs away" in text.get_text() for text in ax.texts] == [True] * n_notes


def test_a_model_that_runs_away_is_checked_in_short_runs(ax):
    spins = np.random.default_rng(0).random((5000, 20)) < 0.02
    model = kiest.MaximumLikelihood().fit(spins)
    model.coef_, model.intercept_ = np.full((20, 20), 0.2), np.full(20, 1.7)
    options = {"statistics": "m", "n_steps": 5000, "random_state": 0, "ax": ax}
    assert (
        plot.StatisticsDisplay.from_estimator(model, spins, horizon=None, **options)
        .model["m"]
        .mean()
        > 0
    )
    display = plot.StatisticsDisplay.from_estimator(model, spins, **options)
    assert "runs away" in display.note
    assert "from the data" in display.note
    assert display.model["m"].mean() < -0.9


def test_filters_run_from_source_to_target(ax):
    couplings = np.zeros((3, 2, 2))
    couplings[:, 1, 0] = 0.1, 0.5, 0.2
    spins = make_kinetic_ising(5000, coef=couplings, random_state=0)[0]
    model = kiest.MaximumLikelihood(n_lags=3).fit(spins)
    line = plot.FilterDisplay.from_estimator(model, 1, bin_width=0.005, ax=ax).lines_[0]
    assert line.get_label() == "0 → 1"
    assert_allclose(line.get_data(), [[5, 10, 15], couplings[:, 1, 0]], atol=0.05)


def test_many_units_are_still_marked_with_their_names():
    names = [f"cell {100 + 3 * unit}" for unit in range(90)]
    ax = plot.CouplingDisplay(np.eye(90), names=names).plot().ax_
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert 5 < len(labels) < 20
    assert labels == [names[int(tick)] for tick in ax.get_yticks()]


def test_a_large_network_names_the_ends_of_its_edges():
    ax = plot.NetworkDisplay(range(100, 160), [(101, 102, 0.3), (159, 133, -0.2)]).plot().ax_
    assert [text.get_text() for text in ax.texts] == ["101", "102", "133", "159"]

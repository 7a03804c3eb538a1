"""SynapticIsing uses or checks whatever its input states of time, clocks and labels."""

import matplotlib.pyplot as plt
import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from kiest import MovingWindow, SynapticIsing, plot
from kiest.inspection import edge_table
from kiest.preprocessing import ActiveUnitSelector, SpikeBinner, SpikeTrains, bin_spikes


def connected(labels=(1, 2, 3), seed=1, duration=100):
    """Return Poisson trains, of which the first excites the second after 4 to 5 ms."""
    rng = np.random.default_rng(seed)
    trains = list(rng.uniform(0, duration, (len(labels), 15 * duration)))
    evoked = trains[0][::5] + rng.uniform(0.004, 0.005, len(trains[0][::5]))
    trains[1] = np.r_[trains[1], evoked[evoked < duration]]
    return dict(zip(labels, map(np.sort, trains), strict=True))


TRAINS = connected()


@pytest.fixture(scope="module")
def model():
    return SynapticIsing().fit(TRAINS)


def rasters_of_two_milliseconds():
    raster = bin_spikes(TRAINS, bin_width=0.002, start=0, stop=100).copy()
    seconds = 0.002 * np.arange(len(raster))
    trains = [neo.SpikeTrain(times * pq.s, 100 * pq.s) for times in TRAINS.values()]
    return {
        "pynapple": nap.TsdFrame(seconds + 5000, raster),
        "pandas": pd.DataFrame(raster, index=pd.to_timedelta(seconds, unit="s")),
        "neo": neo.AnalogSignal(raster, units="dimensionless", sampling_period=2 * pq.ms),
        "elephant": BinnedSpikeTrain(trains, bin_size=2 * pq.ms),
    }


@pytest.mark.parametrize("library", ["pynapple", "pandas", "neo", "elephant"])
def test_the_width_that_a_raster_states_is_used_or_checked(model, library):
    raster = rasters_of_two_milliseconds()[library]
    fitted = SynapticIsing().fit(raster)
    assert fitted.bin_width_ == 0.002
    assert fitted.inclusion_proba_[1, 0] > 0.99
    assert 0.002 < fitted.delay_[1, 0] < 0.006
    with pytest.raises(ValueError, match=r"bins of 0\.002 s"):
        SynapticIsing(bin_width=0.0005).fit(raster)
    with pytest.raises(ValueError, match=r"bins of 0\.002 s"):
        model.score(raster)


@pytest.mark.parametrize("between", [[], [ActiveUnitSelector()]], ids=["next", "selector"])
def test_a_pipeline_of_two_widths_is_refused(between):
    pipeline = make_pipeline(
        SpikeBinner(bin_width=0.002), *between, SynapticIsing(bin_width=0.0005)
    )
    with pytest.raises(ValueError, match=r"bins of 0\.002 s"):
        pipeline.fit(TRAINS)


def test_a_fitted_model_refuses_a_coarser_clock(model):
    coarse = {unit: np.unique(np.floor(times / 0.002)) * 0.002 for unit, times in TRAINS.items()}
    with pytest.raises(ValueError, match=r"clock of 0\.002 s"):
        edge_table(model, coarse)


@pytest.mark.parametrize(
    "container",
    [
        dict,
        SpikeTrains,
        lambda trains: list(trains.values()),
        lambda trains: nap.TsGroup({unit: nap.Ts(times) for unit, times in trains.items()}),
    ],
    ids=["dict", "SpikeTrains", "list", "TsGroup"],
)
@pytest.mark.parametrize("binned", [False, True])
def test_a_splitter_cannot_take_units_for_samples(container, binned):
    recording = container(connected(range(6)))
    estimator = SynapticIsing()
    if binned:
        estimator = make_pipeline(SpikeBinner(bin_width=0.001), SynapticIsing(bin_width=0.001))
    # A plain container cannot show that two equal halves of it are different units.
    n_folds = 2 if container is SpikeTrains else 3
    with pytest.raises(ValueError, match="split"):
        cross_val_score(estimator, recording, cv=n_folds, error_score="raise")


def test_a_briefly_observed_unit_is_named():
    trains = SpikeTrains(TRAINS, [[0, 100]], observed={3: [[0, 20]]})
    with pytest.warns(UserWarning, match="Unit 3 was observed for the shortest time, 20 s"):
        SynapticIsing().fit(trains)


def test_short_trials_without_a_stated_span_share_one():
    trials = [
        {unit: times[times // 0.1 == trial] - 0.1 * trial for unit, times in TRAINS.items()}
        for trial in range(1000)
    ]
    fitted = SynapticIsing().fit(trials)
    rasters = SpikeBinner(bin_width=fitted.bin_width_).fit_transform(trials)
    assert_array_equal(fitted._read(trials).lengths, [len(raster) for raster in rasters])
    assert set(fitted._read(trials).lengths) == {200}


def test_a_correlogram_through_a_pipeline_is_that_of_its_labels():
    pipeline = make_pipeline(SpikeBinner(bin_width=0.001), SynapticIsing(bin_width=0.001))
    display = plot.CorrelogramDisplay.from_estimator(pipeline.fit(TRAINS), TRAINS, 1, 2)
    plt.close("all")
    assert display.lags[display.counts.argmax()] == pytest.approx(0.0045, abs=0.0006)


def test_the_fit_of_a_correlogram_is_of_the_data_shown(model):
    other = connected(labels=(3, 2, 1), seed=2)
    _, counts, background, fitted = model.correlograms(other, [(1, 2), (3, 2)])
    assert_allclose(fitted[0], background[0], atol=1)
    assert fitted[1].max() == pytest.approx(counts[1].max(), rel=0.3)
    assert model.inclusion_proba_[1, 0] > 0.99


@pytest.mark.parametrize("seed", [0, 1])
def test_the_fit_does_not_draw_the_numbers_of_a_simulation(seed):
    """Independent Poisson units gain nothing over constant rates, and must lose next to nothing."""
    rng = np.random.default_rng(seed)
    trains = {unit: rng.integers(400_000, size=2000) * 0.0005 for unit in range(3)}
    p = 2000 / 400_000
    entropy = -(p * np.log(p) + (1 - p) * np.log1p(-p))
    bits_per_spike = (SynapticIsing().fit(trains).score(trains) + entropy) / p / np.log(2)
    assert abs(bits_per_spike) < 0.03


def test_what_cannot_work_is_refused_by_name(model):
    with pytest.raises(ValueError, match="SynapticIsing"):
        plot.StatisticsDisplay.from_estimator(model, TRAINS)
    raster = bin_spikes(TRAINS, bin_width=0.002).astype(float)
    raster[5, 1] = np.nan
    with pytest.raises(ValueError, match="SynapticIsing cannot fill gaps"):
        SynapticIsing(bin_width=0.002).fit(raster)
    for width in 1e-6, 2e-5:
        with pytest.raises(ValueError, match=f"bin_width={width:g} is too fine"):
            SynapticIsing(bin_width=width).fit(TRAINS)


def test_a_moving_window_follows_a_synapse():
    raster = bin_spikes(TRAINS, bin_width=0.002)
    windows = MovingWindow(SynapticIsing(bin_width=0.002), window=20_000).fit(raster)
    assert (windows.coef_path_[:, 1, 0] > 0.2).all()
    assert -0.2 < windows.score(raster) < 0

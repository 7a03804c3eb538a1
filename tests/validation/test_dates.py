"""Dates that are written as text order the rows and mark the holes, as parsed ones do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kiest import MaximumLikelihood
from kiest.cli import main
from kiest.datasets import make_kinetic_ising
from kiest.io import read_spins
from kiest.validation.dates import read_dates
from kiest.validation.rasters import read_trials

DAYS = pd.date_range("2015-12-20", periods=400, name="date")
FRAME = pd.DataFrame(make_kinetic_ising(400, 3, random_state=0)[0], DAYS, list("abc"))
WITH_HOLES = FRAME.drop(DAYS[np.r_[50:60, 200, 333]])
DATE_FORMATS = "%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d %H:%M"


@pytest.mark.parametrize("date_format", [*DATE_FORMATS, "%Y-%m-%dT%H:%M:%SZ"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_file_with_dates_is_fitted_in_order_of_time(date_format, step, tmp_path):
    path = tmp_path / "days.csv"
    WITH_HOLES[::step].to_csv(path, date_format=date_format)
    expected = MaximumLikelihood().fit(WITH_HOLES).coef_
    for spins in read_spins(path), pd.read_csv(path, index_col="date"):
        assert_array_equal(spins, WITH_HOLES[::step])
        assert_allclose(MaximumLikelihood().fit(spins).coef_, expected)


def test_a_calendar_may_lack_every_third_day(tmp_path):
    path = tmp_path / "days.csv"
    FRAME.drop(DAYS[2::3]).to_csv(path)
    assert_array_equal(read_trials(read_spins(path)).rows.lengths[:4], 2)


def test_the_command_sorts_rows_with_their_covariates_and_their_trials(tmp_path):
    frame = FRAME.assign(trial=np.arange(400) // 100)
    signal = pd.DataFrame({"x": np.roll(FRAME.a, -1) + np.sin(np.arange(400)) * 3})
    for step in 1, -1:
        spins_path = tmp_path / f"days{step}.csv"
        signal_path = tmp_path / f"signal{step}.csv"
        frame[::step].to_csv(spins_path)
        signal[::step].to_csv(signal_path, index=False)
        out = tmp_path / str(step)
        arguments = ["fit", spins_path, "--covariates", signal_path, "--out", out, "--no-edges"]
        assert main([str(argument) for argument in arguments]) == 0
    for name in "couplings.csv", "covariates.csv":
        oldest_first = pd.read_csv(tmp_path / "1" / name, index_col=0)
        newest_first = pd.read_csv(tmp_path / "-1" / name, index_col=0)
        assert_allclose(oldest_first, newest_first, rtol=1e-4)


@pytest.mark.parametrize("date_format", ["%m/%d/%Y", "%d/%m/%Y", "%Y-%m", "%b %Y"])
def test_months_are_not_taken_for_days(date_format):
    months = pd.date_range("2001", periods=30, freq="MS")
    assert_array_equal(read_dates(pd.Series(months.strftime(date_format))), months)


def test_a_damaged_date_is_refused_and_other_text_is_no_date():
    labels = pd.Series(DAYS.strftime("%Y-%m-%d"))
    labels[7] = "oops"
    with pytest.raises(ValueError, match="'oops', which is not a date"):
        MaximumLikelihood().fit(FRAME.set_axis(labels))
    for not_dates in ["u1", "u2"], ["1-2", "1-3"], ["0.02", "0.04"], ["1999", "2000"]:
        assert read_dates(pd.Series(not_dates)) is None


def test_dates_whose_order_depends_on_the_way_round_are_refused():
    with pytest.raises(ValueError, match="day or the month"):
        read_dates(pd.Series(["01/02/2024", "02/01/2024", "03/01/2024"]))

"""Dates that are written as text order the rows and mark the holes, as parsed ones do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kiest import MaximumLikelihood
from kiest.cli import main
from kiest.data.rasters.dates import as_dates
from kiest.datasets import make_kinetic_ising
from kiest.io import read_spins

DAYS = pd.date_range("2015-12-20", periods=400, name="date")
FRAME = pd.DataFrame(make_kinetic_ising(400, 3, random_state=0)[0], DAYS, list("abc"))
HOLED = FRAME.drop(DAYS[np.r_[50:60, 200, 333]])
LAYOUTS = "%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d %H:%M"


@pytest.mark.parametrize("layout", [*LAYOUTS, "%Y-%m-%dT%H:%M:%SZ"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_file_with_dates_is_fitted_in_order_of_time(layout, step, tmp_path):
    HOLED[::step].to_csv(path := tmp_path / "days.csv", date_format=layout)
    expected = MaximumLikelihood().fit(HOLED).coef_
    for spins in read_spins(path), pd.read_csv(path, index_col="date"):
        assert_array_equal(spins, HOLED[::step])
        assert_allclose(MaximumLikelihood().fit(spins).coef_, expected)


def test_a_calendar_may_lack_every_third_day(tmp_path):
    FRAME.drop(DAYS[2::3]).to_csv(path := tmp_path / "days.csv")
    assert_array_equal(np.diff(read_spins(path).index)[:4], [1, 2, 1, 2])


def test_the_command_sorts_rows_with_their_covariates_and_their_trials(tmp_path):
    frame = FRAME.assign(trial=np.arange(400) // 100)
    signal = pd.DataFrame({"x": np.roll(FRAME.a, -1) + np.sin(np.arange(400)) * 3})
    for step in 1, -1:
        frame[::step].to_csv(path := tmp_path / f"days{step}.csv")
        signal[::step].to_csv(other := tmp_path / f"signal{step}.csv", index=False)
        words = "fit", path, "--covariates", other, "--out", tmp_path / str(step), "--no-edges"
        assert main(list(map(str, words))) == 0
    for name in "couplings.csv", "covariates.csv":
        assert_allclose(*(pd.read_csv(tmp_path / k / name, index_col=0) for k in ("1", "-1")), 1e-4)


@pytest.mark.parametrize("layout", ["%m/%d/%Y", "%d/%m/%Y", "%Y-%m", "%b %Y"])
def test_months_are_not_taken_for_days(layout):
    months = pd.date_range("2001", periods=30, freq="MS")
    assert_array_equal(as_dates(months.strftime(layout).to_numpy(str)), months)


def test_a_lost_date_lies_between_its_neighbours_and_other_text_is_no_date():
    words = DAYS.strftime("%Y-%m-%d").to_numpy(str)
    words[[0, 7]] = words[0], "n/a"
    assert_array_equal(as_dates(words), DAYS)
    for others in ["u1", "u2"], ["1-2", "1-3"], ["0.02", "0.04"], ["1999", "2000"]:
        assert as_dates(np.array(others)) is None

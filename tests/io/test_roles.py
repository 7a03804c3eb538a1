"""Every column gets a role, diaries and long tables are read, and unclear files lead on."""

import re
import shlex
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat

from kiest.cli import main
from kiest.io import (
    GuessWarning,
    read_cell_types,
    read_covariates,
    read_positions,
    read_spikes,
    read_spins,
)
from kiest.validation.rasters import read_trials
from tests.io.test_layouts import assert_survives_damage

SPINS = np.random.default_rng(0).integers(0, 2, (48, 3))
ITEMS = pd.DataFrame(SPINS, columns=["calm", "sad", "tired"])
DAYS = pd.date_range("2031-01-20", periods=48)
DESIGN = pd.DataFrame(
    [(who, day, beep) for who in (7, 12) for day in range(1, 7) for beep in range(1, 5)],
    columns=["subjno", "dayno", "beep"],
)
LONG = ITEMS.assign(date=DAYS).melt("date", var_name="item", value_name="answer")
LOG = pd.DataFrame(
    {
        "began": DAYS[:30] + pd.to_timedelta(np.arange(30) ** 2, "min"),
        "ended": DAYS[:30] + pd.Timedelta(hours=20),
        "room": list("abc") * 10,
    }
)


def written(folder, frame, name="table.csv"):
    path = folder / name
    frame.to_parquet(path) if name.endswith("parquet") else frame.to_csv(path, index=False)
    return path


def in_order(raster):
    """Return the spins as a fit sees them, and the lengths of the trials."""
    trials = read_trials(raster)
    return 1 * trials.states.flags(), trials.rows.lengths.tolist()


@pytest.mark.parametrize("name", ["diary.csv", "diary.parquet"])
def test_a_diary_has_a_trial_for_each_day_of_each_subject(tmp_path, name):
    diary = pd.concat([DESIGN, ITEMS], axis=1).assign(group=np.repeat([1, 2], 24))
    with pytest.warns(GuessWarning, match="'group' was left out"):
        raster = read_spins(written(tmp_path, diary, name))
    assert raster.index.names == ["subject", "trial", "time"]
    assert raster.index.unique("subject").tolist() == [7, 12]
    spins, lengths = in_order(raster)
    assert_array_equal(spins, SPINS)
    assert lengths == [4] * 12


def answered_diary():
    """Return four days of six beeps at random times for two people, of whom one skipped a beep."""
    index = pd.MultiIndex.from_product([(7, 12), range(4), range(6)])
    diary = index.to_frame(index=False, name=["person", "day", "beep"])
    hours = 24 * diary.day + 9 + 2 * diary.beep + np.random.default_rng(0).uniform(0, 2, 48)
    diary["time"] = DAYS[0] + pd.to_timedelta((hours * 3600).round(), "s")
    return pd.concat([diary, ITEMS], axis=1).drop(index=8)


def in_unix_time(times):
    return (times - pd.Timestamp(0)) // pd.Timedelta(seconds=1)


@pytest.mark.parametrize("in_seconds", [False, True])
@pytest.mark.parametrize("order", ["person", "time"])
@pytest.mark.parametrize("left_out", [[], ["day"], ["time"]])
def test_a_skipped_beep_ends_a_trial_in_any_export(tmp_path, left_out, order, in_seconds):
    diary = answered_diary().sort_values(order, kind="stable")
    if in_seconds:
        diary["time"] = in_unix_time(diary.time)
    diary = diary.drop(columns=left_out)
    labels = [name for name in diary if name not in ITEMS]
    for raster in read_spins(written(tmp_path, diary)), diary.set_index(labels):
        subjects = raster.index.names[0]
        trials = read_trials(raster, subjects=subjects)
        assert_array_equal(trials.states.flags(), np.delete(SPINS, 8, axis=0))
        assert trials.rows.lengths.tolist() == [6, 2, 3, *[6] * 6]


@pytest.mark.parametrize("in_seconds", [False, True])
def test_a_counter_that_restarts_does_not_reorder_rows_with_timestamps(in_seconds):
    diary = answered_diary().drop(columns="day")
    if in_seconds:
        diary["time"] = (diary.time - DAYS[0]).dt.total_seconds()
    spins, lengths = in_order(diary.set_index(["person", "beep", "time"]))
    assert_array_equal(spins, np.delete(SPINS, 8, axis=0))
    assert lengths == [6, 2, 3, *[6] * 6]


def test_beeps_count_beside_the_serial_dates_of_a_spreadsheet(tmp_path):
    diary = answered_diary().drop(columns="day")
    diary["time"] = (diary.time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert in_order(read_spins(written(tmp_path, diary)))[1] == [6, 2, 3, *[6] * 6]


def test_shuffled_rows_are_sorted_by_their_timestamps_and_not_by_their_beeps():
    diary = answered_diary().drop(columns="day").query("person == 12")
    shuffled = diary.set_index(["person", "beep", "time"]).sample(frac=1, random_state=0)
    assert_array_equal(in_order(shuffled)[0], SPINS[24:])


@pytest.mark.parametrize("in_seconds", [False, True])
def test_random_times_alone_show_the_nights(tmp_path, in_seconds):
    diary = answered_diary().drop(columns=["day", "beep"])
    path = written(tmp_path, diary.assign(time=in_unix_time(diary.time)) if in_seconds else diary)
    assert in_order(read_spins(path))[1] == [6, 5, *[6] * 6]


def test_the_options_give_columns_of_any_name_their_roles(tmp_path):
    diary = pd.concat([ITEMS, DESIGN.set_axis(["wer", "tag", "nr"], axis=1)], axis=1)
    path = written(tmp_path, diary.assign(note="fine", weight=70.5))
    roles = {"subject_column": "wer", "trial_column": "tag", "time_column": "nr"}
    spins, lengths = in_order(read_spins(path, ignore="note,weight", **roles))
    assert_array_equal(spins, SPINS)
    assert lengths == [4] * 12


@pytest.mark.parametrize("style", ["%Y%m%d", "%a %d %b %Y", "%A, %B %d, %Y", "%d.%m.%Y (%a)"])
@pytest.mark.parametrize("step", [1, -1])
def test_dates_in_any_column_put_the_rows_in_order(tmp_path, style, step):
    path = written(tmp_path, ITEMS.assign(day=DAYS.strftime(style))[::step])
    spins, lengths = in_order(read_spins(path))
    assert_array_equal(spins, SPINS)
    assert lengths == [48]


def test_years_and_months_make_one_clock(tmp_path):
    months = pd.DataFrame({"year": 2020 + np.arange(48) // 12, "month": np.arange(48) % 12 + 1})
    assert in_order(read_spins(written(tmp_path, pd.concat([months, ITEMS], axis=1))))[1] == [48]


@pytest.mark.parametrize("marks", [("N", "Y"), ("n", "y"), ("", "x"), ("", "✓")])
def test_letters_and_crosses_are_values(tmp_path, marks):
    marked = ITEMS.assign(never=0).map(marks.__getitem__)
    raster = read_spins(written(tmp_path, pd.concat([pd.Series(DAYS, name="on"), marked], axis=1)))
    assert_array_equal(raster, ITEMS.assign(never=0))


@pytest.mark.parametrize("seed", range(3))
def test_a_long_table_is_pivoted_in_any_order_and_is_no_list_of_spikes(tmp_path, seed):
    rows = LONG.drop(index=5).sample(frac=1, random_state=seed)
    path = written(tmp_path, rows.iloc[:, np.random.default_rng(seed).permutation(3)])
    expected = ITEMS.astype(float)
    expected.iloc[5, 0] = np.nan
    assert_array_equal(read_spins(path), expected)
    with pytest.raises(ValueError, match="each step and unit"):
        read_spikes(path)


def test_a_long_table_with_two_columns_of_values_or_a_repeated_row_is_refused(tmp_path):
    path = written(tmp_path, LONG.assign(confidence=3))
    with pytest.raises(ValueError, match="value_column='answer'"):
        read_spins(path)
    assert_array_equal(read_spins(path, value_column="answer"), SPINS)
    path = written(tmp_path, pd.concat([LONG, LONG[:1].assign(answer=1 - SPINS[0, 0])]))
    with pytest.raises(ValueError, match="line 146 repeats"):
        read_spins(path, unit_column="item")


def test_changes_are_taken_forwards_in_time_and_within_subjects(tmp_path):
    prices = 50 + (2 * ITEMS - 1).cumsum() / 4
    path = written(tmp_path, prices.assign(date=DAYS)[::-1])
    assert_array_equal(in_order(read_spins(path, changes=True))[0], SPINS[1:])
    path = written(tmp_path, pd.concat([DESIGN[["subjno"]], prices], axis=1))
    spins, lengths = in_order(read_spins(path, changes=True))
    assert_array_equal(spins, np.delete(SPINS, [0, 24], axis=0))
    assert lengths == [23, 23]


def test_inspect_warns_of_prices_and_prints_every_role(tmp_path, capsys):
    path = written(tmp_path, (ITEMS + 9.5).assign(date=DAYS, note="fine"))
    assert main(["inspect", str(path), "--binarize", "0"]) == 0
    printed = capsys.readouterr()
    assert "--changes" in printed.err
    for line in "Units:     calm, sad, tired", "Time:      date", "Left out:  note (it holds only":
        assert line in printed.out


@pytest.mark.parametrize("write", ["log", "vectors", "rasters"])
def test_the_first_command_that_a_refusal_prints_works(tmp_path, capsys, write):
    path = tmp_path / "a file.mat"
    if write == "log":
        path = written(tmp_path, LOG, "a log.csv")
    elif write == "vectors":
        savemat(path, {"a": np.cumsum(SPINS[:, 0] + 0.1), "film": SPINS[:9, 0], "id": 3})
    else:
        savemat(path, {"before": SPINS, "after": SPINS[::-1]})
    assert main(["inspect", str(path)]) == 1
    lines = [line.strip() for line in capsys.readouterr().err.splitlines()]
    assert main(shlex.split(lines[lines.index("Try:") + 1])[1:]) == 0


def test_a_log_of_dated_events_counts_from_its_first_midnight(tmp_path):
    trains = read_spikes(written(tmp_path, LOG[::-1]), time_column="began", unit_column="room")
    assert trains["b"][:2].tolist() == [86_400 + 60, 4 * 86_400 + 16 * 60]
    spoilt = LOG.astype(str)
    spoilt.loc[7, "began"] = "soon"
    with pytest.raises(ValueError, match="'began' holds 'soon'"):
        read_spikes(written(tmp_path, spoilt), time_column="began", unit_column="room")


def test_a_first_unit_with_a_name_among_numbered_ones_is_no_header(tmp_path):
    units = ["mua"] * 40 + [1, 2, 3] * 40
    path = written(
        tmp_path, pd.DataFrame({"unit": units, "time": np.arange(160) ** 1.1 / 9 + 0.01})
    )
    counts = {unit: len(times) for unit, times in read_spikes(path).items()}
    assert counts == dict.fromkeys(["mua", "1", "2", "3"], 40)


_KINDS = {
    "spins": SPINS[:, 0],
    "counts": np.random.default_rng(1).poisson(1.5, 48),
    "rising": np.arange(48),
    "countdown": np.arange(48)[::-1] % 12,
    "runs": np.arange(48) // 12,
    "words": np.array(["ok", "late"])[SPINS[:, 1]],
}
_AWKWARD = ["time", "steps", "trial", "id", "day", "t", "block", "frame_rate", "unit", "index"]


@settings(max_examples=60)
@given(
    st.dictionaries(st.sampled_from(_AWKWARD), st.sampled_from(list(_KINDS)), max_size=3),
    st.booleans(),
)
def test_a_column_with_an_awkward_name_is_used_or_reported(tmp_path_factory, kinds, comes_first):
    awkward = pd.DataFrame({name: _KINDS[kind] for name, kind in kinds.items()}, ITEMS.index)
    frame = pd.concat([awkward, ITEMS] if comes_first else [ITEMS, awkward], axis=1)
    path = written(tmp_path_factory.mktemp("awkward"), frame)
    account = []
    try:
        raster = read_spins(path, explain=account.append)
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = ""
        uses = [line for line in account if re.match(r"  (Time|Trial|Subject|Guess):", line)]
        for name in set(frame) - set(raster):
            assert re.search(rf"\b{name}\b", " ".join(uses))
        assert_array_equal(raster[list(ITEMS)], SPINS)
    assert not refusal or "=" in refusal

    # Whatever the names, the user can say which columns are the units.
    units = [name for name, kind in kinds.items() if kind != "words"] + list(ITEMS)
    with warnings.catch_warnings(action="ignore"):
        assert set(read_spins(path, units=units, index_column="none")) == set(units)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "frame",
    [
        pd.concat([DESIGN, ITEMS], axis=1),
        ITEMS.map({0: "N", 1: "Y"}.get).assign(date=DAYS.strftime("%Y%m%d")),
        ITEMS.map({0: "", 1: "x"}.get).assign(date=DAYS.strftime("%a %d %b %Y")),
        LONG,
        LOG.rename(columns={"began": "time", "room": "unit"}),
    ],
    ids=["diary", "letters", "crosses", "long", "log"],
)
def test_damage_gives_a_result_or_a_clear_error(tmp_path, frame):
    assert_survives_damage(written(tmp_path, frame))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("frame", "read"),
    [
        (DESIGN.join(ITEMS.map({0: "nay", 1: "yea"}.get)), partial(read_spins, states=True)),
        (DESIGN.assign(heat=np.arange(len(DESIGN)) / 7), read_covariates),
        (
            pd.DataFrame({"time": [0.5, 1, 2], "cue": list("aba")}),
            partial(read_covariates, for_spikes=True),
        ),
        (pd.DataFrame({"unit": [1, 2], "x": [0.5, 9]}), partial(read_positions, units=[1, 2])),
        (
            pd.DataFrame({"unit": [1, 2], "type": "excitatory"}),
            partial(read_cell_types, units=[1, 2]),
        ),
    ],
    ids=["states", "covariates", "events", "positions", "types"],
)
def test_damage_to_any_other_table_gives_a_result_or_a_clear_error(tmp_path, frame, read):
    assert_survives_damage(written(tmp_path, frame), [read])


@pytest.mark.parametrize("form", ["{year}Q{quarter}", "{year}-Q{quarter}", "Q{quarter} {year}"])
def test_quarters_with_the_newest_first_still_rise(tmp_path, form):
    labels = [form.format(year=2020 + k // 4, quarter=k % 4 + 1) for k in range(20)]
    frame = pd.DataFrame({"quarter": labels, "a": np.arange(20) + 0.5, "b": np.arange(20) + 3.5})
    assert np.all(read_spins(written(tmp_path, frame[::-1]), changes=True) == 1)


@pytest.mark.filterwarnings("ignore::kiest.io.GuessWarning")
@pytest.mark.parametrize("items", [ITEMS.to_dict("series"), {"answers": SPINS}])
def test_vectors_label_the_rows_of_an_array_as_columns_would(tmp_path, items):
    np.savez(tmp_path / "diary.npz", **DESIGN.to_dict("series"), **items)
    raster = read_spins(tmp_path / "diary.npz")
    assert_array_equal(raster, SPINS)
    assert raster.index.tolist() == list(DESIGN.itertuples(index=False))

    np.savez(tmp_path / "odd.npz", who=DESIGN["subjno"], **items)
    assert read_spins(tmp_path / "odd.npz", subject_column="who").index.tolist() == [*DESIGN.subjno]


@pytest.mark.parametrize("answers", [(1, 0), ("Y", "N")])
def test_a_trait_among_the_items_is_reported(tmp_path, answers):
    diary = pd.concat([DESIGN, ITEMS], axis=1).assign(female=np.where(DESIGN.subjno == 7, *answers))
    with pytest.warns(GuessWarning, match="'female' was taken for a unit"):
        read_spins(written(tmp_path, diary))


@pytest.mark.parametrize(
    ("frame", "column"), [(pd.concat([DESIGN, ITEMS], axis=1), "subjno"), (LONG, "date")]
)
def test_a_row_without_its_label_is_refused(tmp_path, frame, column):
    frame = frame.assign(**{column: frame[column].mask(frame.index == 5)})
    with pytest.raises(ValueError, match=f"line 7 has no '{column}'"):
        read_spins(written(tmp_path, frame))


def test_votes_are_values_and_an_empty_column_of_them_is_refused(tmp_path):
    votes = LONG.assign(answer=LONG["answer"].map({0: "Nay", 1: "Yea"}))
    assert_array_equal(read_spins(written(tmp_path, votes)), SPINS)
    with pytest.raises(ValueError, match="'answer', which should hold values, is empty"):
        read_spins(written(tmp_path, LONG.assign(answer=np.nan)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kiest.io.GuessWarning")
def test_the_real_diaries_have_their_items_and_subjects(recordings):
    raster = read_spins(Path(recordings) / "diaries.csv")
    assert raster.shape[1] == 8
    assert len(raster.index.unique("subject")) == 125

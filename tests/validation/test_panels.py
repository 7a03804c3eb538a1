"""A panel with any names, order, clock and gaps gives its true transitions, or is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kiest import KineticPotts, MaximumLikelihood
from kiest.io import read_spins
from kiest.validation.rasters import read_trials
from tests.validation.test_levels import transitions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_SUBJECTS, N_DAYS, N_BEEPS = 5, 4, 6
WHO, STEP = np.divmod(np.arange(N_SUBJECTS * N_DAYS * N_BEEPS), N_DAYS * N_BEEPS)
DAY, BEEP = np.divmod(STEP, N_BEEPS)
ITEMS = list("abcdefgh")
START = pd.Timestamp("2031-03-24")


def dates(days, layout):
    return (START + pd.to_timedelta(days, "D")).strftime(layout)


def stamps(layout):
    delays = np.random.default_rng(0).uniform(0, 10, len(STEP)).round(1)
    return dates(DAY + (9 * 60 + 90 * BEEP + delays) / (24 * 60), layout)


SUBJECTS = {
    "from 0": WHO,
    "codes": 1004 + 13 * WHO,
    "long": 10**17 + WHO,
    "words": np.array(["Ann", "Bo", "#3", "Di", "Éd"])[WHO],
}
# The labels of the time, and whether a night lies between two days.
CLOCKS = {
    "year": ({"year": 1990 + STEP}, False),
    "fiscal years": ({"fyear": 1990 + 2 * STEP}, False),
    "foreign years": ({"Jahr": 1990 + STEP}, False),
    "waves": ({"wave": [f"W{k + 1}" for k in STEP]}, False),
    "sessions": ({"session": STEP + 1}, False),
    "seconds": ({"Time (s)": STEP * 0.02}, False),
    "quarters": ({"year": 2000 + STEP // 4, "quarter": STEP % 4 + 1}, False),
    "months": ({"period": [f"{2005 + k // 12}M{k % 12 + 1:02}" for k in STEP]}, False),
    "month names": (
        {"month": pd.date_range("2005", periods=24, freq="MS").strftime("%B %Y")[STEP]},
        False,
    ),
    "dates": ({"date": dates(STEP, "%d/%m/%Y")}, False),
    "foreign dates": ({"Stichtag": dates(STEP, "%d.%m.%y")}, False),
    "beeps": ({"dayno": DAY + 1, "beep": BEEP + 1}, True),
    "times of day": ({"date": dates(DAY, "%Y-%m-%d"), "time": stamps("%H:%M")}, True),
    "timestamps": ({"sent": stamps("%Y-%m-%d %H:%M:%S CEST")}, True),
    "running numbers": ({"obsno": STEP + 1, "sent": stamps("%m/%d/%Y %H:%M")}, True),
    "words": ({"day": DAY, "beep": np.array(["up", "am", "noon", "pm", "eve", "bed"])[BEEP]}, True),
}
SUBJECT_NAMES = ["subject", "Participant ID", "id", "record_id", "country", "Betrieb", "x1"]


@settings(max_examples=150)
@given(
    name=st.sampled_from(SUBJECT_NAMES),
    subjects=st.sampled_from(list(SUBJECTS)),
    clock=st.sampled_from(list(CLOCKS)),
    order=st.sampled_from(["given", "by time", "newest first", "shuffled", "by an item"]),
    share_dropped=st.sampled_from([0, 0.1, 0.3]),
    seed=st.integers(0, 99),
)
def test_a_file_and_its_frames_give_the_true_transitions_or_are_all_refused(
    tmp_path_factory, name, subjects, clock, order, share_dropped, seed
):
    rng = np.random.default_rng(seed)
    times, has_nights = CLOCKS[clock]
    spins = rng.integers(0, 2, (len(STEP), len(ITEMS)))
    table = pd.DataFrame(
        {name: SUBJECTS[subjects], **times, **dict(zip(ITEMS, spins.T, strict=True))}
    )
    rows = np.flatnonzero(rng.random(len(STEP)) >= share_dropped)
    starts = (np.diff(rows) > 1) | (STEP[rows[1:]] == 0) | (has_nights & (BEEP[rows[1:]] == 0))
    expected = transitions(np.split(spins[rows], np.flatnonzero(starts) + 1))

    keys = {
        "given": rows,
        "by time": STEP[rows],
        "newest first": -rows,
        "by an item": spins[rows, 0],
    }
    rows = rows[np.argsort(keys.get(order, rng.random(len(rows))), kind="stable")]
    path = tmp_path_factory.mktemp("panel") / "panel.csv"
    table.iloc[rows, rng.permutation(table.shape[1])].to_csv(path, index=False)
    labels = list(rng.permutation([name, *times]))
    found = []
    for read in read_spins, pd.read_csv, lambda path: pd.read_csv(path).set_index(labels):
        try:
            found.append(transitions(read(path)[lambda x: sorted(x)]))
        except ValueError:
            found.append(None)
    event("refused" if found[0] is None else "read")
    assert found[0] == found[1]
    assert all(each in (None, expected) for each in found)
    is_named = name not in ("Betrieb", "x1") and clock not in ("words", "foreign years")
    assert not is_named or None not in found


def diary():
    spins = np.random.default_rng(0).integers(0, 2, (len(STEP), 3))
    return pd.DataFrame({"id": WHO, "day": DAY, "beep": BEEP}).join(
        pd.DataFrame(spins, columns=list("abc"))
    )


def test_a_row_that_is_there_twice_changes_nothing_and_two_that_disagree_are_not_used():
    table = diary()
    assert transitions(pd.concat([table, table[8:9]])) == transitions(table)
    other = table[8:9].assign(a=1 - table.a[8])
    for parts in (table, other), (other, table):
        assert transitions(pd.concat(parts)) == transitions(table.drop(index=8))


@pytest.mark.parametrize("keys", ["id", ["id", "day"]])
def test_the_numbers_of_rows_in_joined_tables_play_no_part(keys):
    parts = [part.reset_index(drop=True) for _, part in diary().groupby(keys)]
    assert transitions(pd.concat(parts)) == transitions(diary())


@pytest.mark.parametrize("lengths", [(50, 50), (100, 7), (4,) * 30, (30, 60, 20)])
@pytest.mark.parametrize("has_keys", [False, True])
def test_trials_that_are_joined_need_no_names(lengths, has_keys):
    trials = [pd.DataFrame(np.random.default_rng(n).integers(0, 2, (n, 5))) for n in lengths]
    joined = pd.concat(trials, keys=range(len(trials)) if has_keys else None)
    assert transitions(joined) == transitions(trials)


def test_trials_whose_clocks_overlap_without_a_common_reading_are_not_interleaved():
    rng = np.random.default_rng(0)
    trials = [
        pd.DataFrame(rng.integers(0, 2, (40, 5)), np.arange(40) / 50 + rng.random() / 50)
        for _ in range(5)
    ]
    assert transitions(pd.concat(trials)) == transitions(trials)


def test_joined_trials_that_were_shuffled_are_refused():
    joined = pd.concat([diary()[list("abc")]] * 3).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="not in order of time"):
        read_trials(joined)


def test_a_panel_that_has_lost_its_subjects_is_refused():
    with pytest.raises(ValueError, match="nothing says whose"):
        read_trials(
            diary().assign(year=2000 + STEP).sort_values("year").set_index("year")[list("abc")]
        )


def test_a_table_of_states_has_its_rows_read_in_the_same_way(tmp_path):
    table = diary()
    words = table.assign(**{name: np.array(["low", "high"])[table[name]] for name in "abc"})
    words.sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", index=False)
    expected = KineticPotts().fit(table[list("abc")].to_numpy().reshape(-1, N_BEEPS, 3)).coef_
    for held in read_spins(tmp_path / "a.csv", states=True), pd.read_csv(tmp_path / "a.csv"):
        assert_allclose(KineticPotts(subjects=False).fit(held).coef_, expected, atol=1e-3)


@pytest.mark.parametrize("code", [999, -99])
def test_a_code_for_gaps_is_refused_until_it_is_named(tmp_path, code):
    table = diary()
    table.loc[17, "b"] = code
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=f"na_values={code}"):
        MaximumLikelihood(binarize=0.5).fit(read_spins(tmp_path / "a.csv"))
    assert read_spins(tmp_path / "a.csv", na_values=code).isna().sum().tolist() == [0, 1, 0]


def test_a_long_diary_keeps_its_labels():
    labels = pd.MultiIndex.from_product(
        [range(100), range(10), range(10)], names=diary().columns[:3]
    )
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (10_000, 3)), labels)
    assert transitions(table.reset_index()) == transitions(table)


def test_two_spellings_are_two_subjects_only_if_they_have_rows_at_one_time():
    table = diary().assign(id=np.array(["ab", "Ab", "c", "d", "e"])[WHO])
    assert transitions(table) == transitions(diary())
    table.loc[60, "id"] = "C"
    with pytest.raises(ValueError, match="both 'c' and 'C'"):
        read_trials(table[WHO > 1])


def test_ratings_are_not_taken_for_spike_counts():
    ratings = np.random.default_rng(0).integers(0, 101, (200, 3))
    with pytest.raises(ValueError, match="like ratings"):
        MaximumLikelihood().fit(ratings)


DAYS = pd.date_range("2020", periods=120)


@pytest.mark.parametrize(
    "labels",
    [
        {"date": DAYS, "weekday": DAYS.day_name()},
        {"date": DAYS, "day": DAYS.day, "phase": np.arange(120) % 3},
        {"date": DAYS, "ResponseId": [f"R_{k * 7919 % 1000:x}z" for k in range(120)]},
        {"date": DAYS.strftime("%d%b%Y").str.lower()},
        {"timestamp": DAYS, "status_code": np.random.default_rng(0).choice([200, 404], 120)},
        {"period": [f"Q{k % 4 + 1}-{15 + k // 4}" for k in range(120)]},
        {"period": [f"{k % 12 + 1:02}/{15 + k // 12}" for k in range(120)]},
        {"season": [f"{1900 + k}/{(k + 1) % 100:02}" for k in range(120)]},
        {
            "timeStampSent": 1_700_000_000 + 600 * np.arange(120),
            "timeStampStart": 1_700_000_100 + 600 * np.arange(120),
        },
    ],
    ids=lambda labels: " ".join(labels),
)
def test_one_series_stays_whole_beside_labels_that_describe_it(tmp_path, labels):
    spins = diary()[list("abc")]
    table = spins.assign(**labels).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "a.csv", index=False)
    assert transitions(read_spins(tmp_path / "a.csv")) == transitions(table) == transitions(spins)


@pytest.mark.parametrize("name", ["t", "i", "cell", "run"])
def test_spike_counts_under_the_name_of_a_label_stay_a_unit(name):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(1.2, (600, 3)), columns=["a", "b", name])
    assert transitions(counts) == transitions(counts.to_numpy())


def test_a_label_that_changes_at_random_with_no_clock_is_refused():
    table = diary()[list("abc")].assign(run=np.random.default_rng(0).integers(1, 5, 120))
    with pytest.raises(ValueError, match="'run' changes from row to row"):
        read_trials(table)


def test_merged_cells_and_the_code_of_namibia_are_labels(tmp_path):
    table = diary().assign(id=np.array(["DE", "NA", "FR", "US", "ZA"])[WHO])
    table.set_index(["id", "day", "beep"]).to_excel(tmp_path / "a.xlsx")
    assert transitions(read_spins(tmp_path / "a.xlsx")) == transitions(diary())

import csv
import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from kiest.io import GuessWarning, read_spikes, read_spins
from kiest.preprocessing import bin_spikes
from kiest.validation.rasters import read_trials

pytestmark = pytest.mark.filterwarnings("ignore::kiest.io.GuessWarning")

STYLES = st.fixed_dictionaries(
    {
        "separator": st.sampled_from([",", ";", "\t", " "]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(["", "Export\n\n", "# made on 1.2.2020\n"]),
        "comma": st.booleans(),
        "zipped": st.booleans(),
        "blank": st.booleans(),
    }
)


def read_as(reader, rows, separator, encoding, newline, title, comma, zipped, blank):
    text = io.StringIO()
    mark = "," if comma and separator != "," else "."
    rows = [[str(cell).replace(".", mark) for cell in row] for row in rows]
    csv.writer(text, delimiter=separator, lineterminator="\n" * (1 + blank)).writerows(rows)
    raw = (title + text.getvalue()).replace("\n", newline).encode(encoding)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "file.csv").write_bytes(gzip.compress(raw) if zipped else raw)
        return reader(path)


def read(tmp_path, text, reader=read_spins, **options):
    (tmp_path / "file.csv").write_text(text)
    return reader(tmp_path / "file.csv", **options)


@settings(max_examples=200)
@given(
    arrays(int, st.tuples(st.integers(6, 12), st.just(3)), elements=st.integers(0, 2)),
    st.sampled_from([("0", "1", "NA"), ("FALSE", "TRUE", "NaN"), ("0.0", "1.0", "nan")]),
    st.booleans(),
    STYLES,
)
def test_every_spelling_of_a_raster_reads_the_same(codes, words, timed, style):
    rows = [["é1", "unit b", "=SUM(A1)"], *np.array(words)[codes].tolist()]
    if timed:
        rows = [[f"{k / 50:.2f}" if k else "time", *row] for k, row in enumerate(rows)]
    frame = read_as(read_spins, rows, **style)
    assert list(frame.columns) == ["é1", "unit b", "=SUM(A1)"]
    assert_array_equal(frame, np.array([0, 1, np.nan])[codes])
    assert read_trials(frame, allow_missing=True).rows.n_trials == 1


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.sampled_from(["a", "é 2"])), min_size=3), STYLES
)
def test_every_spelling_of_a_spike_list_reads_the_same(spikes, style):
    rows = [["Unit", "Time (s)"], *([unit, f"{tick / 1e4:.4f}"] for tick, unit in spikes)]
    for unit, times in read_as(read_spikes, rows, **style).items():
        assert times.tolist() == sorted(tick / 1e4 for tick, name in spikes if name == unit)


@pytest.mark.parametrize("columns", [None, list("abc"), [300, 301, 305]])
@pytest.mark.parametrize("index", [False, True])
def test_what_pandas_writes(tmp_path, columns, index):
    spins = np.random.default_rng(0).integers(0, 2, (20, 3))
    frame = read(tmp_path, pd.DataFrame(spins, columns=columns).to_csv(index=index))
    assert_array_equal(frame, spins)
    assert list(frame.columns) == list(map(str, columns or range(3)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0\n0,\n", [[1, 0], [0, np.nan]]),
        ("a,b\n1,0\n,\n0,1\n", [[1, 0], [np.nan] * 2, [0, 1]]),
        ("a,b,\n1,0,\n0,1,\n,,\n", [[1, 0], [0, 1]]),
        ("# a b\n1  -1\n -1 1\n", [[1, -1], [-1, 1]]),
        ('"a" "b"\n"1" 1 0\n"2" 0 1\n', [[1, 0], [0, 1]]),
        ("My rats,,\na,b,c\n1,0,1\n0,1,1\n", [[1, 0, 1], [0, 1, 1]]),
        ("date,a\n2020-01-01,1\n2020-01-02,0\n", [[1], [0]]),
        ('a\n1\n""\n0\n', [[1], [np.nan], [0]]),
        ("a,b,notes\n(-),(-),\n1,0,checked\n0,1,\nTotal,1,\n", [[1, 0], [0, 1]]),
    ],
)
def test_layouts(tmp_path, text, expected):
    assert_array_equal(read(tmp_path, text), expected)


def test_a_unit_with_the_name_of_an_index_stays_a_unit(tmp_path):
    spins = np.random.default_rng(0).integers(0, 2, (50, 4))
    frame = pd.DataFrame(spins, columns=["Sample 1", "T-cell", "row_1", "block"])
    assert read(tmp_path, frame.to_csv(index=False)).equals(frame.astype(np.int8))


@pytest.mark.parametrize(
    "labels",
    [
        "time 0.1 0.2 0.3 0.9 1.0",
        "trial x x x y y",
        "trial_num 0 0 0 1 1",
        "day x x x y y",
        "when " + " ".join(f"2020-01-01T00:00:0{second}" for second in (0, 1, 2, 7, 8)),
    ],
)
def test_a_break_in_the_row_labels_starts_a_trial(tmp_path, labels):
    text = "".join(
        f"{label},{cell}\n" for label, cell in zip(labels.split(), "a01010", strict=True)
    )
    assert read_trials(read(tmp_path, text)).rows.lengths.tolist() == [3, 2]


@pytest.mark.parametrize(
    ("text", "reader", "message"),
    [
        ("", read_spins, "no data"),
        ("a,b\n", read_spins, "no rows"),
        ("a,b,c\n1,0,1\n0,1,1\n0,1,1\n1,0", read_spins, "line 5 ends in mid-row"),
        ("a,b\n1,0\n0,x\n1,1\n", read_spins, "line 3, column 'b' holds 'x'"),
        ("a,a\n1,0\n0,1\n", read_spins, "named 'a'"),
        ("0,1,2\n3,0,1\n0,0,2\n", read_spins, "header="),
        ("time,unit\n0.1,3\n0.2,4\n", read_spins, "bin_width="),
        ("time;unit\n1,234;a\n2,345;b\n", read_spikes, "decimal="),
        ("time,unit\n0.1,a\n,b\n0.3,a\n", read_spikes, "line 3 has no time"),
        ("time,unit\n#REF!,a\n0.2,b\n0.3,a\n0.4,a\n", read_spikes, "line 2.*#REF!"),
        ("cluster,sample\n1,30000\n2,60000\n", read_spikes, "sample_rate="),
        ("x,y,z\n0.1,1,2\n0.2,2,3\n", read_spikes, "time_column="),
        ("time,amplitude\n0.1,5.5\n0.2,4.5\n", read_spikes, "no column of units"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, text, reader, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, reader)


def test_spike_lists_without_a_header_or_in_milliseconds(tmp_path):
    for text in (
        "7,0.5\n9,1.5\n",
        "0.5 7\n1.5 9\n",
        "cluster_id,time_ms\n7,500\n9,1500\n",
        "id,t\n,ms\n7,500\n9,1500",
    ):
        trains = read(tmp_path, text, read_spikes)
        assert {unit: times.tolist() for unit, times in trains.items()} == {7: [0.5], 9: [1.5]}


def test_a_code_page_is_a_reported_guess(tmp_path):
    (tmp_path / "file.csv").write_bytes("č,b\n1,0\n0,1\n".encode("cp1250"))
    with pytest.warns(GuessWarning, match="encoding="):
        read_spins(tmp_path / "file.csv")
    assert read_spins(tmp_path / "file.csv", encoding="cp1250").columns[0] == "č"


def test_labels_that_look_like_one_number_stay_apart(tmp_path):
    trains = read(tmp_path, "unit,time\n1.1,0.5\n1.10,0.7\n#2,0.9\n", read_spikes)
    assert set(trains) == {"1.1", "1.10", "#2"}
    with pytest.raises(ValueError, match="unit_column="):
        read(
            tmp_path,
            "Zelle;Zeit\n" + "".join(f"2.{k % 3};0,{k:04}\n" for k in range(40)),
            read_spikes,
        )


@pytest.mark.parametrize("note", ["\nSource: Eurostat, 2024\n", ",,\n,,\nData from a database,,\n"])
def test_a_note_below_the_table_is_left_out(tmp_path, note):
    assert read(tmp_path, "a,b,c\n" + "1,0,1\n" * 9 + note).shape == (9, 3)


@pytest.mark.parametrize("n_countries", [3, 8])
def test_a_table_with_a_column_for_each_year_is_turned_on_request(tmp_path, n_countries):
    spins = np.random.default_rng(0).integers(0, 2, (n_countries, 30))
    names = pd.Index([f"Land {x}" for x in "ABCDEFGH"[:n_countries]], name="Country Name")
    text = pd.DataFrame(spins, names, range(2019, 1989, -1)).to_csv()
    with pytest.raises(ValueError, match="axes="):
        read(tmp_path, text)
    assert_array_equal(
        read_trials(read(tmp_path, text, axes="spin,time")).states.flags(), spins.T[::-1]
    )


def test_a_bout_fills_the_bins_up_to_its_stop(tmp_path):
    trains = read(tmp_path, "item,start,stop\nrest,0,3.2\nwalk,3.2,3.3\nrest,4.9,7\n", read_spikes)
    assert bin_spikes(trains, bin_width=1).T.tolist() == [
        [1, 1, 1, 0, 0, 1, 1],
        [0, 0, 0, 1, 0, 0, 0],
    ]

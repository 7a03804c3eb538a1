"""Every layout gives the same spikes, every refusal leads on, and damage gives a clear error."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from kiest.cli import main
from kiest.io import GuessWarning, read_spikes, read_spins
from kiest.preprocessing import bin_spikes
from tests.io import layouts
from tests.io.layouts import LAYOUTS, LIST, NAMES, RATE, TRAINS, cells

pytestmark = pytest.mark.filterwarnings("ignore::kiest.io.GuessWarning")


def written(folder, name):
    with warnings.catch_warnings(action="ignore"):
        LAYOUTS[name][0](folder / name)
    return folder / name


def assert_right(trains):
    for found, expected in zip(trains.values(), TRAINS, strict=True):
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_its_spikes_and_is_no_raster(tmp_path, name):
    assert_right(trains := read_spikes(path := written(tmp_path, name)))
    assert list(trains) == LAYOUTS[name][1]
    assert len(read_spikes(path, units=[LAYOUTS[name][1][1]])) == 1
    with pytest.raises(ValueError, match="bin_width="):
        read_spins(path)


def test_a_sorting_is_taken_as_it_is():
    assert_array_equal(
        bin_spikes(layouts.sorting(), bin_width=0.01), bin_spikes(TRAINS, bin_width=0.01)
    )


@pytest.mark.parametrize("ending", ["", "\nWells\nA1,A2\n"])
def test_a_long_list_reads_as_a_short_one(tmp_path, ending):
    long = pd.concat(LIST.assign(time=LIST.time + 10 * k) for k in range(500))
    (path := tmp_path / "long.csv").write_text("Title\n" + long.to_csv(index=False) + ending)
    for unit, times in read_spikes(path).items():
        assert_allclose(times, long.time[long.unit == unit], atol=1e-9)


@pytest.mark.parametrize("kind", ["column", "vector", "cells", "fieldtrip"])
def test_trials_with_their_own_zero(tmp_path, kind):
    trial, path = [(times // 2).astype(int) for times in TRAINS], tmp_path / "a.mat"
    table = LIST.assign(time=LIST.time % 2, trial=(LIST.time // 2).astype(int) + 1)
    if kind == "column":
        table.to_csv(path, index=False)
    elif kind == "vector":
        savemat(path, {"time": table.time, "unit": layouts.IDS, "trial": table.trial})
    elif kind == "cells":
        grid = [t[n == k] % 2 for t, n in zip(TRAINS, trial, strict=True) for k in range(5)]
        savemat(path, {"x": cells(grid).reshape(3, 5)})
    else:
        fields = {"time": cells(t % 2 for t in TRAINS), "trial": cells(n + 1 for n in trial)}
        savemat(path, {"x": fields | {"label": cells(NAMES), "trialtime": [[0, 2]] * 5}})
    expected = bin_spikes(TRAINS, bin_width=0.125, start=0, stop=10).reshape(5, 16, 3)
    assert_array_equal(bin_spikes(read_spikes(path), bin_width=0.125), expected)
    assert_array_equal(bin_spikes(read_spikes(path), bin_width=0.125, start=1), expected[:, 8:])


def test_nwb_trials_invalid_times_and_quality(tmp_path):
    layouts.nwb(path := tmp_path / "a.nwb", [(1.0, 3.0), (5.0, 9.0)], [(6.0, 7.0)])
    assert read_spikes(path, trials=True).intervals.tolist() == [[1, 3], [5, 6], [7, 9]]
    assert read_spikes(path).intervals.ravel()[1:3].tolist() == [6, 7]
    assert list(read_spikes(path, groups="good")) == ["ash", "oak"]
    layouts.nwb(path, [(0.0, 1.0), (5.0, 6.0)], trains=[t[t % 5 < 1] for t in TRAINS])
    with pytest.warns(GuessWarning, match="inside the trials"):
        assert read_spikes(path).intervals.tolist() == [[0, 1], [5, 6]]


def test_rasters_keep_their_names_and_are_no_spike_times(tmp_path):
    spins = np.random.default_rng(0).integers(0, 2, (50, 3))
    pd.DataFrame(spins.T, NAMES, [f"t-{k}" for k in range(50)]).to_csv(tmp_path / "rows.csv")
    pd.DataFrame(spins, columns=NAMES).to_parquet(tmp_path / "a.parquet")
    raw = {"trial": cells([1.0 * spins.T] * 2), "time": cells([np.arange(50) / 9] * 2)}
    savemat(tmp_path / "raw.mat", {"x": raw | {"label": cells(NAMES)}})
    planes = {"spks.npy": spins.T[[0, 0, 1, 2]], "iscell.npy": [[1, 1], [0, 0], [1, 1], [1, 1]]}
    layouts.folder(tmp_path / "plane", planes)
    for name, options in (
        ("rows.csv", {"axes": "spin,time"}),
        ("a.parquet", {}),
        ("raw.mat", {}),
        ("plane", {}),
    ):
        frame = read_spins(tmp_path / name, **options)
        frame = frame[0] if isinstance(frame, list) else frame
        assert_array_equal(frame, spins)
        assert list(frame.columns) == ([0, 2, 3] if name == "plane" else NAMES)
        with pytest.raises(ValueError, match="without bin_width="):
            read_spikes(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("list.csv", "groups"),
        ("list.csv", "variable"),
        ("units.nwb", "delimiter"),
        ("alf", "time_column"),
    ],
)
def test_an_option_with_no_effect_is_an_error(tmp_path, name, option):
    with pytest.raises(ValueError, match=f"{option}= has no effect"):
        read_spikes(written(tmp_path, name), **{option: ","})


@pytest.mark.parametrize(
    ("start", "hint"), [(b"RDX3\nX\n", "write.csv"), (b"\x80\x04\x95", "never loaded")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, hint):
    (tmp_path / "data").write_bytes(start + bytes(50))
    with pytest.raises(ValueError, match=hint):
        read_spikes(tmp_path / "data")


@pytest.mark.parametrize(
    ("frame", "advice"),
    [
        (LIST.assign(time=1000 * LIST.time), ["--time-unit", "ms"]),
        (pd.DataFrame({"sample": layouts.TICKS, "unit": LIST.unit}), ["--sample-rate", str(RATE)]),
    ],
)
def test_the_command_gives_its_advice_as_flags(tmp_path, capsys, frame, advice):
    frame.to_csv(path := str(tmp_path / "a.csv"))
    main(["inspect", path])
    assert advice[0] in capsys.readouterr().err
    assert main(["inspect", path, *advice]) == 0
    assert re.search(r"3 units and 165 spikes, over 9\.\d+ s", capsys.readouterr().out)


def test_nest_threads_over_several_runs_are_the_same_units(tmp_path):
    table = pd.DataFrame({"sender": layouts.IDS, "time_ms": 1000 * layouts.TIMES})
    for (run, thread), rows in table.groupby([table.time_ms > 5000, table.sender % 2]):
        rows.to_csv(tmp_path / f"run{run:d}-{thread}.dat", sep="\t", index=False)
    assert_right(trains := read_spikes(tmp_path))
    assert list(trains) == [0, 1, 2]
    assert len(trains.intervals) == 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "list.csv",
        "footer.csv",
        "channels.csv",
        "nest.gdf",
        "columns.csv",
        "lines.txt",
        "named lines.csv",
        "neurosuite",
        "files",
    ],
)
def test_damage_gives_a_result_or_a_clear_error(tmp_path, name):
    assert_survives_damage(written(tmp_path, name))


def assert_survives_damage(path, readers=(read_spikes, read_spins)):
    rng, n_refused, tmp_path = np.random.default_rng(0), 0, path.parent
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        whole = np.frombuffer(file.read_bytes(), np.uint8)
        for _ in range(25):
            damaged = whole[
                : rng.choice([len(whole), rng.integers(len(whole)), rng.integers(30)])
            ].copy()
            indices = rng.integers(len(damaged) + 1, size=rng.integers(4))[: len(damaged)] - 1
            damaged[indices] = rng.choice(
                [*b',;\n\r\t "e-.9', *rng.integers(256, size=6)], len(indices)
            )
            file.write_bytes(damaged.tobytes())
            for read in readers:
                try:
                    read(path)
                except ValueError as error:
                    n_refused += 1
                    assert str(tmp_path) in str(error)  # noqa: PT017
        file.write_bytes(whole.tobytes())
    assert n_refused


@pytest.mark.slow
def test_every_real_recording_is_recognised(recordings, capsys):
    for path in Path(recordings).glob("*.*"):
        if path.suffix != ".md":
            are_not_spins = any(word in path.name for word in ("change", "diaries", "position"))
            threshold = ["--binarize", "0"] * are_not_spins
            assert main(["inspect", os.fspath(path), *threshold]) == 0
            assert ("absurd" in capsys.readouterr().err) == ("shared_input" in path.name)


def test_a_stray_spelling_of_a_unit_is_refused(tmp_path):
    LIST.assign(unit=["OAK.", *LIST.unit[1:]]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=r"'OAK\.' is rare"):
        read_spikes(tmp_path / "a.csv")


def test_a_folder_of_nest_threads_and_the_labels_of_alf(tmp_path):
    header, rows = "# NEST\nsender\ttime_ms\n", zip(layouts.IDS, 1000 * layouts.TIMES, strict=True)
    spikes = layouts.lines(f"{unit}\t{time:.1f}" for unit, time in rows)
    layouts.folder(tmp_path / "nest", {"a-0.dat": header + spikes, "a-1.dat": header})
    assert_right(read_spikes(tmp_path / "nest"))
    (tmp_path / "nest/v.dat").write_text("sender\ttime_ms\tV_m\n7\t1.0\t-70.0\n7\t2.0\t-69.5\n")
    with pytest.raises(ValueError, match="voltages"):
        read_spikes(tmp_path / "nest")
    (written(tmp_path, "alf") / "clusters.metrics.csv").write_text(
        "cluster_id,ks2_label\n1,noise\n"
    )
    assert list(read_spikes(tmp_path / "alf")) == [0, 2]

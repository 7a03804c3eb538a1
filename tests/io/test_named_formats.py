"""Named formats, in files that follow their makers' documents or writers."""

import json
import tarfile

import h5py
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import spikeinterface.core as si
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from kiest.io import GuessWarning, read_spikes, read_spins
from tests.io import layouts
from tests.io.layouts import COLUMNS, IDS, NAMES, RATE, SAMPLES, TICKS, TIMES, TRAINS, cells, folder
from tests.io.test_layouts import assert_right, assert_survives_damage

pytestmark = pytest.mark.filterwarnings("ignore::kiest.io.GuessWarning")

TRACES = np.random.default_rng(0).random((4, 40)).round(3)


def multichannel(path, kind="TimeStamp"):
    """McsData.py in McsPyDataTools. The table is not in the order of the ids."""
    with h5py.File(path, "w") as file:
        file.attrs["McsHdf5ProtocolType"] = "RawData"
        stream = file.create_group(f"Data/Recording_0/{kind}Stream/Stream_0")
        if kind == "TimeStamp":
            fields = [
                ("TimeStampEntityID", "i4"),
                ("Exponent", "i4"),
                ("SourceChannelLabels", "S4"),
            ]
            stream["InfoTimeStamp"] = np.array([(k, -6, f"E{2 - k}") for k in (1, 2, 0)], fields)
        else:
            fields = [("SegmentID", "i4"), ("SourceChannelIDs", "S4")]
            stream["InfoSegment"] = np.array([(k, str(k + 7)) for k in (1, 2, 0)], fields)
            fields = [("ChannelID", "i4"), ("Label", "S4")]
            stream["SourceInfoChannel"] = np.array([(9 - k, f"E{k}") for k in range(3)], fields)
        name = "TimeStampEntity" if kind == "TimeStamp" else "SegmentData_ts"
        for k, train in enumerate(TRAINS):
            stream[f"{name}_{2 - k}"] = np.rint(1e6 * train).astype(np.int64)[None]


def netpyne(path):
    data = {"spkt": (1000 * TIMES).tolist(), "spkid": (1.0 * IDS).tolist(), "avgRate": 5.0}
    path.write_text(json.dumps({"simConfig": {"duration": 10_000}, "simData": data}, indent=1))


def neuroexplorer(path):
    COLUMNS.assign(Sweep_Start=pd.Series([0]), Sweep_Stop=pd.Series([10.5])).to_csv(
        path, sep="\t", index=False, na_rep=" "
    )


def cell_metrics(path, has_spikes=True):
    struct = {
        "UID": [1, 2, 3],
        "cluID": [4, 8, 9],
        "waveforms": {"time": cells([np.arange(9.0)] * 3)},
    }
    spikes = {"spikes": {"times": cells(TRAINS)}} if has_spikes else {}
    savemat(path, {"cell_metrics": struct | spikes}, appendmat=False)


def sparse_raster(path):
    matrix = sparse.csc_array((np.ones(len(IDS)), (TICKS, IDS)), shape=(300_000, 3))
    savemat(path, {"spikes": matrix, "rate": RATE, "threshold": [-4, -3, -5]}, appendmat=False)


def ts_group(path):
    group = nap.TsGroup({k: nap.Ts(t) for k, t in enumerate(TRAINS)}, nap.IntervalSet(0, 10))
    group.save(path)


def inscopix(path):
    """The layout is that of the export of traces in Inscopix's isxcore."""
    lines = [" , C0, C1, C2, C3", "Time(s)/Cell Status, accepted, rejected, undecided, accepted"]
    lines += [", ".join(map(str, [k / 20, *row])) for k, row in enumerate(TRACES.T)]
    path.write_text("\n".join(lines))


@pytest.mark.parametrize(
    ("write", "name", "units"),
    [
        (multichannel, "a.h5", ["E0", "E1", "E2"]),
        (lambda path: multichannel(path, "Segment"), "a.h5", ["E0", "E1", "E2"]),
        (netpyne, "a.json", [0, 1, 2]),
        (neuroexplorer, "a.nexTimestamps", NAMES),
        (cell_metrics, "a.mat", [4, 8, 9]),
        (sparse_raster, "a.mat", ["1", "2", "3"]),
        (ts_group, "a.npz", [0, 1, 2]),
    ],
)
def test_a_format_gives_its_spikes(tmp_path, write, name, units):
    write(tmp_path / name)
    assert_right(trains := read_spikes(tmp_path / name))
    assert list(trains) == list(units)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("write", [netpyne, neuroexplorer, inscopix, multichannel])
def test_damage_gives_a_result_or_a_clear_error(tmp_path, write):
    write(tmp_path / "file")
    assert_survives_damage(tmp_path / "file")


def test_spikeinterfaces_folder_of_an_npz(tmp_path):
    layouts.sorting().save(folder=tmp_path / "a", format="npz_folder")
    assert_right(read_spikes(tmp_path / "a"))
    assert isinstance(si.load(tmp_path / "a"), si.BaseSorting)


def test_the_axis_of_waveforms_is_no_spike_train(tmp_path):
    cell_metrics(tmp_path / "a.mat", has_spikes=False)
    with pytest.raises(ValueError, match=r"spikes\.cellinfo\.mat"):
        read_spikes(tmp_path / "a.mat")
    savemat(tmp_path / "b.mat", {"time": cells([np.arange(9.0)] * 3), "n": 3})
    with pytest.raises(ValueError, match="none of its variables"):
        read_spikes(tmp_path / "b.mat")


def test_imaging_keeps_the_cells_that_were_not_rejected(tmp_path):
    inscopix(tmp_path / "a.csv")
    with pytest.warns(GuessWarning, match="'C1' was left out"):
        assert_array_equal(read_spins(tmp_path / "a.csv"), TRACES[[0, 2, 3]].T)
    assert list(read_spins(tmp_path / "a.csv", units="C1")) == ["C1"]

    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["estimates/C"], file["estimates/S"] = TRACES + 1, TRACES
        file["estimates/idx_components"] = [3, 0]
        file["estimates/F_dff"] = "NoneType"
        file["params/spatial/expandCore"] = np.eye(5, dtype=int)
    assert_array_equal(read_spins(tmp_path / "a.hdf5"), TRACES[[0, 3]].T)
    with pytest.raises(ValueError, match="has not computed"):
        read_spins(tmp_path / "a.hdf5", variable="estimates/F_dff")


def test_vectors_are_told_apart_by_their_values_or_by_name(tmp_path):
    spins = 1 * (TRACES > 0.5)
    savemat(tmp_path / "a.mat", {"a": spins[0], "b": spins[1], "cue": TRAINS[0], "k": np.eye(5)})
    assert_array_equal(read_spins(tmp_path / "a.mat"), spins[:2].T)
    with pytest.raises(ValueError, match="only 0 and 1"):
        read_spikes(tmp_path / "a.mat", units="a,b")
    assert_allclose(read_spikes(tmp_path / "a.mat", units="cue")["cue"], TRAINS[0])


def test_short_lines_keep_their_numbers(tmp_path):
    (tmp_path / "a.txt").write_text("0.5\n0.1,0.2\n\n0.7\n0.11,0.23,0.31,0.48,0.52\n0.9\n")
    assert list(map(len, read_spikes(tmp_path / "a.txt").values())) == [1, 2, 0, 1, 5, 1]


def test_an_archive_is_named_as_one(tmp_path):
    netpyne(tmp_path / "a.json")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "a.json")
    with pytest.raises(ValueError, match="Unpack it"):
        read_spikes(tmp_path / "a.tar.gz")


def test_alf_takes_the_newest_revision_and_ibls_label(tmp_path):
    folder(tmp_path / "alf", {"spikes.times.npy": TIMES + 5, "spikes.clusters.npy": IDS})
    folder(tmp_path / "alf" / "#2023-01-01#", {"spikes.times.npy": TIMES + 1})
    metrics = pd.DataFrame({"label": [1, 2 / 3, 1], "ks2_label": ["mua", "good", "good"]})
    files = {"spikes.times.npy": TIMES, "clusters.metrics.csv": metrics.to_csv(index=False)}
    folder(tmp_path / "alf" / "#2024-05-06#", files)
    assert_right(read_spikes(tmp_path / "alf"))
    assert list(read_spikes(tmp_path / "alf", groups="good")) == [0, 2]


def test_kilosorts_labels_fill_in_for_those_that_nobody_gave(tmp_path):
    files = {
        "spike_times.npy": TICKS,
        "spike_clusters.npy": IDS,
        "params.py": f"sample_rate = {RATE}",
        "cluster_group.tsv": "cluster_id\tgroup\n0\tmua\n",
        "cluster_KSLabel.tsv": "cluster_id\tKSLabel\n0\tgood\n1\tgood\n2\tmua\n",
    }
    folder(tmp_path / "phy", files)
    assert read_spikes(tmp_path / "phy").quality == {0: "mua", 1: "good", 2: "mua"}
    assert len(SAMPLES[1]) == read_spikes(tmp_path / "phy", groups="good").n_spikes


def test_nwbs_odd_intervals_and_a_group_of_shanks(tmp_path):
    file = layouts.empty_nwb()
    for column in "group", "KSLabel":
        file.add_unit_column(column, column)
    observed = [[0.0, 10.0], [4.0, 4.0]]
    for train, label in zip(TRAINS, ["good", "mua", "good"], strict=True):
        file.add_unit(spike_times=train, obs_intervals=observed, group="shank0", KSLabel=label)
    file.add_unit(spike_times=[], obs_intervals=np.empty((0, 2)), group="shank1", KSLabel="good")
    file.add_invalid_time_interval(8.0, np.nan)
    file.add_trial(0.0, 3.0)
    file.add_trial(2.0, 5.0)
    layouts.save_nwb(tmp_path / "a.nwb", file)
    with pytest.warns(GuessWarning, match="Unit 3 was never observed"):
        trains = read_spikes(tmp_path / "a.nwb", groups="good")
    assert list(trains) == [0, 2]
    assert trains.intervals.tolist() == [[0, 8]]
    with pytest.raises(ValueError, match="trials overlap"):
        read_spikes(tmp_path / "a.nwb", trials=True)

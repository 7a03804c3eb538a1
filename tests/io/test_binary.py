from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

from kiest.io import GuessWarning, read_spikes, read_spins
from kiest.preprocessing import bin_spikes

SPINS = np.random.default_rng(0).integers(0, 2, (3, 40, 5), np.uint8)


def as_lists(trains):
    return {unit: times.tolist() for unit, times in trains.items()}


def cells(*items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_the_only_raster_is_taken_and_the_guess_reported(tmp_path, suffix):
    path, save = (
        tmp_path / f"file{suffix}",
        savemat if suffix == ".mat" else lambda p, d: np.savez(p, **d),
    )
    save(path, {"x": SPINS.mT, "rate": 50.0, "positions": np.full((5, 2), 0.5)})
    with pytest.warns(GuessWarning, match=r"'x'.*\(trial, spin, time\)"):
        assert_array_equal(read_spins(path), SPINS)
    save(path, {"x": SPINS.T, "y": SPINS})
    with pytest.raises(ValueError, match=r"variable=.*x \(5, 40, 3\), y"):
        read_spins(path)
    assert_array_equal(read_spins(path, variable="x", axes=("spin", "time", "trial")), SPINS)


def test_matlab_7_3_keeps_matlabs_axes(tmp_path):
    with h5py.File(path := tmp_path / "file.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", data=SPINS[0].T).attrs["MATLAB_class"] = np.bytes_("uint8")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_array_equal(read_spins(path, axes=("time", "spin")), SPINS[0])


def test_sparse_matrices_and_cells_of_trials(tmp_path):
    savemat(tmp_path / "a.mat", {"x": sparse.csc_array(SPINS[0].T * 1.0)})
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(SPINS[0].T))
    for name in "a.mat", "a.npz":
        assert_array_equal(read_spins(tmp_path / name, axes=("spin", "time")).toarray(), SPINS[0])
    savemat(tmp_path / "b.mat", {"x": cells(SPINS[0], SPINS[1, :9])})
    assert_array_equal(read_spins(tmp_path / "b.mat", axes=("time", "spin"))[1], SPINS[1, :9])


def test_spikes_in_cells_vectors_and_columns(tmp_path):
    savemat(
        path := tmp_path / "a.mat", {"x": cells(np.array([0.1, 0.2]), np.empty(0), np.array([0.3]))}
    )
    assert as_lists(read_spikes(path)) == {"1": [0.1, 0.2], "2": [], "3": [0.3]}
    savemat(
        path,
        {
            "x": cells(
                cells({"time": [0.1, 0.2]}, np.empty(0)),
                np.empty(0),
                cells(np.empty(0), {"time": 0.3}),
            )
        },
    )
    assert as_lists(read_spikes(path)) == {"1-1": [0.1, 0.2], "3-2": [0.3]}
    np.savez(tmp_path / "a.npz", spike_times=[0.5, 0.1, 0.3], ids=[4, 9, 4], edges=[[4, 9], [9, 4]])
    np.save(tmp_path / "a.npy", [[0.5, 4], [0.1, 9], [0.3, 4]])
    for name in "a.npz", "a.npy":
        assert as_lists(read_spikes(tmp_path / name)) == {4: [0.3, 0.5], 9: [0.1]}
    with pytest.raises(ValueError, match="bin_width="):
        read_spins(tmp_path / "a.npz")


def test_a_phy_folder(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.uint64([[100], [200], [300]]))
    np.save(tmp_path / "spike_clusters.npy", np.int32([5, 2, 8]))
    with pytest.raises(ValueError, match="sample_rate="):
        read_spikes(tmp_path)
    assert as_lists(read_spikes(tmp_path, sample_rate=100)) == {2: [2], 5: [1], 8: [3]}
    (tmp_path / "params.py").write_text(
        "raise SystemExit\ndat_path = 'C:\\Users'\nsample_rate = 200.\n"
    )
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n2\tnoise\n5\tgood\n")
    with pytest.warns(GuessWarning, match="1 noise"):
        assert as_lists(read_spikes(tmp_path)) == {5: [0.5], 8: [1.5]}
    assert list(read_spikes(tmp_path, groups=["good"])) == [5]


def test_nwb_gaps_are_not_silence(tmp_path):
    nwb = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    nwb.add_unit(spike_times=[0.5, 3.5], obs_intervals=[[0.0, 2.0], [3.0, 5.0]], id=11)
    nwb.add_unit(spike_times=[1.5], obs_intervals=[[0.0, 4.0]], id=12)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as stream:
        stream.write(nwb)
    with pytest.warns(GuessWarning, match="overlap"):
        trains = read_spikes(tmp_path / "a.nwb")
    assert list(trains) == [11, 12]
    assert [trial.tolist() for trial in bin_spikes(trains, bin_width=1)] == [
        [[1, 0], [0, 1]],
        [[1, 0]],
    ]


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.csv.gz", "a.nwb"])
def test_a_truncated_file_is_named(tmp_path, name):
    path = tmp_path / name
    writers = {".npy": np.save, ".npz": np.savez, ".gz": lambda p, x: np.savetxt(p, x[0])}
    writers.get(path.suffix, lambda p, x: savemat(p, {"x": x}, appendmat=False))(path, SPINS)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{name}: it is truncated"):
        (read_spikes if name == "a.nwb" else read_spins)(path)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(tmp_path, save):
    save(tmp_path / "a", cells([1], [2, 3]))
    with pytest.raises(ValueError, match=r"pickled objects"):
        read_spins(next(tmp_path.iterdir()))


@pytest.mark.parametrize(
    ("name", "n_units", "n_spikes"),
    [
        ("mc_maze_small.nwb", 107, 32_897),
        ("hippocampus_cells.mat", 31, 28_829),
        ("known_synapses.npz", 20, 23_017),
        ("axion_spike_list.csv.gz", 268, 106_530),
    ],
)
def test_real_spike_counts(recordings, name, n_units, n_spikes):
    trains = read_spikes(recordings / name)
    assert (len(trains), trains.n_spikes) == (n_units, n_spikes)


@pytest.mark.parametrize(
    "text",
    [
        "cluster_id\tgroup\tnote\n0\tgood\tnoise\n1\tnoise\tx\n",
        "group\tcluster_id\ngood\t0\nnoise\t1\n",
        "cluster_id\tKSLabel\tgroup\n0\tnoise\tgood\n1\tgood\tnoise\n",
        "cluster_id\tKSLabel\t\n0.0\tgood\t\n1.0\tnoise\t\n",
        "0\tgood\n1\tnoise\n",
    ],
)
def test_phy_labels_are_found_in_any_column(tmp_path, text):
    np.save(tmp_path / "spike_times.npy", [10, 20])
    np.save(tmp_path / "spike_clusters.npy", [0, 1])
    (tmp_path / "cluster_group.tsv").write_text(text)
    with pytest.warns(UserWarning, match="1 noise cluster"):
        assert list(read_spikes(tmp_path, sample_rate=1000)) == [0]

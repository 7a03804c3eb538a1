"""Readers pass on the positions that a file has, and do without those that are damaged."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from kiest.io import GuessWarning, read_spikes
from tests.io import layouts
from tests.io.layouts import IDS, RATE, SAMPLES, TICKS, TIMES, TRAINS, cells, folder, lines
from tests.io.test_specifications import SORTED, nev, plx

pytestmark = pytest.mark.filterwarnings("error::kiest.io.GuessWarning")

CHANNELS = np.array([[0.0, 0], [16, 20], [0, 40], [16, 60]])
EXPECTED = {0: [16, 60], 1: [0, 0], 2: [0, 40]}  # The units are on the channels 3, 0 and 2.


def positions_in(path, **options):
    account = []
    positions = read_spikes(path, explain=account.append, **options).positions
    assert any("Positions of" in fact for fact in account) == bool(positions)
    assert not any("Guess" in line and "left out" in line for line in account)
    return {unit: position.tolist() for unit, position in positions.items()}


def assert_left_out(path, cause):
    with pytest.warns(GuessWarning, match=f"positions could not be read.*{cause}"):
        trains = read_spikes(path)
    assert trains.n_spikes == len(TIMES)
    assert not trains.positions


def templates(peak_channels, n_channels=4):
    waveforms = np.full((len(peak_channels), 5, n_channels), 0.1)
    waveforms[np.arange(len(peak_channels)), 2, peak_channels] = -1
    return waveforms


def info(*channels):
    return "cluster_id\tch\tgroup\n" + lines(f"{k}\t{ch}\tgood" for k, ch in enumerate(channels))


def phy(path, files):
    spikes = {"spike_times.npy": TICKS, "spike_clusters.npy": IDS}
    settings = {"params.py": f"sample_rate = {RATE}", "channel_positions.npy": CHANNELS}
    folder(path, spikes | settings | files)
    return path


# The clusters were curated: each has mostly the template 2 - id, and a few spikes of template 3.
CURATED = np.where(np.arange(len(IDS)) % 10, 2 - IDS, 3).astype(np.uint32)[:, None]
DENSE = {"spike_templates.npy": CURATED, "templates.npy": templates([2, 0, 3, 1])}
SPARSE = {
    "templates.npy": templates([1, 0, 0, 0], 2),
    "template_ind.npy": np.array([[1, 2], [0, -1], [3, 2], [1, 0]]),
}


@pytest.mark.parametrize(
    "files",
    [
        {"cluster_info.tsv": info(3, 0, 2)},
        {"cluster_info.tsv": info(7, 1, 4), "channel_map.npy": np.array([[1], [2], [4], [7]])},
        {
            "cluster_info.tsv": info(3, 0, 2),
            "channel_map.npy": np.array([3, 2, 1, 0]),
            "params.py": f"sample_rate = {RATE}\nshow_mapped_channels = False",
        },
        DENSE,
        DENSE | SPARSE,
        DENSE | {"cluster_info.tsv": info(1)},
    ],
)
def test_phy(tmp_path, files):
    """_get_channel_labels in Phy's apps/base.py, and templates_ind.npy in Phy's issue 1015."""
    path = phy(tmp_path / "a", files)
    assert positions_in(path) == EXPECTED
    assert positions_in(path, units=[2]) == {2: [0, 40]}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"cluster_info.tsv": info(3, 0, 4)}, "4 rows"),
        ({"cluster_info.tsv": info(3, 0, -1)}, "4 rows"),
        ({"cluster_info.tsv": info(3, 0, "x")}, "'x' for cluster 2"),
        ({"cluster_info.tsv": info(3, 0, 2), "channel_map.npy": np.arange(1, 5)}, "channel 0"),
        (DENSE | {"channel_positions.npy": "damaged"}, "channel_positions.npy"),
        (DENSE | {"channel_positions.npy": np.zeros((4, 5))}, "1 to 3"),
        (DENSE | {"channel_positions.npy": CHANNELS * np.nan}, "finite"),
        (DENSE | {"templates.npy": templates([0])}, "1 rows"),
        (DENSE | {"templates.npy": SPARSE["templates.npy"]}, "differ in their channels"),
        (DENSE | {"spike_templates.npy": IDS[1:]}, "each spike"),
    ],
)
def test_damaged_phy(tmp_path, files, cause):
    assert_left_out(phy(tmp_path / "a", files), cause)


def test_alf(tmp_path):
    """make_depths in phylib's io/alf.py."""
    path = tmp_path / "a"
    folder(path, {"spikes.times.npy": TIMES, "spikes.clusters.npy": IDS})
    assert positions_in(path) == {}
    np.save(path / "clusters.depths.npy", [60, np.nan, 40, 80])
    assert positions_in(path) == {0: [60], 2: [40]}
    np.save(path / "clusters.channels.npy", [3, 0, 2, 1])
    np.save(path / "channels.localCoordinates.npy", CHANNELS)
    assert positions_in(path) == EXPECTED
    np.save(path / "clusters.channels.npy", [3, 0])
    assert_left_out(path, "clusters.channels has 2 rows")


def nwb(path, groups, unit_electrodes, **axes):
    """Write electrodes in these groups. With no ``unit_electrodes``, each unit has a group."""
    file = layouts.empty_nwb()
    device = file.create_device("probe")
    made = {k: file.create_electrode_group(f"g{k}", "group", "CA1", device) for k in set(groups)}
    for row, group in enumerate(groups):
        coordinates = {name: float(values[row]) for name, values in axes.items()}
        file.add_electrode(group=made[group], location="CA1", **coordinates)
    for unit, times in enumerate(TRAINS):
        if unit_electrodes is None:
            file.add_unit(spike_times=times, electrode_group=made[groups[unit]])
        else:
            file.add_unit(spike_times=times, electrodes=unit_electrodes[unit])
    layouts.save_nwb(path, file)
    return path


ON_PROBE = {"rel_x": CHANNELS[:, 0], "rel_y": CHANNELS[:, 1]}
IN_BRAIN = {"x": [1, 2, 3, 4], "y": [5] * 4, "z": [6] * 4}
PLACEHOLDERS = {"x": [np.nan] * 4, "y": [0] * 4, "z": [0] * 4}
SINGLE = [[3], [0], [2]]


@pytest.mark.parametrize(
    ("groups", "electrodes", "axes", "expected"),
    [
        ([0] * 4, SINGLE, ON_PROBE | IN_BRAIN, list(EXPECTED.values())),
        ([0] * 4, [[0, 1], [2], [1, 3]], ON_PROBE, [[8, 10], [0, 40], [16, 40]]),
        ([0, 0, 1, 1], SINGLE, ON_PROBE | IN_BRAIN, [[4, 5, 6], [1, 5, 6], [3, 5, 6]]),
        ([0, 0, 1, 1], SINGLE, ON_PROBE, [[1032, 60], [0, 0], [1016, 40]]),
        ([0, 0, 1, 1], SINGLE, PLACEHOLDERS, [[1000], [0], [1000]]),
        ([0] * 20, [[3], [19], [3]], {}, [[3000], [19000], [3000]]),
        ([1, 0, 1], None, {}, [[1000], [0], [1000]]),
    ],
)
def test_nwb(tmp_path, groups, electrodes, axes, expected):
    """ElectrodesTable and Units in the NWB schema."""
    path = nwb(tmp_path / "a.nwb", groups, electrodes, **axes)
    assert positions_in(path) == dict(enumerate(expected))


def test_nwb_with_a_unit_on_no_known_electrode(tmp_path):
    path = nwb(tmp_path / "a.nwb", [0] * 4, SINGLE, **ON_PROBE)
    with h5py.File(path, "r+") as file:
        file["units/electrodes"][0] = 9
    assert_left_out(path, "4 rows")


@pytest.mark.parametrize("write", [plx, nev])
def test_the_units_of_a_channel_share_a_place(tmp_path, write):
    path = write(tmp_path / f"a.{write.__name__}", SORTED)
    assert positions_in(path) == {"1-1": [1000], "1-2": [1000], "12-1": [12000]}


def test_neurosuite(tmp_path):
    files = {"a.res.1": lines(TICKS[IDS < 2]), "a.clu.1": lines([2, *IDS[IDS < 2] + 2])}
    files |= {"a.res.3": lines(SAMPLES[2]), "a.clu.3": lines([1] + [2] * 70)}
    folder(tmp_path / "a", files)
    expected = {"1-2": [1000], "1-3": [1000], "3-2": [3000]}
    assert positions_in(tmp_path / "a", sample_rate=RATE) == expected


def test_cellexplorer(tmp_path):
    """The struct spikes in CellExplorer's data-structure-and-format.md."""
    path = tmp_path / "a.mat"
    spikes = {"times": cells(TRAINS), "UID": [1, 2, 3]}
    savemat(path, {"spikes": spikes | {"shankID": [1, 1, 2]}})
    assert positions_in(path) == {1: [1000], 2: [1000], 3: [2000]}
    savemat(path, {"spikes": spikes | {"shankID": [1, 1]}})
    assert_left_out(path, "3 units, but 2 shanks")


PLACES = np.array(list(EXPECTED.values()), float)
VECTORS = {"times": TIMES, "ids": IDS}
COUNTED = {"spikes": np.concatenate(TRAINS), "sCount": [40, 55, 70]}


@pytest.mark.parametrize(
    ("suffix", "variables", "expected"),
    [
        ("h5", COUNTED | {"epos": PLACES.T}, PLACES),
        ("npz", VECTORS | {"unit_locations": PLACES}, PLACES),
        ("mat", {"spikes": cells(TRAINS), "Position": PLACES}, PLACES),
        ("npz", dict(zip("abc", TRAINS, strict=True)) | {"pos": [1.5, 2, 3]}, [[1.5], [2], [3]]),
        ("npz", VECTORS | {"location": ["CA1", "CA1", "CA3"]}, []),
        ("npz", {"locations": np.c_[TIMES, IDS]}, []),
    ],
)
def test_a_variable_of_positions(tmp_path, suffix, variables, expected):
    writers = {"h5": layouts.hdf5, "mat": savemat, "npz": lambda to, sets: np.savez(to, **sets)}
    path = tmp_path / f"a.{suffix}"
    writers[suffix](path, variables)
    assert list(positions_in(path).values()) == np.array(expected).tolist()


def test_a_variable_that_does_not_settle_the_positions(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, **VECTORS, position=np.ones((500, 2)))  # These are the animal's.
    assert_left_out(path, r"'position' \(500, 2\)")
    np.savez(path, **VECTORS, pos=PLACES, locations=PLACES)
    assert_left_out(path, "any of locations, pos")
    np.savez(path, **VECTORS, pos=np.eye(3))
    with pytest.warns(GuessWarning, match="Each row of 'pos'"):
        read_spikes(path)


def test_several_files_must_agree_in_their_number_of_coordinates(tmp_path):
    np.savez(tmp_path / "a.npz", times=TIMES[IDS < 2], ids=IDS[IDS < 2], pos=[1, 2])
    np.savez(tmp_path / "b.npz", times=TIMES[IDS == 2], ids=IDS[IDS == 2], pos=[3])
    assert positions_in(tmp_path) == {0: [1], 1: [2], 2: [3]}
    np.savez(tmp_path / "b.npz", times=TIMES[IDS == 2], ids=IDS[IDS == 2], pos=[3, 4])
    assert_left_out(tmp_path, "the same 1 to 3")


def test_two_probes_are_placed_apart_but_shanks_that_are_apart_stay(tmp_path):
    def read_beside(name, channels):
        files = {"cluster_info.tsv": info(0, 1, 2)}
        first = phy(tmp_path / f"{name}0", files)
        second = phy(tmp_path / f"{name}1", files | {"channel_positions.npy": channels})
        with pytest.warns(GuessWarning, match="taken for different units"):
            positions = read_spikes([first, second]).positions
        return [np.array([positions[f"{name}{k}-{unit}"] for unit in range(3)]) for k in (0, 1)]

    first, second = read_beside("probe", CHANNELS)
    assert (first == CHANNELS[:3]).all()
    assert (second - second[0] == first - first[0]).all()
    assert second[:, 0].min() - first[:, 0].max() == 1000
    next_shank = CHANNELS + np.array([250, 0])
    assert (read_beside("shank", next_shank)[1] == next_shank[:3]).all()

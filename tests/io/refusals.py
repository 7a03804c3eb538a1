"""A file for each refusal that gives advice, and the steps of a user who takes it.

A step is the words that the refusal must hold, and what the user then changes: options, the
reader (``read``), the ``path``, or the file itself (``mend``). The right reading is ``TRAINS``,
or else ``SPINS`` unless a step gives other ``spins``.
"""

import pickle
import zipfile
from functools import partial

import h5py
import numpy as np
import pandas as pd
from scipy.io import savemat

from kiest.io import read_spikes, read_spins
from tests.io import layouts
from tests.io.layouts import IDS, LAYOUTS, LIST, NAMES, RATE, TICKS, TIMES, TRAINS, cells, folder

SPINS = np.random.default_rng(0).integers(0, 2, (60, 3))
RASTER = pd.DataFrame(SPINS, columns=NAMES)
TO_SPIKES = "need bin_width= (read_spikes", {"read": read_spikes}
TO_SPINS = "without bin_width= (read_spins", {"read": read_spins}
AS_SPINS = {"read": read_spins}
_TIMES_OF_DAY = pd.DataFrame(
    {"time": pd.to_datetime(TIMES, unit="s").strftime("%H:%M:%S.%f"), "unit": IDS}
)


def csv(frame, **options):
    return partial(frame.to_csv, index=False, **options)


def mat(**variables):
    return lambda path: savemat(path, variables, appendmat=False)


def text(content):
    return lambda path: path.write_text(content)


def raw(content):
    return lambda path: path.write_bytes(content)


def npy(array):
    def write(path):
        with path.open("wb") as stream:
            np.save(stream, array)

    return write


def layout(name):
    return LAYOUTS[name][0]


def inside(*names):
    return {"path": lambda path: [path / name for name in names]}


def two_sheets(path):
    with path.open("wb") as stream, pd.ExcelWriter(stream, "openpyxl") as book:
        for name, frame in ("first", LIST[:9]), ("second", LIST):
            frame.to_excel(book, sheet_name=name, index=False)


def two_populations(path):
    layout("sonata.h5")(path)
    with h5py.File(path, "a") as file:
        file["spikes/lgn/timestamps"], file["spikes/lgn/node_ids"] = TIMES[:9], IDS[:9]
        file["spikes/lgn/timestamps"].attrs["units"] = "s"


def two_recordings(path):
    layout("neurosuite")(path)
    for part in "res", "clu":
        (path / f"b.{part}.1").write_text("5\n")


def planes(path):
    path.mkdir()
    for k, units in enumerate(([0, 1], [2])):
        files = {"spks.npy": SPINS.T[units], "iscell.npy": np.ones((len(units), 2))}
        folder(path / f"plane{k}", files)


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("list.csv", LIST.to_csv(index=False))


def unpack(path):
    with zipfile.ZipFile(path) as archive:
        content = archive.read("list.csv")
    path.write_bytes(content)


def nested(path):
    path.mkdir()
    layout("alf")(path / "alf")


def beside_list(frame):
    files = {"a.csv": LIST.to_csv(index=False), "b.csv": frame.to_csv(index=False)}
    return partial(folder, files=files)


_STEPS = pd.DataFrame({"sender": IDS, "time_step": TICKS // 3, "time_offset": 0.0})
_NEST = pd.DataFrame({"sender": IDS, "time_ms": 1000 * TIMES})
_SPOILT = LIST.assign(unit=["", *LIST.unit[1:]])
_FIELDTRIP = {"trial": cells([1.0 * SPINS.T]), "time": cells([np.arange(60) / 9]), "label": NAMES}
_SLOTS = cells([*TRAINS, np.empty(0)]).reshape(2, 2)
_COUNTS = "0,1,2\n" + RASTER.mul(5).to_csv(index=False, header=False)
_THOUSANDS = pd.DataFrame({"unit": IDS, "time_ms": [f"{ticks // 30:,}" for ticks in TICKS]})
_ONLY_OAK = LIST[LIST.unit == "oak"].to_csv(index=False)
_RISING = np.repeat([[0], [1], [2]], 20, axis=0)

# For each case: how to write the file, the first attempt, and the steps.
REFUSALS = {
    "axes": (npy(SPINS.T), AS_SPINS | {"axes": "x,y"}, ("axes=", {"axes": "spin,time"})),
    "binary": (raw(bytes(range(99))), {}, ("Export it as CSV", {"mend": csv(LIST)})),
    "encoding": (
        csv(LIST.replace("oak", "æ"), encoding="cp1252"),
        {"encoding": "utf-8"},
        ("encoding=", {"encoding": "cp1252"}),
    ),
    "R": (raw(b"RDX3\nX\n"), {}, ("write.csv", {"mend": LIST.set_axis(LIST.index + 1).to_csv})),
    "pickle": (raw(pickle.dumps(TRAINS)), {}, ("numpy.savez", {"mend": npy(np.c_[IDS, TIMES])})),
    "objects": (npy(cells(TRAINS)), {}, ("plain arrays", {"mend": npy(np.c_[IDS, TIMES])})),
    "sheets": (two_sheets, {}, ("variable=", {"variable": "second"})),
    "table": (layouts.nwb, {"variable": "x"}, ("variable= to one of units", {"variable": "units"})),
    "no raster": (mat(x=cells(TRAINS), y=1), AS_SPINS, TO_SPIKES),
    "named no raster": (mat(x=cells(TRAINS)), AS_SPINS | {"variable": "x"}, TO_SPIKES),
    "padded": (npy(layouts.COLUMNS.to_numpy()), AS_SPINS, TO_SPIKES),
    "sorted": (layout("alf"), AS_SPINS, TO_SPIKES),
    "list": (csv(LIST), AS_SPINS, TO_SPIKES),
    "columns": (csv(layouts.COLUMNS), AS_SPINS, TO_SPIKES),
    "imaged": (planes, {}, TO_SPINS),
    "planes": (
        planes,
        AS_SPINS | inside("plane0", "plane1"),
        ("the folder above", {"path": lambda path: path}),
    ),
    "archive": (zipped, {}, ("Unpack it", {"mend": unpack})),
    "group": (layouts.nwb, {"groups": "god"}, ("['good', 'mua']", {"groups": "good,mua"})),
    "no group": (layouts.nwb, {"groups": "noise"}, ("['good', 'mua']", {"groups": "good,mua"})),
    "pattern": (csv(LIST), {"units": "x*"}, ("units= to some of", {"units": NAMES})),
    "two clocks": (
        csv(LIST.assign(time=TICKS)),
        {"time_unit": "ms", "sample_rate": RATE},
        ("one of time_unit= and sample_rate=", {"time_unit": None}),
    ),
    "nested": (nested, {}, ("Name the folder or the file inside", inside("alf"))),
    "files of trials": (
        beside_list(LIST.assign(trial=IDS)),
        {},
        ("one at a time", inside("a.csv")),
    ),
    "files of clocks": (beside_list(_NEST), {}, ("one at a time", inside("a.csv"))),
    "files of other units": (
        beside_list(LIST.assign(unit=IDS, time=TIMES + 20)),
        {},
        ("different units", inside("a.csv")),
    ),
    "idle pattern": (csv(LIST), {"ignore": "x"}, ("out of ignore=", {"ignore": None})),
    "only a readme": (
        partial(folder, files={"README.txt": "Spikes"}),
        {},
        ("Name the folder or the file", {"mend": lambda path: csv(LIST)(path / "a.csv")}),
    ),
    "clashing names": (
        partial(folder, files={"a.csv": LIST.to_csv(index=False), "a-oak.csv": _ONLY_OAK}),
        {},
        ("Rename a file", inside("a.csv")),
    ),
    "recordings": (two_recordings, {}, ("Name the .res files of one", inside("a.res.1"))),
    "idle option": (csv(LIST), {"groups": "good"}, ("Leave it out", {"groups": None})),
    "odd vectors": (
        mat(x=TIMES, y=IDS),
        {},
        ("time_column= and unit_column=", {"time_column": "x", "unit_column": "y"}),
    ),
    "two pairs": (
        mat(a={"times": TIMES, "units": IDS}, b={"times": TIMES[:9], "units": IDS[:9]}),
        {},
        ("to two of a.times, a.units", {"time_column": "a.times", "unit_column": "a.units"}),
    ),
    "population": (
        two_populations,
        {"variable": "v2"},
        ("variable= to one of", {"variable": "spikes/v1"}),
    ),
    "populations": (two_populations, {}, ("variable= to one of", {"variable": "spikes/v1"})),
    "fieldtrip": (mat(x=_FIELDTRIP), {"variable": "x.trial"}, TO_SPINS),
    "matrix": (mat(x=SPINS), {"variable": "x"}, TO_SPINS),
    "cube": (mat(x=SPINS.reshape(2, 30, 3)), {"variable": "x"}, TO_SPINS),
    "samples": (
        npy(np.c_[IDS, TICKS]),
        {"time_unit": "samples"},
        ("time_column= to 0 or 1", {"time_column": 1}),
        ("sample_rate=", {"sample_rate": RATE}),
    ),
    "slots": (mat(x=_SLOTS), {"axes": "a,b"}, ("group,unit", {"axes": "group,unit"})),
    "variables": (mat(x=cells(TRAINS[:2]), y=cells(TRAINS)), {}, ("variable=", {"variable": "y"})),
    "variable": (mat(y=cells(TRAINS)), {"variable": "x"}, ("one of y", {"variable": "y"})),
    "column": (csv(LIST), {"time_column": "t"}, ("'unit', 'time'", {"time_column": "time"})),
    "decimal": (csv(LIST, sep=";", decimal=","), {"decimal": ";"}, ("','", {"decimal": ","})),
    "commas": (csv(_THOUSANDS, sep=";"), {}, ("decimal=", {"decimal": "."})),
    "one column": (csv(LIST, sep=":"), {}, ("delimiter=", {"delimiter": ":"})),
    "twin columns": (
        csv(layouts.COLUMNS.set_axis([*"aab"], axis=1)),
        {},
        ("Rename one", {"mend": csv(layouts.COLUMNS)}),
    ),
    "separator": (csv(RASTER, sep=":"), AS_SPINS, ("delimiter=", {"delimiter": ":"})),
    "no numbers": (
        csv(RASTER, sep=":", header=False),
        AS_SPINS,
        ("delimiter=", {"delimiter": ":"}),
    ),
    "short line": (
        text(RASTER.to_csv(index=False) + "1,0"),
        AS_SPINS,
        ("line 62 ends in mid-row", {"mend": csv(RASTER)}),
    ),
    "header": (text(_COUNTS), AS_SPINS, ("header=", {"header": True, "spins": 5 * SPINS})),
    "all labels": (
        csv(pd.DataFrame(_RISING), header=False),
        AS_SPINS,
        ("index_column='none'", {"index_column": "none", "spins": _RISING}),
    ),
    "twins": (
        csv(RASTER.set_axis([*"aab"], axis=1)),
        AS_SPINS,
        ("Rename one", {"mend": csv(RASTER)}),
    ),
    "steps": (
        csv(_STEPS, sep="\t"),
        {},
        ("time_column= and sample_rate=", {"time_column": "time_step", "sample_rate": 10_000}),
    ),
    "two dates": (
        csv(_TIMES_OF_DAY.assign(date="2031-01-20", saved="2031-02-01")),
        {},
        ("Name both in time_column=", {"time_column": "date,time"}),
    ),
    "no subject": (
        csv(RASTER.assign(subject=["ann"] * 59 + [""])),
        AS_SPINS,
        ("line 61 has no 'subject'", {"mend": csv(RASTER.assign(subject="ann"))}),
    ),
    "no unit": (csv(_SPOILT), {}, ("line 2 has no unit", {"mend": csv(LIST)})),
    "clock": (
        csv(pd.DataFrame({"time": np.arange(60) / 10, "unit": SPINS[:, 0]})),
        {},
        (TO_SPINS[0], AS_SPINS | {"spins": SPINS[:, :1]}),
    ),
    "odd columns": (
        csv(LIST.set_axis(["x", "y"], axis=1).assign(z=1)),
        {},
        ("time_column= and unit_column=", {"time_column": "y", "unit_column": "x"}),
    ),
    "odd ids": (
        csv(pd.DataFrame({"depth": 20.5 * IDS, "time": TIMES})),
        {},
        ("unit_column=", {"unit_column": "depth"}),
    ),
}

"""Recognising a file or a folder by what is in it."""

import gzip
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from kiest.io.source import Source
from kiest.runtime.extras import require

NEUROSUITE = re.compile(r"(.+?)\.(?:res\.(\d+)|(\d+)\.res)")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARKS = {
    b"MATLAB": "MAT",
    b"\x93NUMPY": "NumPy",
    b"PAR1": "Parquet",
    b"NEX1": "NeuroExplorer",
    b"PLEX": "Plexon",
    b"NEURALEV": "Blackrock",
    b"BREVENTS": "Blackrock",
}
_PICKLE = "a Python pickle, which is never loaded. Save plain arrays with numpy.savez"
_R = "R data. Export a table from R with write.csv"
_UNREAD = {
    **dict.fromkeys((b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"X\n\0\0\0"), _R),
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _PICKLE),
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as XLSX or CSV",
    b"ARROW1": "an Arrow file. Write it with pandas' to_parquet",
    b"SQLite format": "an SQLite database. Export its table of spikes as CSV",
    b"NEX5": "a NEX5 file. Export it from NeuroExplorer as NEX or as text",
    b"######## Neuralynx": "a Neuralynx file. Read it with Neo, and pass the trains to bin_spikes",
}
# A damaged file should hear from the reader that its name promises.
_SUFFIXES = {".mat": "MAT", ".npy": "NumPy", ".npz": "NumPy", ".nwb": "NWB", ".xlsx": "Excel"}


def recognise(source: Source) -> str:
    """Set and return the format. A file that is part of a sorter's folder stands for the folder."""
    name = source.path.name
    if re.fullmatch(
        r"spike_(times|clusters)\.npy|params\.py|spks\.npy|(_.+_)?spikes\.(times|clusters).*npy",
        name,
    ):
        source.path = (
            source.path.parent if _of_folder(source.path.parent) != "folder" else source.path
        )
    if source.path.is_dir():
        source.format = _of_folder(source.path)
    elif NEUROSUITE.fullmatch(name.replace(".clu", ".res")):
        source.format = "Neurosuite"
    else:
        source.format = _of_file(source)
    return source.format


def alf_files(folder: Path, attribute: str) -> list[Path]:
    """Return the files of an attribute of the spikes, with any namespace, clock or extra part."""
    pattern = re.compile(rf"(_.+_)?spikes\.{attribute}([._].+)?\.npy")
    return [path for path in folder.iterdir() if pattern.fullmatch(path.name)]


def suite2p_planes(folder: Path) -> list[Path]:
    indices = "", "plane*/", "suite2p/plane*/"
    return [path.parent for place in indices for path in folder.glob(f"{place}iscell.npy")]


def _of_folder(folder: Path) -> str:
    names = {path.name for path in folder.iterdir()}
    signs = {
        "Phy": "spike_times.npy" in names
        and not names.isdisjoint({"spike_clusters.npy", "spike_templates.npy"}),
        "ALF": bool(alf_files(folder, "times")),
        "Neurosuite": any(map(NEUROSUITE.fullmatch, names)),
        "SpikeInterface": "numpysorting_info.json" in names,
        "suite2p": bool(suite2p_planes(folder)),
    }
    return next((name for name, seen in signs.items() if seen), "folder")


def _of_file(source: Source) -> str:
    with source.path.open("rb") as stream:
        head = stream.read(2048)
    if head.startswith(b"\x1f\x8b"):
        with suppress(Exception), gzip.open(source.path) as unzipped:  # The text reader will say.
            head = unzipped.read(16)
            head = head if head.startswith(tuple(_UNREAD)) else b""
    for mark, kind in _UNREAD.items():
        if head.startswith(mark):
            raise source.error(f"this is {kind}.")
    binary = b"\0" in head or head.startswith(b"PAR1\x15")  # A title may start with any word.
    for mark, name in _MARKS.items():
        if head.startswith(mark) and (binary or name == "NumPy"):
            return name
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024)):
        with source.parsing("an HDF5 file"), require("h5py", "io").File(source.path) as file:
            return "NWB" if "nwb_version" in file.attrs or "nwb_version" in file else "HDF5"
    if head.startswith(b"PK"):
        with suppress(Exception), zipfile.ZipFile(source.path) as archive:
            members = archive.namelist()
            if "xl/workbook.xml" in members:
                return "Excel"
            return "NumPy" if all(name.endswith(".npy") for name in members) else "archive"
    return _SUFFIXES.get(source.path.suffix.lower(), "text") if binary else "text"

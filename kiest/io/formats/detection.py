"""The table of named formats, and recognising a file or a folder by what is in it."""

import gzip
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from kiest.io.formats import (
    alf,
    caiman,
    cellexplorer,
    inscopix,
    multichannel,
    neo,
    netpyne,
    neurosuite,
    nwb,
    phy,
    pynapple,
    sonata,
    spikeinterface,
    suite2p,
)
from kiest.io.formats.base import is_binary, is_hdf5
from kiest.io.source import Source

# If several formats fit, the first one is taken.
FORMATS = (
    phy.FORMAT,
    alf.FORMAT,
    neurosuite.FORMAT,
    sonata.FORMAT,
    spikeinterface.FORMAT,
    suite2p.FORMAT,
    cellexplorer.FORMAT,
    multichannel.FORMAT,
    caiman.FORMAT,
    netpyne.FORMAT,
    pynapple.FORMAT,
    inscopix.FORMAT,
    nwb.FORMAT,
    neo.NEUROEXPLORER,
    neo.PLEXON,
    neo.BLACKROCK,
)

# These general formats fix no layout, so kiest.io.tables and kiest.io.arrays search them for one.
TABLE_FORMATS = ("text", "Excel", "Parquet")
ARRAY_FORMATS = ("MAT", "NumPy", "HDF5", "JSON")

_HEAD_BYTES = 2048  # This reaches past the last offset at which HDF5's signature is looked for.

# What to tell the user about a format that kiest does not read, by its first bytes.
_PICKLE = "a Python pickle, which is never loaded. Save plain arrays with numpy.savez"
_R_DATA = "R data. Export a table from R with write.csv"
_UNSUPPORTED = {
    **dict.fromkeys((b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"X\n\0\0\0"), _R_DATA),
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _PICKLE),
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as XLSX or CSV",
    b"ARROW1": "an Arrow file. Write it with pandas' to_parquet",
    b"SQLite format": "an SQLite database. Export its table of spikes as CSV",
    b"NEX5": "a NEX5 file. Export it from NeuroExplorer as NEX or as text",
    b"######## Neuralynx": "a Neuralynx file. Read it with Neo, and pass the trains to bin_spikes",
}
_UNSUPPORTED_SUFFIXES = {".isxd": "an Inscopix file. Export its traces or its events as CSV"}
_TAR_SIGNATURE = b"ustar"
_TAR_OFFSET = 257
# A JSON file opens an object with a key, or a list of lists or of objects.
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])')
_ZARR_FILES = "zarr.json", ".zgroup"  # These mark a folder of Zarr, in its versions 3 and 2.

# A damaged file goes to the reader that its suffix names, which can say what is wrong with it.
_FORMAT_OF_SUFFIX = {".mat": "MAT", ".npy": "NumPy", ".npz": "NumPy", ".xlsx": "Excel"} | {
    known.suffix: known.name for known in FORMATS if known.suffix
}


def recognise(source: Source) -> str:
    """Set ``source.format`` and return it.

    It is the name of a format, or else "folder" or "archive". If the path is one of the files of
    a sorter's folder, ``source.path`` becomes that folder.
    """
    if _is_member_file(source.path) and _format_of_path(source.path.parent):
        source.path = source.path.parent
    if any((source.path / name).exists() for name in _ZARR_FILES):
        raise source.error(
            "this is a Zarr folder. If it holds a sorting, load it with spikeinterface.load, and "
            "pass that object to SynapticIsing or bin_spikes."
        )
    name = _format_of_path(source.path)
    if name is None:
        name = "folder" if source.path.is_dir() else _format_of_content(source)
    source.format = name
    return name


def _is_member_file(path: Path) -> bool:
    return any(known.member_files and known.member_files.fullmatch(path.name) for known in FORMATS)


def _format_of_path(path: Path) -> str | None:
    for known in FORMATS:
        if known.matches_path and known.matches_path(path):
            return known.name
    return None


def _format_of_content(source: Source) -> str:
    head = _read_head(source.path)
    for signature, description in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise source.error(f"this is {description}.")
    if source.path.suffix.lower() in _UNSUPPORTED_SUFFIXES:
        raise source.error(f"this is {_UNSUPPORTED_SUFFIXES[source.path.suffix.lower()]}.")
    if head.startswith(_TAR_SIGNATURE, _TAR_OFFSET) and is_binary(head):
        return "archive"
    if _JSON.match(head):
        return "JSON"
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    # This comes before the tests for HDF5, because a MAT file of version 7.3 is HDF5 too.
    if head.startswith(b"MATLAB") and is_binary(head):
        return "MAT"
    if head.startswith(b"PAR1") and is_binary(head):
        return "Parquet"
    for known in FORMATS:
        if known.matches_head and known.matches_head(source, head):
            return known.name
    if is_hdf5(head):
        return "HDF5"
    if head.startswith(b"PK"):
        with suppress(Exception):
            return _format_of_zip(source.path)
    if is_binary(head):
        return _FORMAT_OF_SUFFIX.get(source.path.suffix.lower(), "text")
    return "text"


def _read_head(path: Path) -> bytes:
    """Return a file's first bytes.

    Only text is read through gzip. So a gzipped file gives no bytes, unless what it holds is an
    archive, or has the signature of an unsupported format, as R's files do.
    """
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(b"\x1f\x8b"):
        # The text reader reports a damaged file.
        with suppress(Exception), gzip.open(path) as unzipped:
            inner_head = unzipped.read(_HEAD_BYTES)
            is_archive = inner_head.startswith(_TAR_SIGNATURE, _TAR_OFFSET)
            return inner_head if is_archive or inner_head.startswith(tuple(_UNSUPPORTED)) else b""
    return head


def _format_of_zip(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "Excel"
    return "NumPy" if all(name.endswith(".npy") for name in members) else "archive"

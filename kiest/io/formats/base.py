"""What the file of each format provides: a test that recognises the format, and a reader."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from kiest.io.arrays.variables import Variables
from kiest.io.axes import Raster
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.validation.roles import Role

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 lets a block of the user's own, of 512 bytes or a doubling of that, precede its signature.
_HDF5_OFFSETS = (0, 512, 1024)


@dataclass(frozen=True)
class Format:
    """A named format. It sets only the fields that apply to it.

    Attributes
    ----------
    name
        What ``Source.format`` and the messages call it.
    matches_path
        Recognises a folder by the names of its files, or a file by its own name.
    member_files
        The names of the files that a user may give in place of their folder.
    matches_head
        Recognises a file, given its first bytes.
    suffix
        A binary file with this suffix that nothing recognises still goes to this format's reader,
        which can then say that it is damaged.
    read_spikes, read_raster
        Read a file or a folder that was recognised.
    spikes_in_variables, raster_in_variables
        For a layout inside a MAT, NumPy or HDF5 file. They read the file's variables, and return
        None if those have another layout.
    roles
        The role of each file or variable that the reader uses, by a pattern for its name.
    """

    name: str
    matches_path: Callable[[Path], bool] | None = None
    member_files: re.Pattern[str] | None = None
    matches_head: Callable[[Source, bytes], bool] | None = None
    suffix: str | None = None
    read_spikes: Callable[[Source], Record] | None = None
    read_raster: Callable[[Source], Raster] | None = None
    spikes_in_variables: Callable[[Source, Variables], Record | None] | None = None
    raster_in_variables: Callable[[Source, Variables], "Raster | None"] | None = None
    roles: Mapping[str, Role] = field(default_factory=dict)


def is_binary(head: bytes) -> bool:
    """Test whether a file's first bytes are not text.

    A signature alone does not settle the format, since the title of a text file may start with any
    word. Parquet is tested apart, since its first bytes need not include a zero.
    """
    return b"\0" in head or head.startswith(b"PAR1\x15")


def is_hdf5(head: bytes) -> bool:
    """Test a file's first bytes for the signature of HDF5."""
    return any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS)

"""The CSV of cell traces that Inscopix exports. Its second line has the status of each cell."""

from kiest.io.axes import Raster
from kiest.io.formats.base import Format
from kiest.io.record import as_list
from kiest.io.source import Source
from kiest.io.tables.cells import tidy
from kiest.io.tables.delimited import read_rows
from kiest.io.tables.parsing import parse_table
from kiest.io.tables.raster import raster_from_table

_CORNER = "Time(s)/Cell Status"


def is_inscopix(source: Source, head: bytes) -> bool:
    """Test the second line, which lies beyond the first bytes if there are many cells."""
    if not head.lstrip(b'\xef\xbb\xbf "').startswith((b",", b";", b"\t")):
        return False
    with source.path.open("rb") as stream:
        stream.readline()
        return stream.readline().lstrip(b' "').startswith(_CORNER.encode())


def read_inscopix(source: Source) -> Raster:
    """Return the traces of the cells that were not rejected, which need a threshold."""
    rows = read_rows(source)
    if len(rows) < 3 or len(rows[0][1]) != len(rows[1][1]):
        raise source.error("its cells and their statuses do not match. Is the file truncated?")
    (line_number, names), (_, statuses), *data = rows
    table = parse_table(source, [(line_number, ["Time (s)", *names[1:]]), *data])
    chosen = as_list(source.options.get("units") or [])
    rejected = [
        column
        for column, status in enumerate(statuses[: table.n_columns])
        if tidy(status) == "rejected" and table.name(column) not in chosen
    ]
    for column in rejected:
        table.leave_out(column, "its status is rejected", is_guess=True)
    return raster_from_table(table.without(rejected), units_in_rows=False)


FORMAT = Format("Inscopix", matches_head=is_inscopix, read_raster=read_inscopix)

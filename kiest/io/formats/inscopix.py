"""The CSV of cell traces that Inscopix exports. Its second line has the status of each cell."""

from kiest.io.axes import Raster
from kiest.io.formats.base import Format
from kiest.io.options import as_list
from kiest.io.source import Source
from kiest.io.tables.finding import read_table
from kiest.io.tables.raster import raster_from_table
from kiest.io.tables.text import Text, read_text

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
    text = read_text(source)
    header, statuses, body = [*text.content.split(b"\n", 2), b"", b""][:3]
    frame = read_table(source, Text(b"Time (s)%b\n\n%b" % (header, body), text.separator))
    chosen = as_list(source.options.get("units"))
    status_of = dict(zip(text.cells(header), text.cells(statuses), strict=False))
    rejected = [x for x in frame if status_of.get(x) == "rejected" and x not in chosen]
    source.leave_out(rejected, "its status is rejected", is_guess=True)
    return raster_from_table(source, frame.drop(columns=rejected))


FORMAT = Format("Inscopix", matches_head=is_inscopix, read_raster=read_inscopix)

"""The file ``decisions.csv``, as the review page writes it or a spreadsheet saves it again."""

import csv
import io

from kiest.io.source import Source
from kiest.io.tables.text import read_text
from kiest.validation.words import tidy

NEEDED_COLUMNS = "source", "target", "decision"


def decisions_in(source: Source) -> list[dict[str, str]]:
    """Return the cells of each row below the header, by their column's name in lower case."""
    text = read_text(source)
    lines = io.StringIO(text.content.decode(errors="replace"))
    rows = iter(csv.reader(lines, delimiter=text.separator, skipinitialspace=True))
    for row in rows:
        names = [tidy(cell).lower() for cell in row]
        if set(NEEDED_COLUMNS) <= set(names):
            return [
                dict(zip(names, map(tidy, row), strict=False))
                for row in rows
                if any(map(tidy, row))
            ]
    raise source.error(f"it has no row that names the columns {', '.join(NEEDED_COLUMNS)}.")

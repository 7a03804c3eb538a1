"""Remembering the width that a raster was binned at, so that a later step can check its own.

The steps of a pipeline hand on plain arrays, which have no room for a width. So it is kept here for
as long as the array itself lives. It only ever serves to refuse a width that contradicts it, and a
copy of the array is simply not checked.
"""

import weakref

_WIDTHS: dict[int, float] = {}


def note_width(binned: object, width: float | None) -> None:
    """Remember the width of a raster, or of each raster in a list."""
    if width is None:
        return
    for raster in binned if isinstance(binned, list) else [binned]:
        _WIDTHS[id(raster)] = width
        weakref.finalize(raster, _WIDTHS.pop, id(raster), None)


def noted_width(binned: object) -> float | None:
    """Return the width of a raster or a list of them, in the unit of the times, if it is known."""
    raster = binned[0] if isinstance(binned, list | tuple) and binned else binned
    return _WIDTHS.get(id(raster))

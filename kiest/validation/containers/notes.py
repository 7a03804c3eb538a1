"""What a raster carries from one step of a pipeline to a later one.

The notes are the width of its bins, where those lie in time, and whether its gaps were filled. They
serve to refuse, and to tell the time. No fit depends on them.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from kiest.data.series import Series

# The grids are text, since pandas copies any other note whole at each operation on each trial.
_NOTES = {"bin_width": float, "grids": str, "gaps_were_filled": bool}


class NotedArray(np.ndarray):
    """An array with notes. What is computed from it, or pickled, is a plain array."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[key]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def with_notes(raster: Any, **notes: float | bool | str | None) -> Any:
    """Return an array, a sparse matrix or a DataFrame that carries notes, or a list of those."""
    notes = {name: note for name, note in notes.items() if note}
    if not notes:
        return raster
    if isinstance(raster, list):
        raster[:] = [with_notes(trial, **notes) for trial in raster]
    elif hasattr(raster, "attrs"):
        raster.attrs.update(notes)
    elif hasattr(raster, "shape") or isinstance(raster, Series):
        raster = raster.view(NotedArray) if type(raster) is np.ndarray else raster
        vars(raster).update(notes)
    return raster


def notes_of(raster: Any) -> dict[str, Any]:
    """Return the notes that ``with_notes`` gave, to a raster or to the first of a list."""
    raster = raster[0] if isinstance(raster, list | tuple) and raster else raster
    notes = raster.attrs if hasattr(raster, "attrs") else getattr(raster, "__dict__", {})
    return {name: notes[name] for name, kind in _NOTES.items() if isinstance(notes.get(name), kind)}


def with_grids(rasters: Any, grids: Iterable[tuple[float, int]]) -> Any:
    """Note the start and the number of bins of each trial."""
    return with_notes(rasters, grids=json.dumps([(float(start), int(n)) for start, n in grids]))


def grids_of(raster: Any) -> list[tuple[float, int]]:
    """Return the start and the number of bins of each trial that was binned along with this."""
    return list(map(tuple, json.loads(notes_of(raster).get("grids", "[]"))))


def width_of(raster: Any) -> float | None:
    """Return the width of the bins, in the unit of the spike times, or None."""
    return notes_of(raster).get("bin_width")

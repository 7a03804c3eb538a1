"""The positions of units, which a reader passes on if it can, and otherwise does without."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.spikes.grouping import are_whole_numbers
from kiest.validation.spikes.unit_facts import MAX_COORDINATES

# Micrometres between electrodes that are known only by number. No spike is seen this far away.
ELECTRODE_SPACING = 1000.0

_MAX_CAUSE_LENGTH = 200  # The characters of an error's message that a guess quotes.


class Places(NamedTuple):
    """Each unit's coordinates, and their origin in words that fit "Positions come from ..."."""

    by_unit: Mapping[Hashable, ArrayLike]
    origin: str


def optional_positions(source: Source, read: Callable[[], Places | None]) -> dict[Hashable, Array]:
    """Return the positions that ``read`` finds, and tell the source what became of them.

    ``read`` returns None if the file has no positions. The spikes are of use without them, so
    whatever it raises is only reported. A unit whose coordinates are not finite has no position.
    """
    try:
        places = read()
        if places is None:
            return {}
        positions = _checked(places)
    except Exception as error:
        cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH].rstrip(".")
        source.guesses.append(
            f"The units' positions could not be read, and were left out: {cause}."
        )
        return {}
    source.facts.append(f"Positions of {len(positions):,} unit(s) come from {places.origin}.")
    return positions


def _checked(places: Places) -> dict[Hashable, Array]:
    """Return the finite positions as vectors, or raise ``ValueError`` if they are of no use."""
    rows = {unit: np.array(row, float, ndmin=1) for unit, row in places.by_unit.items()}
    shapes = {row.shape for row in rows.values()}
    allowed_shapes = {(length,) for length in range(1, MAX_COORDINATES + 1)}
    if len(shapes) > 1 or not shapes <= allowed_shapes:
        raise ValueError(f"the units do not all have the same 1 to {MAX_COORDINATES} coordinates")
    positions = {unit: row for unit, row in rows.items() if np.isfinite(row).all()}
    if not positions:
        raise ValueError(f"no unit has finite coordinates in {places.origin}")
    return positions


def on_electrodes(units: Iterable[Hashable], numbers: ArrayLike, name: str) -> Places:
    """Give the units of one electrode the same place, far from those of any other.

    ``numbers`` has each unit's electrode, and ``name`` says what they are, such as "shanks".
    """
    labels = list(units)
    coordinates = ELECTRODE_SPACING * np.ravel(numbers).astype(float)
    if len(coordinates) != len(labels):
        raise ValueError(f"there are {len(labels)} units, but {len(coordinates)} {name}")
    origin = f"their {name}, which were placed {ELECTRODE_SPACING:g} µm apart"
    return Places(dict(zip(labels, coordinates, strict=True)), origin)


def rows_at(table: Array, indices: ArrayLike, name: str) -> Array:
    """Return rows of the table ``name``. Unlike in NumPy, a negative index is an error."""
    numbers = np.asarray(indices)
    if not are_whole_numbers(numbers) or ((numbers < 0) | (numbers >= len(table))).any():
        raise ValueError(f"{name} has {len(table)} rows, and a unit refers to one that it lacks")
    rows: Array = table[numbers.astype(int)]
    return rows

"""Joining two things by their labels: units, trials or times. A mismatch is an error."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

# Times that were written with different numbers of digits agree to so many decimals of a second.
_DECIMALS_OF_A_TIME = 6


def places_of(wanted: Collection[object], offered: Collection[object], what: str) -> Array:
    """Return the place in ``offered`` of each ``wanted`` label. Tuples are labels of several parts.

    Labels are compared as text, so 3, 3.0 and "3" are one label. ``what`` names the owner of
    ``offered`` in an error message.
    """
    place_of: dict[str, int] = {}
    for place, label in enumerate(map(as_text, offered)):
        if place_of.setdefault(label, place) != place:
            raise ValueError(f"{what} has {label!r} twice, so it cannot be matched by label.")
    labels = list(map(as_text, wanted))
    absent = [label for label in dict.fromkeys(labels) if label not in place_of]
    if absent:
        others = f" and {len(absent) - 1:,} more" if len(absent) > 1 else ""
        example = f"; it has {next(iter(place_of))!r} first" if place_of else ""
        raise ValueError(
            f"{what} has nothing for {absent[0]!r}{others}, so it cannot be matched by "
            f"label{example}."
        )
    return np.array([place_of[label] for label in labels], int)


def as_text(label: object) -> str:
    """Return the text by which a label is matched."""
    if isinstance(label, tuple):
        return ", ".join(map(as_text, label))
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating):
        rounded = round(float(label), _DECIMALS_OF_A_TIME)
        return str(int(rounded) if rounded.is_integer() else rounded)
    return str(label)


def rows_of(columns: Sequence[Array]) -> list[Hashable]:
    """Return one label for each row of some columns of labels."""
    return list(zip(*columns, strict=True))


def as_array(labels: Any) -> Array:
    """Convert a column or a level. Periods and intervals give their starts. Dates are in UTC."""
    labels = getattr(labels, "array", labels)
    if is_instance(labels, "pandas.arrays", "PeriodArray"):
        labels = labels.to_timestamp()
    elif is_instance(labels, "pandas.arrays", "IntervalArray"):
        labels = labels.left.array
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    return np.asarray(labels)


def in_order_of(values: Any, labels: Sequence[Array], what: str) -> Any:
    """Put a Series in the order of the data's ``labels``. Anything else is returned as it is."""
    if not is_instance(values, "pandas", "Series"):
        return values
    levels = [as_array(values.index.get_level_values(k)) for k in range(values.index.nlevels)]
    places = _places_by_level(levels, labels, what)
    return values.to_numpy() if places is None else values.to_numpy()[places]


def _places_by_level(levels: Sequence[Array], columns: Sequence[Array], what: str) -> Array | None:
    """Return the entry of an index for each row of the data, or None to go by position.

    ``levels`` are those of the index, and ``columns`` label the rows of the data, by trial or by
    time. An index that only numbers its entries is no label, unless the data have the same.
    """
    offered = [set(map(as_text, level)) for level in levels]
    distinct = [set(map(as_text, np.unique(column))) for column in columns]
    chosen: list[int] = []
    for labels in offered:
        fitting = [k for k, own in enumerate(distinct) if own <= labels and k not in chosen]
        # Of the columns that the level covers, the one with the most labels is the same thing.
        chosen += sorted(fitting, key=lambda k: -len(distinct[k]))[:1]
    is_numbered = len(levels) == 1 and np.array_equal(levels[0], np.arange(len(levels[0])))
    if is_numbered and not (chosen and distinct[chosen[0]] == offered[0]):
        return None
    if not columns:
        if any(level.dtype.kind not in "iu" for level in levels):
            warn(what, f"{what} has labels but the data have none, so it was matched by position.")
        return None
    if len(chosen) < len(levels):  # The closest columns give the error its example.
        overlaps = [max(len(own & labels) / len(own) for labels in offered) for own in distinct]
        chosen = sorted(np.argsort(overlaps, kind="stable")[::-1][: len(levels)].tolist())
    return places_of(rows_of([columns[k] for k in chosen]), rows_of(levels), what)

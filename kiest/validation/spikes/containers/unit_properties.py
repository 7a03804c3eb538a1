"""Finding the positions and the quality of units among the properties that a library keeps."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kiest.runtime.types import Array

# The names under which SpikeInterface, Phy and Kilosort keep these, with the first one preferred.
_POSITION_NAMES = "unit_locations", "location", "gt_unit_locations"
_QUALITY_NAMES = "quality", "KSLabel"
_AXIS_NAMES = "x", "y", "z"
PROPERTY_NAMES = _POSITION_NAMES + _QUALITY_NAMES + _AXIS_NAMES


def find_positions(
    labels: Sequence[Hashable], properties: Mapping[str, ArrayLike]
) -> dict[Hashable, Array]:
    """Return each unit's coordinates, from a table of them or from the columns x, y and z."""
    tables = [np.asarray(properties[name]) for name in _POSITION_NAMES if name in properties]
    axes = [properties[name] for name in _AXIS_NAMES if name in properties]
    if axes:
        tables.append(np.column_stack(axes))
    for table in tables:
        if table.ndim == 2 and table.dtype.kind in "iuf":  # A "location" may name a brain area.
            rows = zip(labels, table.astype(float), strict=True)
            return {label: row for label, row in rows if np.isfinite(row).all()}
    return {}


def find_quality(
    labels: Sequence[Hashable], properties: Mapping[str, ArrayLike]
) -> dict[Hashable, str]:
    """Return each unit's label from curation, such as "good" or "mua"."""
    for name in _QUALITY_NAMES:
        if name in properties:
            pairs = zip(labels, np.asarray(properties[name]).tolist(), strict=True)
            return {label: word for label, word in pairs if isinstance(word, str) and word}
    return {}

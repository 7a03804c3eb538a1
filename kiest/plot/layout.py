"""Where each unit is drawn in the network, within the unit square."""

from typing import NamedTuple

import numpy as np

from kiest.runtime.extras import require
from kiest.runtime.types import Array

_MOST_ON_A_CIRCLE = 40  # With more units, the arrows across a circle hide one another.
# A probe is far longer than it is wide. An axis under this share of the other is stretched.
_NARROW = 0.3
_STRETCHED_WIDTH = 0.9
# Units that have one position are drawn apart by this share of the mean distance between units.
_SPREAD_ON_AN_ELECTRODE = 0.25
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_ROW_WITHOUT_POSITIONS = 0.1  # The share of the height for units whose position is not known.
_FILLED_SHARE = 0.92  # The rest of a group's square keeps it apart from the next.


class Layout(NamedTuple):
    """A point for each unit, which is NaN if it is not drawn, and a sentence that explains them."""

    points: Array
    note: str


def lay_out(n_units: int, synapses: Array, positions: Array | None) -> Layout:
    """Place the units, given the two ends of each synapse. Unknown ``positions`` are NaN."""
    if positions is not None and (np.fmax.reduce(positions) > np.fmin.reduce(positions)).any():
        return at_positions(positions)
    if n_units <= _MOST_ON_A_CIRCLE:
        angles = 2 * np.pi * np.arange(n_units) / n_units
        points = 0.5 + 0.5 * np.column_stack([np.sin(angles), -np.cos(angles)])
        return Layout(points, "The units stand on a circle, since no positions tell them apart.")
    note = "For want of positions, connected units are drawn together, and others are left out."
    return Layout(_by_connections(n_units, synapses), note)


def at_positions(positions: Array) -> Layout:
    """Place the units where they were recorded. As on a page, the second axis runs downwards."""
    is_known = np.isfinite(positions).all(axis=1)
    known = np.pad(positions[is_known], ((0, 0), (0, 1)))  # One coordinate gets a second.
    axes = np.sort(np.argsort(-np.ptp(known, axis=0), kind="stable")[:2])
    known = known[:, axes]
    extents = np.ptp(known, axis=0)
    size = " by ".join(f"{extent:,.0f}" for extent in extents if extent > 0)
    note = f"The units stand at their positions, over {size} µm."
    if positions.shape[1] > len(axes):
        note += f" Coordinates {axes[0] + 1} and {axes[1] + 1} are shown."
    shares = extents / max(extents.max(), np.finfo(float).tiny)
    if 0 < shares.min() < _NARROW:
        note += " The narrow axis is stretched."
        shares[shares.argmin()] = _STRETCHED_WIDTH
    centred = (known - known.min(axis=0)) - extents / 2
    placed = centred / np.where(extents > 0, extents, 1) * shares
    placed[:, 1] *= -1  # On the page, y grows downwards.

    # Units on one electrode are spread around it, like the seeds of a sunflower.
    _, electrodes = np.unique(known, axis=0, return_inverse=True)
    electrodes = electrodes.ravel()
    turns = np.tril(electrodes[:, None] == electrodes, -1).sum(axis=1)
    radii = _SPREAD_ON_AN_ELECTRODE * np.sqrt(turns / len(known))
    angles = _GOLDEN_ANGLE * turns
    placed += radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    points = np.ones((len(positions), 2))
    points[is_known] = 0.5 + placed / max(2 * np.abs(placed).max(), 1)
    n_unknown = np.count_nonzero(~is_known)
    if n_unknown:
        points[is_known, 1] *= 1 - _ROW_WITHOUT_POSITIONS
        points[~is_known, 0] = (np.arange(n_unknown) + 0.5) / n_unknown
        note += " Those without a position are in the bottom row."
    return Layout(points, note)


def _by_connections(n_units: int, synapses: Array) -> Array:
    """Lay each connected group out by springs, in a square whose area grows with its size."""
    networkx = require("networkx", "plot")
    graph = networkx.Graph(synapses.tolist())
    groups = sorted(networkx.connected_components(graph), key=len, reverse=True)
    points = np.full((n_units, 2), np.nan)
    if not groups:
        return points

    # The squares are put in rows, from the largest down.
    width = 1.05 * np.sqrt(len(graph))
    left = top = row_height = 0.0
    for group in groups:
        side = np.sqrt(len(group))
        if left + side > width:
            left = 0.0
            top += row_height
            row_height = 0.0
        springs = networkx.spring_layout(graph.subgraph(group), seed=0)
        relaxed = np.array(list(springs.values()))
        # Springs crowd the middle of a group. The ranks along each axis fill its square evenly.
        ranks = (relaxed.argsort(axis=0).argsort(axis=0) + 0.5) / len(group)
        points[list(springs)] = np.array([left, top]) + side * _FILLED_SHARE * ranks
        left += side
        row_height = max(row_height, side)
    points -= np.nanmin(points, axis=0)
    scaled: Array = points / np.maximum(np.nanmax(points, axis=0), np.nanmax(points) / 2)
    return scaled

"""Which pairs show a fault of spike sorting, and which of those should be merged.

A user who merges two good units destroys both. So a fault that the search finds is only a flag,
unless the counts themselves show one cell: a real share of the spikes, or a hole that is too wide
for the detector's dead time.
"""

from typing import NamedTuple

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.duplicates import SharedSpikes
from kiest.solvers.synapses.events import Witnesses
from kiest.solvers.synapses.holes import Holes
from kiest.solvers.synapses.shapes import Library
from kiest.solvers.synapses.verdicts import ARTEFACTS, DUPLICATES, NONE, SPLIT_CELL, PairSummary


class SortingFaults(NamedTuple):
    """For each pair: its place in ``ARTEFACTS``, and the verdict that says to merge it, or NONE."""

    artefact: Array
    merge: Array

    @classmethod
    def of(
        cls,
        summary: PairSummary,
        shared: SharedSpikes,
        holes: Holes,
        witnesses: Witnesses,
        library: Library,
    ) -> "SortingFaults":
        has_duplicates = summary.rivals[:, DUPLICATES] > 0.5
        are_duplicates = shared.is_sharp & (shared.is_copy | has_duplicates)
        are_duplicates &= library.stretch == 1  # In wide bins, a synapse would look like them.
        rows = np.flatnonzero(are_duplicates)
        are_duplicates[rows] = ~witnesses.explain_coincidences(rows)
        is_split = (summary.has_hole > 0.5) & holes.is_one_cell
        merge = np.select([is_split, are_duplicates], [SPLIT_CELL, DUPLICATES], NONE)

        # The search misses a hole that the other units of the electrode predict.
        has_hole = (holes.radius > 0) & (holes.radius < BELIEFS.collision_reach)
        has_hole |= summary.has_hole > 0.5
        duplicates, hole = map(ARTEFACTS.index, ("duplicates", "hole"))
        signs = [merge == DUPLICATES, has_hole, has_duplicates]
        return cls(np.select(signs, [duplicates, hole, duplicates]), merge)

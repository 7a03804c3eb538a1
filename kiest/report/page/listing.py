"""Choosing the pairs that a page lists, which cannot be all of them."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kiest.inspection.decisions import MERGE_VERDICTS, SYMMETRIC_VERDICTS
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# The page's menu has these three groups, and one for each other verdict.
SIGNIFICANT, DOUBTFUL, TO_MERGE = "significant", "synapse (not significant)", "to merge"
# Each listed pair adds about 2 kB to the page, so these bound its size.
_MOST_OF_A_TASK = 5000  # Of each of those three groups, which a reviewer works through.
_MOST_OF_A_VERDICT = 30  # Of each other verdict, for comparison.
STRONGEST_OF_A_UNIT = 2  # Of its inputs, and of its outputs.


class Listing(NamedTuple):
    """The rows to list, with the column "group", and the number of pairs that each group has."""

    pairs: DataFrame
    totals: dict[str, int]


def choose_pairs(table: DataFrame, n_units: int, is_decided: Array) -> Listing:
    """Choose among the rows of a table, whose columns "first" and "second" number their units.

    Two rows with the same symmetric verdict are one pair, which the more credible row stands for.
    """
    first, second = table["first"].to_numpy(), table["second"].to_numpy()
    verdicts = table["verdict"].to_numpy(object)
    rows = np.arange(len(table))
    row_of = np.zeros((n_units, n_units), int)
    row_of[first, second] = rows
    reverse = row_of[second, first]
    is_twin = table["verdict"].isin(SYMMETRIC_VERDICTS).to_numpy() & (verdicts == verdicts[reverse])
    stands_for = np.where(is_twin, np.minimum(rows, reverse), rows)

    groups = np.select(
        [table["significant"], verdicts == "synapse", table["verdict"].isin(MERGE_VERDICTS)],
        [SIGNIFICANT, DOUBTFUL, TO_MERGE],
        verdicts,
    )
    totals = Counter(groups[stands_for == rows].tolist())
    stands_for[is_decided] = rows[is_decided]
    pairs = table.assign(group=groups, rank=rows + 1).set_axis(rows)[stands_for == rows]
    is_merge = pairs["group"] == TO_MERGE
    pairs = pairs.loc[[*pairs.index[~is_merge], *_by_evidence(pairs[is_merge])]]
    is_task = pairs["group"].isin([SIGNIFICANT, DOUBTFUL, TO_MERGE])
    is_listed = pairs.groupby("group").cumcount() < np.where(
        is_task, _MOST_OF_A_TASK, _MOST_OF_A_VERDICT
    )
    is_wanted = is_decided.copy()
    for end in "first", "second":
        is_wanted |= table.groupby(end).cumcount().to_numpy() < STRONGEST_OF_A_UNIT
    is_listed |= pairs.index.isin(stands_for[is_wanted])
    return Listing(pairs[is_listed], dict(totals))


def _by_evidence(merges: DataFrame) -> list[int]:
    """Put split cells first, by their smaller part's spikes, then duplicates by their share."""
    is_split = merges["verdict"] == "split cell"
    n_spikes = np.minimum(merges["source_spikes"], merges["target_spikes"])
    evidence = np.where(is_split, 1 + n_spikes, merges["shared_spikes"].fillna(0))
    return list(merges.index[np.argsort(-evidence, kind="stable")])

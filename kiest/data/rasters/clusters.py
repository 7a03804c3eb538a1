"""The parts of some data that are nearly independent, and so can be drawn or left out whole."""

from typing import NamedTuple

import numpy as np

from kiest.data.rasters.row_labels import mostly_repeats
from kiest.data.rasters.trials import Trials
from kiest.runtime.types import Array


class Clusters(NamedTuple):
    """The index of each row's cluster, and what the clusters are: subjects, trials or blocks.

    ``labels`` are the names of the clusters, if the user gave them any.
    """

    of_row: Array
    kind: str
    labels: Array | None = None

    @property
    def n_clusters(self) -> int:
        return int(self.of_row.max()) + 1

    def effective_number(self) -> float:
        """Return (Σ n)² / Σ n² for clusters of n rows. A few long ones count as few."""
        sizes = np.bincount(self.of_row).astype(float)
        return float(sizes.sum() ** 2 / (sizes**2).sum())


def natural_clusters(trials: Trials) -> Clusters:
    """Return the coarsest division that the data show: into subjects if they do, or else trials."""
    subjects = trials.subjects
    if subjects is not None and len(subjects) > 1:
        present, of_row = np.unique(subjects.of_row, return_inverse=True)
        is_named = np.array_equal(subjects.keys, subjects.labels.astype(str))
        return Clusters(of_row, "subjects", subjects.labels[present] if is_named else None)
    if trials.n_recordings > 1:
        return _between(trials.given_bounds)

    origins = trials.origins
    coarsest = _between(origins)
    if trials.layout == "recording":
        for labels in filter(mostly_repeats, trials.labels):
            in_order = labels if trials.order is None else labels[trials.order]
            # A label that names trials or subjects changes only where time begins again.
            names, of_origin = np.unique(in_order[origins[:-1]], return_inverse=True)
            n_runs = np.count_nonzero(np.diff(of_origin)) + 1
            if 1 < n_runs <= coarsest.n_clusters and n_runs == len(names):
                coarsest = Clusters(np.repeat(of_origin, np.diff(origins)), "trials", names)
    return coarsest


def blocks_of_time(trials: Trials, length: int) -> Clusters:
    """Cut the data into consecutive blocks of ``length`` transitions, whatever their trials.

    Rows with no transitions at all are patterns with no order in time, and count one each.
    """
    counts = trials.has_next() if trials.n_transitions else np.ones(trials.n_rows, bool)
    n_before = np.maximum(np.cumsum(counts) - 1, 0)
    return Clusters(n_before // length, "blocks")


def _between(bounds: Array) -> Clusters:
    return Clusters(np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), "trials")

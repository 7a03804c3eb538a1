"""Units that some trials do not list: silent there, or never recorded.

A table of spikes lists no unit that stayed silent, so a unit may well be absent from a short trial.
But one that is absent for long was not recorded, and taking it for silent would couple it to every
other such unit.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

# A unit that would have fired so many spikes in a run of trials was not silent by chance.
_MOST_SPIKES_MISSED = 50


def long_absence(counts: Sequence[Mapping[Hashable, int]]) -> tuple[str, int] | None:
    """Return a unit that is absent for too long, and the trial from which it is, if there is one.

    ``counts`` has, for each trial, the spikes of each unit that it lists.
    """
    by_text = [{str(unit): n for unit, n in trial.items()} for trial in counts]
    units = dict.fromkeys(unit for trial in by_text for unit in trial)
    if all(len(trial) == len(units) for trial in by_text):
        return None
    sizes = np.array([sum(trial.values()) for trial in counts], float)
    for unit in units:
        is_listed = np.array([unit in trial for trial in by_text])
        # Its first spike in a trial is why it is listed there, and says nothing of its rate.
        n_spikes = sum(max(trial.get(unit, 0) - 1, 0) for trial in by_text)
        share = n_spikes / max(sizes[is_listed].sum(), 1)
        runs = np.cumsum(is_listed)
        n_missed = np.bincount(runs, share * sizes * ~is_listed)
        if n_missed.max() >= _MOST_SPIKES_MISSED:
            return unit, int(np.argmax(~is_listed & (runs == n_missed.argmax())))
    return None

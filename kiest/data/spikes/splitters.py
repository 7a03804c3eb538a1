"""Noticing that cross-validation has split one recording by its units.

A splitter cuts its input along the first axis. For the spike times of one recording that axis is
the units, so a model would be fitted on some units and scored on others. What reaches ``fit`` is a
valid list of trains, which does not show the mistake. Only the splitter's own input does.
"""

import inspect
from collections.abc import Sized

from kiest.data.spikes.containers import are_spike_times, holds_trials

# cross_validate and the searches fit each fold in a function of this package, which holds the
# whole data set in its argument X.
_CROSS_VALIDATION = "sklearn.model_selection"


def refuse_split_units(fold: Sized) -> None:
    """Refuse a single recording if scikit-learn has cut it from one with more units."""
    whole = _data_being_split()
    if not isinstance(whole, Sized) or holds_trials(whole) or not are_spike_times(whole):
        return
    if len(fold) < len(whole):
        raise ValueError(
            f"Cross-validation took the {len(whole)} units of one recording for samples, and would "
            "fit on some units and score on others. Give it trials instead: "
            "SpikeTrains(trains).split(n) cuts a recording in time."
        )


def _data_being_split() -> object:
    """Return the input of the cross-validation that has called kiest, if one has."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_CROSS_VALIDATION):
            return frame.f_locals.get("X")
        frame = frame.f_back
    return None

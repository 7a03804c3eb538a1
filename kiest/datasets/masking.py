"""Turning entries of a complete recording into missing values."""

from typing import Any

import numpy as np

from kiest.runtime.arguments import check_number
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Seed
from kiest.validation.containers import RasterAdapter, RasterInput


def mask_at_random(spins: Any, fraction: float, *, random_state: Seed = None) -> Any:
    """Return a copy of ``spins`` in which randomly chosen entries are set to NaN.

    Parameters
    ----------
    spins : array, DataFrame, labelled array, or a list of them
        One recording of shape (n_steps, n_spins), or several trials. It is not modified.
    fraction : float
        The fraction of the entries to hide, from 0 to 1.
    random_state : int, Generator or None
        The source of randomness. Pass an int to get the same result on every call.

    Returns
    -------
    masked
        A floating-point copy of ``spins``, with the same shape and labels.

    Examples
    --------
    >>> import numpy as np
    >>> int(np.isnan(mask_at_random(np.ones((10, 4)), 0.25, random_state=0)).sum())
    10
    """
    check_number("fraction", fraction, 0, 1)
    rng = make_generator(random_state)

    def mask_recording(recording: RasterAdapter) -> object:
        # In C order, the reshape below is a view, so that writing to it changes the values.
        values = np.array(recording.read(slice(None)), float, order="C")
        n_hidden = round(fraction * values.size)
        hidden_indices = rng.choice(values.size, n_hidden, replace=False)
        values.reshape(-1)[hidden_indices] = np.nan
        return recording.like(values)

    return RasterInput.of(spins).map(mask_recording)

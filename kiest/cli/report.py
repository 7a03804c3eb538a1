"""One picture of a fit."""

from pathlib import Path
from typing import Any

import numpy as np

from kiest import plot
from kiest.data.rasters.trials import Trials
from kiest.io.writing import atomically
from kiest.plot.display import literal
from kiest.runtime.extras import require

_ENTRIES, _STRETCHES = 2**26, 20


def write_report(
    path: Path, title: str, model: Any, trials: Trials, table: Any, true: Any = None, seed: int = 0
) -> None:
    """Draw the data, the couplings, the network, and the model against the data."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(14, 11), layout="constrained")
    top, middle, bottom = figure.subfigures(3, 1, height_ratios=[1.1, 1.6, 1])
    figure.suptitle(literal(title), fontsize="x-large")
    plot.RasterDisplay.from_spins(trials, ax=top.subplots())
    has_lags = len(model.terms_.couplings) > 1
    axes = middle.subplots(1, 2 + (true is not None or trials.missing is not None or has_lags))
    plot.CouplingDisplay.from_estimator(model, ax=axes[0])
    if table is None:
        plot.NetworkDisplay.from_estimator(model, ax=axes[1])
    else:
        plot.NetworkDisplay.from_table(table, ax=axes[1])
    if true is not None:
        plot.RecoveryDisplay.from_estimator(model, true, ax=axes[2])
    elif trials.missing is not None:
        plot.DiscrepancyDisplay.from_estimator(model, ax=axes[2])
    elif has_lags:
        found: Any = (
            ()
            if table is None
            else table[table["significant"]][["source", "target"]].drop_duplicates()
        )
        plot.FilterDisplay.from_estimator(model, found.values[:6] if len(found) else 6, ax=axes[2])
    plot.StatisticsDisplay.from_estimator(
        model, _enough_of(model, trials), random_state=seed, ax=bottom.subplots(1, 4)
    )
    with atomically(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _enough_of(model: Any, trials: Trials) -> Trials:
    """Return evenly spaced stretches of a recording that is far longer than the simulation."""
    length = _ENTRIES // trials.n_spins // _STRETCHES
    if trials.n_rows <= length * _STRETCHES or model.terms_.varies_in_time:
        return trials
    starts = np.linspace(0, trials.n_rows - length, _STRETCHES).astype(int)
    return trials.of_rows([np.arange(start, start + length) for start in starts])

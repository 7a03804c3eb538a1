"""``kiest fit --method potts``: fit units with several states, and write the results."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import clone

from kiest import KineticPotts, plot
from kiest.cli.held_out import HELD_OUT_FRACTION, print_worse_than_none
from kiest.cli.options import flag_of
from kiest.cli.reading import SPIKE_OPTIONS, listing, open_file, print_how_read
from kiest.data.readers.states import StateReader
from kiest.data.states import StateSeries
from kiest.io.readers import spins_of
from kiest.plot.display import literal
from kiest.runtime.extras import require
from kiest.runtime.reporting import deferred_warnings

if TYPE_CHECKING:
    from pandas import DataFrame

_OPTIONS_OF_BINARY_UNITS = (
    *("binarize", "binarize_sd", "changes", "bin_width", "start", "stop", "missing", "hidden"),
    *("l1_ratio", "n_lags", "n_basis", "population", "covariates", "covariate_lags", "subjects"),
    *("same_step", "pool_lags", "test_covariates", "null", "alternative"),
    *SPIKE_OPTIONS,
)
_NO_COUPLINGS = 1e12  # A penalty that leaves only the fields.


def read_states(options: Namespace) -> StateSeries:
    """Read a file whose entries are states, and print what it holds."""
    inapplicable = [
        name for name in _OPTIONS_OF_BINARY_UNITS if vars(options).get(name) is not None
    ]
    if getattr(options, "remove_bursts", False):
        inapplicable.append("remove_bursts")
    if inapplicable:
        raise ValueError(f"--method potts takes no {flag_of(inapplicable[0])}.")
    if options.units is not None and options.units.isdecimal():
        raise ValueError("No state counts as active with --method potts, so name the --units.")
    source = open_file(options, as_spikes=False)
    source.options["states"] = True
    source.option("states")  # It has no effect on a file of numbers, which is no mistake here.
    held = spins_of(source)
    print_how_read(source, options)
    series = StateReader("KineticPotts").read(held)
    rows = series.rows
    print(f"  {rows.n_spins:,} units, {rows.n_rows:,} steps in {rows.n_trials:,} trial(s).")
    print(f"  The states are {listing(series.states.tolist())}.")
    return series


def print_held_out_scores(model: KineticPotts, series: StateSeries) -> None:
    """Refit without the end of the data, and score the model and independent units on that end."""
    n_rows = series.rows.n_rows
    is_held_out = np.arange(n_rows) >= round(n_rows * (1 - HELD_OUT_FRACTION))
    train, test = (
        replace(series, rows=replace(series.rows, weights=flags * 1.0 * series.rows.has_next()))
        for flags in (~is_held_out, is_held_out)
    )
    if not test.rows.total_weight or np.count_nonzero(train.mean()) == series.n_units:
        print("The recording is too short to hold any of it out.")
        return
    with deferred_warnings() as pending_warnings:
        score = clone(model).fit(train).score(test)
        baseline = KineticPotts(alpha=_NO_COUPLINGS).fit(train).score(test)
        pending_warnings.clear()  # The fit to all the data has already given its warnings.
    print(
        f"Held-out log-likelihood on the last {is_held_out.sum():,} steps, "
        "in nats per unit and step:"
    )
    print(f"  {score:.5f}  potts")
    print(f"  {baseline:.5f}  independent units")
    if score < baseline:
        print_worse_than_none("a larger --alpha")


def state_couplings(model: KineticPotts, series: StateSeries) -> DataFrame:
    """Return a row for each state of each target and each state of each source."""
    is_taken = model.mean_ > 0
    targets, target_states, sources, source_states = np.nonzero(
        np.multiply.outer(is_taken, is_taken)
    )
    units = np.arange(series.n_units) if series.rows.names is None else series.rows.names
    columns = {
        "source": units[sources],
        "source_state": model.states_[source_states],
        "target": units[targets],
        "target_state": model.states_[target_states],
        "coef": model.state_coef_[targets, target_states, sources, source_states],
    }
    return require("pandas", "plot").DataFrame(columns)


def write_report(model: KineticPotts, edges: DataFrame | None, path: Path, title: str) -> None:
    """Write a PNG of the pairs' strengths, and of the network."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(12, 5.5), layout="constrained")
    figure.suptitle(literal(title), fontsize="x-large")
    left, right = figure.subplots(1, 2)
    image = plot.CouplingDisplay.from_estimator(model, ax=left).im_
    image.set(cmap="Reds", clim=(0, image.get_clim()[1]))  # A strength has no sign.
    left.set_title("Strength of each pair, over all its states")
    if edges is None:
        plot.NetworkDisplay.from_estimator(model, ax=right)
    else:
        plot.NetworkDisplay.from_table(edges, ax=right)
    figure.savefig(path, dpi=110)

"""``kiest compare``: test whether the network differs between two conditions."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import kiest
from kiest.cli.methods import METHODS, add_method_options, build_estimator, without_bursts
from kiest.cli.options import add_reading_options, flag_of, given_options
from kiest.cli.reading import RASTER_OPTIONS, SPIKE_OPTIONS, read_file, read_trains
from kiest.cli.results import (
    EDGE_DIGITS,
    add_result_options,
    check_result_options,
    print_files_written,
)
from kiest.cli.synapse_options import (
    SYNAPSE_OPTIONS,
    add_synapse_options,
    build_synaptic_estimator,
)
from kiest.estimators.base import IsingEstimator
from kiest.inspection import compare_edges
from kiest.io import read_spikes, read_spins
from kiest.io.writing import all_together, write_csv
from kiest.plot import DifferenceDisplay, NetworkDisplay
from kiest.preprocessing import BurstRemover
from kiest.runtime.extras import require
from kiest.runtime.reporting import deferred_warnings

if TYPE_CHECKING:
    from pandas import DataFrame

_RESULT_FILES = ("differences.csv", "report.png")
_SYNAPSES = "synapses"  # The --method that compares the synapses in spike times.
_OPTIONS_OF_BINNED_FITS = (
    *("alpha", "l1_ratio", "n_lags", "n_basis", "population", "covariates", "covariate_lags"),
    *("subjects", "bin_width", "missing", "binarize", "binarize_sd", *RASTER_OPTIONS),
)


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="a file or a folder for each condition")
    add_result_options(parser)
    add(
        "--split",
        type=float,
        metavar="SECONDS",
        help="read the files as one recording of spike times, and compare the time before this "
        "with the time after",
    )
    add("--paired", action="store_true", help="the same subjects or trials are in both")
    add_method_options(parser, [*METHODS, _SYNAPSES], "synapses for spike times, and otherwise ml")
    add_synapse_options(parser)
    add(
        "--seed",
        type=int,
        default=0,
        help="the seed for filling gaps, and for the test of the whole network (default: 0)",
    )
    add_reading_options(parser)


def run(options: Namespace) -> None:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(12, 5.5), layout="constrained")
    check_result_options(options, _RESULT_FILES)
    if options.units is not None and options.units.isdecimal():
        raise ValueError("The most active units may differ between the files: name the --units.")
    conditions = _options_of_conditions(options)
    if options.method is None:
        options.method = _SYNAPSES if _holds_spike_times(options) else "ml"
    prepare = _prepare_synapses if options.method == _SYNAPSES else _prepare_binned_fit
    estimator, data = prepare(options, list(conditions.values()))

    print(f"Comparing {type(estimator).__name__} in the two conditions.", flush=True)
    table = compare_edges(
        estimator,
        dict(zip(conditions, data, strict=True)),
        paired=options.paired,
        fdr=options.fdr,
        random_state=options.seed,
        n_jobs=options.n_jobs,
    )
    _print_findings(table, options.fdr)

    left, right = figure.subplots(1, 2)
    DifferenceDisplay.from_table(table, ax=left)
    NetworkDisplay.from_table(table, ax=right)
    with all_together(options.out, _RESULT_FILES) as staging_folder:
        write_csv(table, staging_folder / "differences.csv", index=False, n_digits=EDGE_DIGITS)
        figure.savefig(staging_folder / "report.png", dpi=110)
    print_files_written(options.out, _RESULT_FILES)


def _options_of_conditions(options: Namespace) -> dict[str, Namespace]:
    """Return the name of each condition, with the options that read its data."""

    def changed(**changes: object) -> Namespace:
        return Namespace(**(vars(options) | changes))

    if options.split is not None:
        start = -math.inf if options.start is None else options.start
        stop = math.inf if options.stop is None else options.stop
        if not start < options.split < stop:
            raise ValueError("--split must be a time after any --start and before any --stop.")
        return {"before": changed(stop=options.split), "after": changed(start=options.split)}
    if len(options.files) != 2:
        raise ValueError(
            f"Give two files, one for each condition; got {len(options.files)}. If both conditions "
            "are in one recording of spike times, say where the second starts with --split."
        )
    names = _condition_names(options.files)
    return {name: changed(files=[path]) for name, path in zip(names, options.files, strict=True)}


def _holds_spike_times(options: Namespace) -> bool:
    """Test whether the first file is to be read as spike times, with no bins."""
    if given_options(options, *_OPTIONS_OF_BINNED_FITS) or options.remove_bursts:
        return False
    if given_options(options, *SYNAPSE_OPTIONS, *SPIKE_OPTIONS, "split"):
        return True
    with deferred_warnings() as warnings:
        is_read = [_can_read(reader, options.files[0]) for reader in (read_spins, read_spikes)]
        warnings.clear()  # The file is read again, with the options that were given.
    return is_read == [False, True]


def _can_read(reader: Callable[[Path], object], path: Path) -> bool:
    try:
        reader(path)
    except ValueError:
        return False
    return True


def _prepare_synapses(
    options: Namespace, by_condition: list[Namespace]
) -> tuple[IsingEstimator, list[object]]:
    inapplicable = [*given_options(options, *_OPTIONS_OF_BINNED_FITS)]
    if options.remove_bursts:
        inapplicable.append("remove_bursts")
    if inapplicable:
        raise ValueError(f"--method {_SYNAPSES} takes no {flag_of(inapplicable[0])}.")
    conditions = [read_trains(each) for each in by_condition]
    if options.split is None:
        print("Units are matched by their labels, so both files must come from one sorting.")
    return build_synaptic_estimator(options, conditions[0]), list(conditions)


def _prepare_binned_fit(
    options: Namespace, by_condition: list[Namespace]
) -> tuple[IsingEstimator, list[object]]:
    inapplicable = [*given_options(options, *SYNAPSE_OPTIONS)]
    if inapplicable:
        raise ValueError(f"{flag_of(inapplicable[0])} is for --method {_SYNAPSES}.")
    if options.split is not None and options.bin_width is None:
        raise ValueError("--split is for spike times, which this method needs a --bin-width for.")
    conditions = [read_file(each) for each in by_condition]
    if options.remove_bursts:
        remover = BurstRemover().fit(conditions[0])
        conditions = [without_bursts(trials, remover) for trials in conditions]
    estimator = build_estimator(options, conditions[0], verbose=False)
    if any(trials.missing is not None for trials in conditions):
        estimator = kiest.MissingDataEM(estimator, random_state=options.seed)
    return estimator, list(conditions)


def _condition_names(paths: list[Path]) -> list[str]:
    """Return the shortest names that tell the two files apart."""
    if paths[0].resolve() == paths[1].resolve():
        raise ValueError(f"Both conditions are {paths[0]}. Give a file for each.")
    stems = [path.stem for path in paths]
    return stems if stems[0] != stems[1] else [str(path) for path in paths]


def _print_findings(table: DataFrame, fdr: float) -> None:
    first, second = table.attrs["conditions"]
    print(f"The errors come from leaving out {table.attrs['resampled']}.")
    print(f"The test of whether the networks differ at all gives p = {table.attrs['p_value']:.2g}.")
    differences = table.loc[table["significant"], "difference"]
    print(
        f"{len(differences):,} of {len(table):,} edges differ at a false discovery rate of "
        f"{fdr:g}: {(differences > 0).sum():,} are larger in {second} than in {first}, and "
        f"{(differences < 0).sum():,} are smaller."
    )

"""``kiest compare``: test whether the network differs between two conditions."""

import math
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

from sklearn.base import BaseEstimator

import kiest
from kiest import report
from kiest.cli.methods import METHODS, add_method_options, build_estimator, without_bursts
from kiest.cli.options import add_reading_options, given_options
from kiest.cli.reading import RASTER_OPTIONS, SPIKE_OPTIONS, read_file, read_trains, refuse_options
from kiest.cli.results import add_result_options, open_results, writing
from kiest.cli.synapse_options import SYNAPSE_OPTIONS, add_synapse_options, build_synaptic_estimator
from kiest.inspection import compare_edges
from kiest.io import read_spikes, read_spins
from kiest.preprocessing import BurstRemover, SpikeTrains

_RESULT_FILES = ("differences.csv", "report.png")
# Each condition has a column in differences.csv, which must not take the name of another.
_COLUMNS = {"source", "target", "lag", "difference", "z", "significant"}
_SYNAPSES = "synapses"  # The --method that compares the synapses in spike times.
_ADVICE_TO_SPLIT = (
    "If both conditions are in one recording of spike times, say where the second starts with "
    "--split."
)
_OPTIONS_OF_BINNED_FITS = (
    *("alpha", "l1_ratio", "n_lags", "n_basis", "population", "covariates", "covariate_lags"),
    *("subjects", "bin_width", "missing", "binarize", "binarize_sd", "remove_bursts"),
    *RASTER_OPTIONS,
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
    add_method_options(
        parser,
        [*(x for x in METHODS if x != "potts"), _SYNAPSES],
        "synapses for spike times, and otherwise ml",
    )
    add_synapse_options(parser)
    add(
        "--seed",
        type=int,
        default=0,
        help="the seed for filling gaps, and for the test of the whole network (default: 0)",
    )
    add_reading_options(parser)


def run(options: Namespace) -> None:
    results = open_results(options, _RESULT_FILES, "matplotlib", "pandas")
    if options.units is not None and options.units.isdecimal():
        raise ValueError("The most active units may differ between the files: name the --units.")
    if options.method is None:
        options.method = _SYNAPSES if _holds_spike_times(options) else "ml"
    prepare = _prepare_synapses if options.method == _SYNAPSES else _prepare_binned_fit
    estimator, conditions = prepare(options)

    print(f"Comparing {type(estimator).__name__} in the two conditions.", flush=True)
    table = compare_edges(
        estimator,
        conditions,
        paired=options.paired,
        fdr=options.fdr,
        random_state=options.seed,
        n_jobs=options.n_jobs,
    )
    print(report.describe_edges(table, options.fdr))
    with writing(results) as folder:
        report.write_table(table, folder / "differences.csv")
        report.write_comparison_picture(table, folder / "report.png")


def _options_by_file(options: Namespace) -> dict[str, Namespace]:
    """Return the name of each condition, with the options that read its file."""
    if len(options.files) != 2:
        raise ValueError(f"Give a file for each of two conditions. {_ADVICE_TO_SPLIT}")
    return {
        name: Namespace(**(vars(options) | {"files": [path]}))
        for name, path in zip(_condition_names(options.files), options.files, strict=True)
    }


def _holds_spike_times(options: Namespace) -> bool:
    """Test whether the first file is to be read as spike times, with no bins."""
    if given_options(options, *_OPTIONS_OF_BINNED_FITS):
        return False
    if given_options(options, *SYNAPSE_OPTIONS, *SPIKE_OPTIONS, "split"):
        return True
    return [_can_read(x, options.files[0]) for x in (read_spins, read_spikes)] == [False, True]


def _can_read(reader: Callable[[Path], object], path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # The file is read again.
            reader(path)
    except ValueError:
        return False
    return True


def _prepare_synapses(options: Namespace) -> tuple[BaseEstimator, Mapping[Hashable, object]]:
    refuse_options(options, _OPTIONS_OF_BINNED_FITS, f"--method {_SYNAPSES} takes no {{}}.")
    conditions = _read_two_recordings(options) if options.split is None else _read_split(options)
    first, _ = conditions.values()
    return build_synaptic_estimator(options, first), conditions


def _read_two_recordings(options: Namespace) -> dict[Hashable, SpikeTrains]:
    conditions: dict[Hashable, SpikeTrains] = {
        name: read_trains(own_options) for name, own_options in _options_by_file(options).items()
    }
    first, second = conditions.values()
    if first.keys().isdisjoint(second):
        raise ValueError(f"The two files have no unit in common. {_ADVICE_TO_SPLIT}")
    print("Units are matched by their labels, so both files must come from one sorting.")
    return conditions


def _read_split(options: Namespace) -> dict[Hashable, SpikeTrains]:
    """Read all the files as one recording, and cut it in two at ``--split``."""
    try:
        trains = read_trains(options)
    except ValueError:
        if _can_read(read_spins, options.files[0]) and not _can_read(read_spikes, options.files[0]):
            raise ValueError(
                f"--split is for spike times, not the raster {options.files[0]}."
            ) from None
        raise
    start, stop = trains.span()
    if not start < options.split < stop:
        raise ValueError(f"--split must lie among the spikes, between {start:g} and {stop:g} s.")
    print(f"Comparing the spikes from {start:g} to {options.split:g} s with those to {stop:g} s.")
    return {
        "before": trains.within([[start, options.split]]),
        "after": trains.within([[options.split, math.nextafter(stop, math.inf)]]),
    }


def _prepare_binned_fit(options: Namespace) -> tuple[BaseEstimator, Mapping[Hashable, object]]:
    reason = f"{{}} is for --method {_SYNAPSES}, with no bins."
    refuse_options(options, (*SYNAPSE_OPTIONS, "split"), reason)
    by_file = _options_by_file(options)
    conditions = [read_file(own_options) for own_options in by_file.values()]
    if options.remove_bursts:
        remover = BurstRemover().fit(conditions[0])
        conditions = [without_bursts(trials, remover) for trials in conditions]
    estimator = build_estimator(options, conditions[0], verbose=False)
    if any(trials.has_gaps for trials in conditions):
        estimator = kiest.MissingDataEM(estimator, random_state=options.seed)
    return estimator, dict(zip(by_file, conditions, strict=True))


def _condition_names(paths: list[Path]) -> list[str]:
    """Return the shortest names that tell the two files apart."""
    if paths[0].resolve() == paths[1].resolve():
        raise ValueError(f"Both conditions are {paths[0]}. Give a file for each.")
    stems = [path.stem for path in paths]
    if stems[0] == stems[1]:
        return [str(path) for path in paths]
    return stems if _COLUMNS.isdisjoint(stems) else [path.name for path in paths]

"""Reading the files that a command was given, and printing how they were understood."""

from argparse import Namespace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from kiest import preprocessing
from kiest.cli.options import flag_of, given_options, say, subjects_parameter
from kiest.io import read_covariates, read_spikes, read_spins
from kiest.preprocessing import SpikeTrains

# The options that are passed on to the readers, by the kind of data that they apply to.
_ANY_FILE_OPTIONS = (
    *("variable", "axes", "header", "delimiter", "decimal", "encoding"),
    *("time_column", "unit_column", "trial_column", "ignore"),
)
RASTER_OPTIONS = "index_column", "subject_column", "value_column", "na_values", "changes"
SPIKE_OPTIONS = "time_unit", "sample_rate", "trials", "trial_window", "groups"
_N_COLUMNS_IN_ERROR = 12  # The last columns are listed, because covariates tend to come last.


def refuse_options(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    """Refuse the first of some options that was given."""
    for name in given_options(options, *names):
        raise ValueError(reason.format(flag_of(name)))


def reader_options(options: Namespace, specific: tuple[str, ...]) -> dict[str, Any]:
    """Return the arguments of a reader. The most active units can only be chosen after reading."""
    units = options.units if _n_units_to_keep(options) is None else None
    given = given_options(options, *_ANY_FILE_OPTIONS, *specific)
    return given | {"units": units, "explain": lambda line: say(line, options)}


def read_trains(options: Namespace) -> SpikeTrains:
    """Read spike times, and keep the time and the units that the options ask for."""
    trains = read_spikes(options.files, **reader_options(options, SPIKE_OPTIONS))
    if given_options(options, "start", "stop"):
        trains = preprocessing.crop_spikes(trains, options.start, options.stop)
    if n_units := _n_units_to_keep(options):
        most_active = sorted(trains, key=lambda unit: -len(trains[unit]))[:n_units]
        trains = trains.of_units([unit for unit in trains if unit in most_active])
    if given_options(options, "start", "stop", "units"):
        print(f"  Kept: {len(trains):,} units and {trains.n_spikes:,} spikes.")
    return trains


def read_file(options: Namespace) -> Any:
    """Return validated data: a raster, binned spikes or, for ``--method potts``, states."""
    if options.method == "potts":
        return _read_states(options)
    is_file = options.covariates is not None and Path(options.covariates).expanduser().is_file()
    if options.covariate_lags is not None and not (is_file and options.bin_width):
        raise ValueError("--covariate-lags is for spike times, with a file in --covariates.")
    if options.bin_width is None:
        names = *SPIKE_OPTIONS, "start", "stop", "missing"
        refuse_options(options, names, "{} is for spike times, which need --bin-width.")
        data = _read_raster(options, is_file)
    else:
        for_rasters = *RASTER_OPTIONS, "binarize", "binarize_sd"
        refuse_options(options, for_rasters, "{} is for rasters, which take no --bin-width.")
        data = _read_binned_spikes(options, is_file)
    print(f"  {data}")
    if options.bin_width is not None and data.n_rows < 2:
        raise ValueError(f"--bin-width {options.bin_width:g} gives a single bin. Is it in seconds?")
    if n_units := _n_units_to_keep(options):
        data = preprocessing.ActiveUnitSelector(n_units=n_units).fit_transform(data)
        print(f"  Kept: {data}")
    return data


def _n_units_to_keep(options: Namespace) -> int | None:
    """Return ``--units`` if it is a number, and None if it is absent or lists names."""
    if options.units is None or not options.units.lstrip("-").isdecimal():
        return None
    if int(options.units) < 1:
        raise ValueError(f"--units must be at least 1; got {options.units}.")
    return int(options.units)


def _read_states(options: Namespace) -> Any:
    for_binary_units = (
        *("binarize", "binarize_sd", "changes", "bin_width", "start", "stop", "missing", "hidden"),
        *("covariates", "covariate_lags", "remove_bursts", *SPIKE_OPTIONS),
    )
    refuse_options(options, for_binary_units, "--method potts takes no {}.")
    if _n_units_to_keep(options):
        raise ValueError("No state counts as active with --method potts, so name the --units.")
    table = read_spins(options.files, states=True, **_raster_options(options))
    data = preprocessing.validate_spins(table, states=True, subjects=subjects_parameter(options))
    if data.missing is not None:
        print(f"  {data.missing.any(axis=1).sum():,} steps have a gap, and were left out.")
    print(f"  {data}")
    return data


def _read_binned_spikes(options: Namespace, has_covariates: bool) -> Any:
    if options.covariates is not None and not has_covariates:
        raise ValueError(
            f"There is no file {options.covariates}. With spike times, --covariates takes a file."
        )
    reading = reader_options(options, SPIKE_OPTIONS)
    trains = read_spikes(options.files, **reading)
    grid = {"bin_width": options.bin_width, "start": options.start, "stop": options.stop}
    grid["missing"] = bool(options.missing)
    subjects = subjects_parameter(options)
    if not has_covariates:
        spins = preprocessing.bin_spikes(trains, sparse=True, **grid)
        return preprocessing.validate_spins(spins, subjects=subjects, units=list(map(str, trains)))

    # If the spike times are not in seconds, it is not safe to assume that these times are.
    in_seconds = options.time_unit in (None, "s") and options.sample_rate is None
    signals = read_covariates(
        options.covariates, for_spikes=True, assume_seconds=in_seconds, explain=reading["explain"]
    )
    lags = options.covariate_lags or 0
    binned = _as_one(preprocessing.bin_covariates(signals, trains, lags=lags, **grid))
    spins = _as_one(preprocessing.bin_spikes(trains, as_frame=True, **grid))
    spins = preprocessing.join_covariates(spins, binned)
    spins = spins.dropna(subset=binned.columns)  # type: ignore[union-attr]
    if len(spins) < len(binned):
        print(f"  {len(binned) - len(spins):,} steps have no covariates, and were left out.")
    return preprocessing.validate_spins(spins, covariates=list(binned), subjects=subjects)


def _as_one(frames: Any) -> Any:
    import pandas as pd

    trials = frames if isinstance(frames, list) else [frames]
    numbered = [trial.reset_index(drop=True) for trial in trials]
    return pd.concat(numbered, keys=range(len(trials)), names=["trial", None])


def _raster_options(options: Namespace) -> dict[str, Any]:
    """Return the reader's options, with any column that ``--subjects`` names."""
    reading = reader_options(options, RASTER_OPTIONS)
    if options.subjects not in (None, "none", "trials", "subject"):
        reading.setdefault("subject_column", options.subjects)
    return reading


def _read_raster(options: Namespace, has_file_of_covariates: bool) -> Any:
    reading = _raster_options(options)
    patterns = None if has_file_of_covariates else options.covariates
    spins = read_spins(options.files, covariates=patterns, **reading)
    covariates = _matching_columns(spins, patterns) if patterns else None
    if has_file_of_covariates:
        table = read_covariates(options.covariates, explain=reading["explain"])
        spins = preprocessing.join_covariates(spins, table)  # type: ignore[arg-type]
        covariates = list(range(-len(list(table)), 0))
    binarize = options.binarize
    if options.binarize_sd is not None:
        refuse_options(options, ("binarize",), "Choose one of {} and --binarize-sd.")
        spins = preprocessing.standardize(spins, covariates=covariates)
        binarize = options.binarize_sd
    subjects = subjects_parameter(options)
    index = getattr(spins[0] if isinstance(spins, list) else spins, "index", None)
    if subjects == "subject" and "subject" not in getattr(index, "names", ()):
        raise ValueError(
            "--subjects found no column of subjects. Name it, as in --subjects person, or use "
            "--subjects trials if each trial or file is a subject."
        )
    return preprocessing.validate_spins(
        spins, binarize=binarize, covariates=covariates, subjects=subjects
    )


def _matching_columns(spins: Any, patterns: str) -> list[int]:
    """Return the positions of the columns that fit some patterns. Unnamed ones go by number."""
    first = spins[0] if isinstance(spins, list) else spins
    names = list(map(str, getattr(first, "columns", range(first.shape[-1]))))
    positions = set()
    for pattern in map(str.strip, patterns.split(",")):
        matches = {k for k, x in enumerate(names) if x == pattern or fnmatchcase(x, pattern)}
        if not matches:
            raise ValueError(
                f"--covariates {pattern} names neither a file nor a column. The last columns of "
                f"the data are {', '.join(names[-_N_COLUMNS_IN_ERROR:])}."
            )
        positions |= matches
    return sorted(positions)

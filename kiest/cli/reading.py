"""The options that say how to read a file, and the reading."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kiest.cli import covariates
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import read_trials
from kiest.data.spikes.observed import observed_spans
from kiest.data.spikes.trains import SpikeTrains
from kiest.io.readers import open_source, spikes_of, spins_of
from kiest.io.source import Source
from kiest.preprocessing import ActiveUnitSelector, bin_spikes
from kiest.runtime.arguments import check_count
from kiest.runtime.reporting import warn

_EITHER = "variable", "axes", "header", "delimiter", "decimal", "encoding"
_RASTER = ("index_column",)
_SPIKES = (
    "time_column",
    "unit_column",
    "time_unit",
    "sample_rate",
    "trials",
    "trial_window",
    "groups",
)
_BINS = "start", "stop"


def add_reading_options(parser: ArgumentParser) -> None:
    """Add the options for spike times and for rasters."""
    add = parser.add_argument_group("rasters").add_argument
    add("--index-column", metavar="NAME", help="the column that labels the rows, or none")
    add("--binarize", type=float, metavar="X", help="values above X count as active")
    add = add_spike_options(parser)
    add("--bin-width", type=float, metavar="SECONDS", help="read spike times, and bin them")
    add(
        "--missing",
        action="store_true",
        default=None,
        help="keep time that only some units observed",
    )
    parser.set_defaults(covariates=None, covariate_lags=None)


def add_spike_options(parser: ArgumentParser) -> Any:
    """Add the options for spike times, and return the way to add more of them."""
    add = parser.add_argument_group("any file").add_argument
    add("--variable", metavar="NAME", help="the variable, data set, sheet or table to read")
    add("--axes", metavar="trial,spin,time", help="the order of the stored axes")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add(
        "--delimiter",
        type=lambda text: text.replace(r"\t", "\t"),
        metavar="CHAR",
        help="between cells",
    )
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    add("--units", metavar="N|NAMES", help="keep the N most active units, or those like A1_*,u7")
    add = parser.add_argument_group("spike times").add_argument
    add("--start", type=float, metavar="SECONDS", help="use only the time from then")
    add("--stop", type=float, metavar="SECONDS", help="use only the time until then")
    add("--time-column", metavar="NAME", help="the column or variable of times")
    add("--unit-column", metavar="NAME", help="the column or variable of units, or two: A,B")
    add("--time-unit", metavar="UNIT", help="s, ms, us, ns, min or samples")
    add("--trials", action=BooleanOptionalAction, help="whether to keep only an NWB file's trials")
    add("--trial-window", metavar="START,STOP", help="of trials that each have their own zero")
    add("--sample-rate", type=float, metavar="HZ", help="divide the times by this")
    add("--groups", metavar="good,mua", help="the quality labels to keep (default: all but noise)")
    return add


def with_flags(message: str, options: Namespace) -> str:
    """Rewrite ``name=`` in a message as the flag that sets it."""
    message = re.sub(r" \(read_(spikes|spins)[^)]*\)", "", message)
    for name in vars(options):
        message = re.sub(
            rf"\b{name}=([\w'])?",
            lambda m: _flag(m[0].partition("=")[0]) + (f" {m[1]}" if m[1] else ""),
            message,
        )
    return message


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_file_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="a file, a folder, or several files"
    )


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _count(options: Namespace) -> int | None:
    """Return ``--units`` if it is a number of units, and not their names."""
    if options.units is None or not options.units.lstrip("-").isdecimal():
        return None
    check_count("--units", int(options.units))
    return int(options.units)


def open_file(options: Namespace, as_spikes: bool) -> Source:
    """Return the files, with the options for reading them as spike times or as a raster."""
    given = _given(options, *_EITHER, *(_SPIKES if as_spikes else _RASTER))
    return open_source(options.files, **given, units=None if _count(options) else options.units)


def say_how(source: Source, options: Namespace) -> None:
    facts = (with_flags(fact, options) for fact in dict.fromkeys(source.facts))
    print(f"Read {source.path} ({source.format}).", *facts, sep="\n  ")
    for guess in dict.fromkeys(source.guesses):
        print(f"  Guess: {with_flags(guess, options)}")
    for doubt in source.doubts:
        warn("doubt", doubt)


def _read_spikes(options: Namespace) -> SpikeTrains:
    trains = spikes_of(source := open_file(options, as_spikes=True))
    say_how(source, options)
    return trains


def read_trains(options: Namespace) -> SpikeTrains:
    """Read spike times, and say how."""
    trains = _read_spikes(options)
    if _given(options, *_BINS):
        spans, _ = observed_spans(trains, options.start, options.stop, None)
        first, last = trains.span()
        ends = first, np.nextafter(last, np.inf)  # An interval does not hold its own end.
        rows = [[ends[k] if end is None else end for k, end in enumerate(s)] for s in spans]
        trains = trains.within(rows)
    if count := _count(options):
        busiest = sorted(trains, key=lambda unit: -len(trains[unit]))[:count]
        trains = trains.of_units([unit for unit in trains if unit in busiest])
    if _given(options, *_BINS, "units"):
        print(f"  Kept: {len(trains):,} units and {trains.n_spikes:,} spikes.")
    return trains


def read_file(options: Namespace) -> Trials:
    """Read a raster, or spike times in bins, and say how."""
    binned = options.bin_width is not None
    if unused := _given(
        options, *((*_RASTER, "binarize") if binned else (*_SPIKES, *_BINS, "missing"))
    ):
        kind = "rasters, which take no" if binned else "spike times, which need"
        raise ValueError(f"{_flag(next(iter(unused)))} is for {kind} --bin-width.")
    signals = covariates.second_file(options)
    if binned:
        trains, ends = _read_spikes(options), _given(options, *_BINS, "missing")
        spins = bin_spikes(trains, bin_width=options.bin_width, sparse=True, **ends)
        trials = replace(
            read_trials(spins, allow_missing=True),
            names=np.array([str(unit) for unit in trains], object),
        )
        if signals is not None:
            trials = covariates.beside_spikes(
                trials, trains.at_any_time() if options.missing else trains, signals, options
            )
    else:
        source, named = open_file(options, as_spikes=False), signals is None and options.covariates
        if named and source.options["units"]:
            source.options["units"] += f",{named}"
        spins = spins_of(source)
        say_how(source, options)
        chosen = covariates.columns_in(spins, named) if named else None
        trials = read_trials(
            spins, binarize=options.binarize, allow_missing=True, covariates=chosen
        )
        if signals is not None:
            trials = covariates.beside_raster(trials, signals)
    print(f"  {summary(trials)}")
    if binned and trials.n_rows < 2:
        raise ValueError(f"--bin-width {options.bin_width:g} gives a single bin. Is it in seconds?")
    if count := _count(options):
        selector = ActiveUnitSelector(n_units=count).fit(replace(trials, covariates=None))
        trials = trials.of_units(selector.get_support(True))
        print(f"  Kept: {summary(trials)}")
    return trials


def summary(trials: Trials) -> str:
    n_observed, n_entries = trials.n_observed().sum(), trials.n_rows * trials.n_spins
    gaps = f", {1 - n_observed / n_entries:.2%} missing" if trials.missing else ""
    return (
        f"{trials.n_spins:,} units, {trials.n_rows:,} steps in {trials.n_trials:,} trial(s), "
        f"{trials.n_active.sum() / max(n_observed, 1):.2%} active{gaps}."
        + (
            ""
            if trials.covariates is None
            else f" Covariates: {', '.join(map(str, trials.covariates.names))}."
        )
    )

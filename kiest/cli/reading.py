"""The options that say how to read a file, and the reading."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.door import read_trials
from kiest.data.trials import Trials
from kiest.io import read_spikes, read_spins
from kiest.io.source import Source
from kiest.preprocessing import ActiveUnitSelector, bin_spikes
from kiest.runtime.arguments import check_count

_EITHER = ("variable", "header", "delimiter", "decimal", "encoding")
_RASTER = ("axes", "index_column")
_SPIKES = ("time_column", "unit_column", "sample_rate", "groups")
_BINS = ("start", "stop")


def add_reading_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("spike times").add_argument
    add("--bin-width", type=float, metavar="SECONDS", help="read spike times, and bin them")
    add("--start", type=float, metavar="SECONDS", help="where the bins start")
    add("--stop", type=float, metavar="SECONDS", help="where the bins stop")
    add("--time-column", metavar="NAME", help="the column or variable of times")
    add("--unit-column", metavar="NAME", help="the column or variable of units")
    add("--sample-rate", type=float, metavar="HZ", help="divide the times by this")
    add("--groups", metavar="good,mua", help="the Phy groups to keep (default: all but noise)")
    add = parser.add_argument_group("rasters").add_argument
    add("--axes", metavar="trial,spin,time", help="the order of the stored axes")
    add("--index-column", metavar="NAME", help="the column that labels the rows, or none")
    add("--binarize", type=float, metavar="X", help="values above X count as active")
    add = parser.add_argument_group("any file").add_argument
    add("--variable", metavar="NAME", help="the variable of a MAT or NPZ file")
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add(
        "--delimiter",
        type=lambda text: text.replace(r"\t", "\t"),
        metavar="CHAR",
        help="between cells",
    )
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    add("--units", type=int, metavar="N", help="keep only the N most active units")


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


def read_file(options: Namespace) -> Trials:
    """Read the file, and say how."""

    def given(*names: str) -> dict[str, Any]:
        return {
            name: getattr(options, name) for name in names if getattr(options, name) is not None
        }

    source, binned = Source(options.file), options.bin_width is not None
    if unused := given(*(_RASTER if binned else _SPIKES + _BINS)):
        kind = "rasters, which take no" if binned else "spike times, which need"
        raise ValueError(f"{_flag(next(iter(unused)))} is for {kind} --bin-width.")
    if binned:
        trains = read_spikes(source, **given(*_EITHER, *_SPIKES))
        source.facts.append(f"It holds {len(trains):,} units and {trains.n_spikes:,} spikes.")
        spins = bin_spikes(trains, bin_width=options.bin_width, sparse=True, **given(*_BINS))
        trials = replace(read_trials(spins), names=np.array([str(unit) for unit in trains], object))
    else:
        spins = read_spins(source, **given(*_EITHER, *_RASTER))
        trials = read_trials(spins, binarize=options.binarize, allow_missing=True)
    print(f"Read {source.path} ({source.format}).", *source.facts, sep="\n  ")
    for guess in source.guesses:
        print(f"  Guess: {with_flags(guess, options)}")
    print(f"  {_summary(trials)}")
    if binned and trials.n_rows < 2:
        raise ValueError(f"--bin-width {options.bin_width:g} gives a single bin. Is it in seconds?")
    if options.units is not None:
        check_count("--units", options.units)
        trials = trials.of_units(
            ActiveUnitSelector(n_units=options.units).fit(trials).get_support(True)
        )
        print(f"  Kept: {_summary(trials)}")
    return trials


def _summary(trials: Trials) -> str:
    n_observed, n_entries = trials.n_observed().sum(), trials.n_rows * trials.n_spins
    gaps = f", {1 - n_observed / n_entries:.2%} missing" if trials.missing else ""
    return (
        f"{trials.n_spins:,} units, {trials.n_rows:,} steps in {trials.n_trials:,} trial(s), "
        f"{trials.n_active.sum() / max(n_observed, 1):.2%} active{gaps}."
    )
